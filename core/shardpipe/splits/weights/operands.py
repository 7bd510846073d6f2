"""The operands and axes of the operators whose weights can be split: Conv, Gemm and MatMul."""

from collections.abc import Iterator
from typing import NamedTuple

from shardpipe.api.graph_metadata import GraphMetadata, OperatorInfo
from shardpipe.splits.weights.base import GRAINS


class ConvOperands(NamedTuple):
    data: str
    weight: str
    bias: str  # "" for none.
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


class DenseOperands(NamedTuple):
    """A product's operands. Axes count from the end, and the inner ones are summed over."""

    data: str
    weight: str
    data_inner: int
    weight_inner: int
    weight_outer: int
    result_outer: int
    bias: str  # "" for none.

    def operands(self, data: str, weight: str, bias: str) -> list[str]:
        """Puts these inputs in the operator's order."""
        factors = [data, weight] if self.result_outer == -1 else [weight, data]
        return [*factors, bias] if bias else factors


def dense_operands(metadata: GraphMetadata, operator: OperatorInfo) -> DenseOperands | None:
    """Describes an operator that multiplies by a constant matrix. None for any other."""
    if operator.kind not in ("Gemm", "MatMul"):
        return None
    left, right, bias = (*operator.inputs, "")[:3]
    left_outer, left_inner = (-1, -2) if operator.integer("transA", 0) else (-2, -1)
    right_inner, right_outer = (-1, -2) if operator.integer("transB", 0) else (-2, -1)
    if right in metadata.constants and len(metadata.tensors[right].shape) > 1:
        return DenseOperands(left, right, left_inner, right_inner, right_outer, -1, bias)
    # A vector on the right would lose an axis, and move the others.
    is_matrix = operator.kind == "Gemm" or len(metadata.tensors[right].fixed or ()) > 1
    if left in metadata.constants and len(metadata.tensors[left].shape) > 1 and is_matrix:
        return DenseOperands(right, left, right_inner, left_inner, left_outer, -2, bias)
    return None
