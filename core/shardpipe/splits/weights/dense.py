"""The operands and axes of a Gemm or a MatMul, whichever side its weight is on."""

from typing import NamedTuple

from shardpipe.api.graph_metadata import GraphMetadata, OperatorInfo


class DenseOperands(NamedTuple):
    """A product's operands. Axes count from the end, and the inner ones are summed over."""

    data: str
    weight: str
    data_inner: int
    weight_inner: int
    weight_outer: int
    result_outer: int
    bias: str
    """The bias's name, or "" for none."""

    def operands(self, data: str, weight: str, bias: str) -> list[str]:
        """Puts these inputs in the operator's order."""
        factors = [data, weight] if self.result_outer == -1 else [weight, data]
        return [*factors, bias] if bias else factors


def dense(metadata: GraphMetadata, operator: OperatorInfo) -> DenseOperands | None:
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
