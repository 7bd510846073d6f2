"""`channel`: each member holds some of a convolution's filters, and computes their channels."""

from collections.abc import Iterator

from shardpipe.api.graph_metadata import GraphMetadata, OperatorInfo
from shardpipe.splits.graph_builder import GraphBuilder, part_of
from shardpipe.splits.split import ShardingKind
from shardpipe.splits.tiles import Tile
from shardpipe.splits.weights.base import Axis, WeightSplit
from shardpipe.splits.weights.convolution import by_groups, convolution


class Channel(WeightSplit):
    name = "channel"

    def feature_axis(self, rank: int) -> int:
        return 1 - rank

    def axis(self, metadata: GraphMetadata, operator: OperatorInfo) -> Axis | None:
        conv = convolution(metadata, operator)
        if conv is None:
            return None
        takes: ShardingKind = "channels" if conv.groups > conv.inputs_per_group else "everywhere"
        size, grains = conv.groups * conv.outputs_per_group, conv.grains(conv.outputs_per_group)
        return Axis(size, conv.weight, -conv.rank, conv.channel_axis, takes, "channels", grains)

    def part(self, draft: GraphBuilder, index: int, member: int, taken: range) -> Iterator[Tile]:
        operator = draft.metadata.operators[index]
        conv = convolution(draft.metadata, operator)
        assert conv
        for groups, filters in by_groups(taken, conv.outputs_per_group):
            read = groups.start * conv.inputs_per_group, groups.stop * conv.inputs_per_group
            operands = [
                draft.fetch(conv.data, member, ((conv.channel_axis, *read),)),
                draft.fetch(conv.weight, member, ((-conv.rank, filters.start, filters.stop),)),
            ]
            if conv.bias:
                operands.append(
                    draft.fetch(conv.bias, member, ((-1, filters.start, filters.stop),))
                )
            region = ((conv.channel_axis, filters.start, filters.stop),)
            result = part_of(draft.tensors[operator.outputs[0]], region)
            name = draft.copy(index, member, operands, result, {"group": len(groups)})
            yield Tile(region, member, name)
