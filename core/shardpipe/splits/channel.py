"""`channel`: each member holds some of a convolution's filters, and computes their channels."""

from collections.abc import Iterator

from shardpipe.api.sketch import Operator, Sketch
from shardpipe.splits.convolution import by_groups, convolution
from shardpipe.splits.draft import Draft, part_of
from shardpipe.splits.split import Form
from shardpipe.splits.tiles import Tile
from shardpipe.splits.weighted import Axis, WeightSplit


class Channel(WeightSplit):
    name = "channel"

    def feature_axis(self, rank: int) -> int:
        return 1 - rank

    def axis(self, sketch: Sketch, operator: Operator) -> Axis | None:
        conv = convolution(sketch, operator)
        if conv is None:
            return None
        takes: Form = "channels" if conv.groups > conv.inputs_per_group else "everywhere"
        size, grains = conv.groups * conv.outputs_per_group, conv.grains(conv.outputs_per_group)
        return Axis(size, conv.weight, -conv.rank, conv.channel_axis, takes, "channels", grains)

    def part(self, draft: Draft, index: int, member: int, taken: range) -> Iterator[Tile]:
        operator = draft.sketch.operators[index]
        conv = convolution(draft.sketch, operator)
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
