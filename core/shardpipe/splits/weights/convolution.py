"""The operands of a convolution, and how a range of its channels falls into its groups."""

from collections.abc import Iterator
from typing import NamedTuple

from shardpipe.api.graph_metadata import GraphMetadata, OperatorInfo
from shardpipe.splits.weights.base import GRAINS


class ConvOperands(NamedTuple):
    data: str
    weight: str
    bias: str
    """The bias's name, or "" for none."""
    rank: int
    groups: int
    inputs_per_group: int
    outputs_per_group: int

    @property
    def channel_axis(self) -> int:
        """The channel axis of the data and result, and the weight's input axis, from the end."""
        return 1 - self.rank

    def grains(self, per_group: int) -> tuple[int, ...]:
        """Channel multiples to cut at. Whole groups are best: members then share no channels.

        Only the kernels for images work on blocks of channels. Others gain more from even shares.
        """
        grains = GRAINS if self.rank <= 4 else (1,)
        return (*(per_group * grain for grain in grains if self.groups > 1), *grains)


def conv_operands(metadata: GraphMetadata, operator: OperatorInfo) -> ConvOperands | None:
    if operator.kind != "Conv":
        return None
    data, weight, bias = (*operator.inputs, "")[:3]
    shape, groups = metadata.tensors[weight].shape, operator.integer("group", 1)
    return ConvOperands(data, weight, bias, len(shape), groups, shape[1], shape[0] // groups)


def by_groups(channels: range, per_group: int) -> Iterator[tuple[range, range]]:
    """Yields (groups, channels): the whole groups, and a partial group on either side."""
    start = channels.start
    while start < channels.stop:
        group, offset = divmod(start, per_group)
        count = 1 if offset else max(1, (channels.stop - start) // per_group)
        stop = min(channels.stop, (group + count) * per_group)
        yield range(group, group + count), range(start, stop)
        start = stop
