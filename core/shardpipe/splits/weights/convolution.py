"""The splits of a convolution's weight.

With `channel`, each member holds some filters and computes their channels. With `filter`, each
member takes some input channels and computes a partial sum of their outputs.
"""

from collections.abc import Iterator

from shardpipe.api.graph_metadata import GraphMetadata, OperatorInfo
from shardpipe.splits.graph_builder import GraphBuilder
from shardpipe.splits.sharding import Tile
from shardpipe.splits.split import ShardingKind
from shardpipe.splits.weights.base import Axis, WeightSplit
from shardpipe.splits.weights.operands import by_groups, conv_operands


class ChannelSplit(WeightSplit):
    name = "channel"
    applies_to = "convolution with a floating-point weight"
    channels_first = True

    def axis(self, metadata: GraphMetadata, operator: OperatorInfo) -> Axis | None:
        conv = conv_operands(metadata, operator)
        if conv is None:
            return None
        takes: ShardingKind = "channels" if conv.groups > conv.inputs_per_group else "everywhere"
        size, grains = conv.groups * conv.outputs_per_group, conv.grains(conv.outputs_per_group)
        return Axis(size, conv.weight, -conv.rank, conv.channel_axis, takes, "channels", grains)

    def tiles(self, builder: GraphBuilder, index: int, member: int, part: range) -> Iterator[Tile]:
        conv = conv_operands(builder.metadata, builder.metadata.operators[index])
        assert conv
        for groups, filters in by_groups(part, conv.outputs_per_group):
            read = groups.start * conv.inputs_per_group, groups.stop * conv.inputs_per_group
            written = filters.start, filters.stop
            operands = [
                builder.fetch(conv.data, member, ((conv.channel_axis, *read),)),
                builder.fetch(conv.weight, member, ((-conv.rank, *written),)),
            ]
            if conv.bias:
                operands.append(builder.fetch(conv.bias, member, ((-1, *written),)))
            region = ((conv.channel_axis, *written),)
            name = builder.copy(index, member, operands, region, {"group": len(groups)})
            yield Tile(region, member, name)


class FilterSplit(WeightSplit):
    name = "filter"
    applies_to = "convolution with a floating-point weight and several input channels"
    channels_first = True

    def axis(self, metadata: GraphMetadata, operator: OperatorInfo) -> Axis | None:
        conv = conv_operands(metadata, operator)
        if conv is None:
            return None
        # With many groups, members get whole ones, and there is nothing to add up.
        by_group = conv.groups > conv.inputs_per_group
        gives: ShardingKind = "channels" if by_group else "sums"
        weight_axis = -conv.rank if by_group else conv.channel_axis
        size, grains = conv.groups * conv.inputs_per_group, conv.grains(conv.inputs_per_group)
        return Axis(size, conv.weight, weight_axis, conv.channel_axis, "channels", gives, grains)

    def tiles(self, builder: GraphBuilder, index: int, member: int, part: range) -> Iterator[Tile]:
        conv = conv_operands(builder.metadata, builder.metadata.operators[index])
        assert conv
        axis = conv.channel_axis
        for groups, channels in by_groups(part, conv.inputs_per_group):
            written = groups.start * conv.outputs_per_group, groups.stop * conv.outputs_per_group
            offset = channels.start % conv.inputs_per_group
            depth = (axis, offset, offset + len(channels) // len(groups))
            operands = [
                builder.fetch(conv.data, member, ((axis, channels.start, channels.stop),)),
                builder.fetch(conv.weight, member, ((-conv.rank, *written), depth)),
            ]
            if conv.bias and offset == 0:  # Only one of a group's partial sums includes the bias.
                operands.append(builder.fetch(conv.bias, member, ((-1, *written),)))
            region = ((axis, *written),)
            share = len(channels) / (conv.groups * conv.inputs_per_group)
            name = builder.copy(index, member, operands, region, {"group": len(groups)}, share)
            yield Tile(region, member, name)
