"""A convolution's channels, and how a range of them falls into its groups."""

from collections.abc import Iterator
from typing import NamedTuple

from shardpipe.api.graph_metadata import GraphMetadata, OperatorInfo
from shardpipe.splits.weights.base import GRAINS


class Convolution(NamedTuple):
    data: str
    weight: str
    bias: str
    """Or "" for none."""
    rank: int
    groups: int
    inputs_per_group: int
    outputs_per_group: int

    @property
    def channel_axis(self) -> int:
        """Of the data and the result, and that of the weight's inputs. Counted from the end."""
        return 1 - self.rank

    def grains(self, per_group: int) -> tuple[int, ...]:
        """Borders between groups are best: no two members then need the same channels.

        Only the kernels for images work on blocks of channels. Others gain more from even shares.
        """
        grains = GRAINS if self.rank <= 4 else (1,)
        return (*(per_group * grain for grain in grains if self.groups > 1), *grains)


def convolution(metadata: GraphMetadata, operator: OperatorInfo) -> Convolution | None:
    if operator.kind != "Conv":
        return None
    data, weight, bias = (*operator.inputs, "")[:3]
    shape, groups = metadata.tensors[weight].shape, operator.integer("group", 1)
    return Convolution(data, weight, bias, len(shape), groups, shape[1], shape[0] // groups)


def by_groups(channels: range, per_group: int) -> Iterator[tuple[range, range]]:
    """As groups and their channels: a run of whole groups, and a part of one on either side."""
    start = channels.start
    while start < channels.stop:
        group, offset = divmod(start, per_group)
        count = 1 if offset else max(1, (channels.stop - start) // per_group)
        stop = min(channels.stop, (group + count) * per_group)
        yield range(group, group + count), range(start, stop)
        start = stop
