"""`filter`: each member takes some input channels, and computes a term of what they feed."""

from collections.abc import Iterator

from shardpipe.api.graph_metadata import GraphMetadata, OperatorInfo
from shardpipe.splits.graph_builder import GraphBuilder, part_of
from shardpipe.splits.split import ShardingKind
from shardpipe.splits.tiles import Tile
from shardpipe.splits.weights.base import Axis, WeightSplit
from shardpipe.splits.weights.convolution import by_groups, convolution


class Filter(WeightSplit):
    name = "filter"

    def feature_axis(self, rank: int) -> int:
        return 1 - rank

    def axis(self, metadata: GraphMetadata, operator: OperatorInfo) -> Axis | None:
        conv = convolution(metadata, operator)
        if conv is None:
            return None
        # With many groups, members get whole ones, and there is nothing to add up.
        by_group = conv.groups > conv.inputs_per_group
        gives: ShardingKind = "channels" if by_group else "sums"
        weight_axis = -conv.rank if by_group else conv.channel_axis
        size, grains = conv.groups * conv.inputs_per_group, conv.grains(conv.inputs_per_group)
        return Axis(size, conv.weight, weight_axis, conv.channel_axis, "channels", gives, grains)

    def part(self, draft: GraphBuilder, index: int, member: int, taken: range) -> Iterator[Tile]:
        operator = draft.metadata.operators[index]
        conv = convolution(draft.metadata, operator)
        assert conv
        axis = conv.channel_axis
        for groups, channels in by_groups(taken, conv.inputs_per_group):
            made = groups.start * conv.outputs_per_group, groups.stop * conv.outputs_per_group
            offset = channels.start % conv.inputs_per_group
            depth = (axis, offset, offset + len(channels) // len(groups))
            operands = [
                draft.fetch(conv.data, member, ((axis, channels.start, channels.stop),)),
                draft.fetch(conv.weight, member, ((-conv.rank, *made), depth)),
            ]
            if conv.bias and offset == 0:
                operands.append(draft.fetch(conv.bias, member, ((-1, *made),)))
            region = ((axis, *made),)
            result = part_of(draft.tensors[operator.outputs[0]], region)
            share = len(channels) / (conv.groups * conv.inputs_per_group)
            name = draft.copy(index, member, operands, result, {"group": len(groups)}, share)
            yield Tile(region, member, name)
