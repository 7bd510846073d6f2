"""Proving from the graph that operators treat the rows of a batch (axis 0) independently.

Given inputs with equal row counts, an operator *keeps rows* if each output has that many too, and
its row i depends only on the inputs' row i. Requests can be stacked before a span of such operators
and separated after it. An operator without a rule here is assumed to mix rows.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from onnx import TensorProto, helper, numpy_helper

from shardpipe.graph.ir import nodes
from shardpipe.graph.ir.prepared import GraphOperator, PreparedGraph

_OLDEST_OPSET = 7  # Broadcasting followed other rules before this opset.


def keeps_rows(graph: PreparedGraph, start: int, stop: int) -> bool:
    """Whether axis 0 is dynamic throughout the operators start..stop-1, and rows never mix."""
    views = (_OperatorView(graph, operator) for operator in graph.operators[start:stop])
    return graph.opset >= _OLDEST_OPSET and all(view.keeps_rows() for view in views)


@dataclass(frozen=True)
class _OperatorView:
    graph: PreparedGraph
    operator: GraphOperator

    def keeps_rows(self) -> bool:
        node, inputs = self.operator.node, self.operator.inputs
        shapes = map(self.shape, (*inputs, *self.operator.outputs))
        return (
            bool(inputs)
            and node.domain in nodes.STANDARD_DOMAINS
            and node.op_type in _RULES
            and not nodes.random_operators([node], self.graph.initializers)
            and all(shape and not isinstance(shape[0], int) for shape in shapes)
            and _RULES[node.op_type](self)
        )

    def shape(self, name: str) -> tuple[int | str | None, ...]:
        """A tensor's shape, or () if its rank is unknown."""
        tensor = self.graph.tensor_type(name)
        return (tensor and tensor.shape) or ()

    @property
    def operands(self) -> Sequence[str]:
        return self.operator.node.input

    @property
    def rank(self) -> int:
        return len(self.shape(self.operands[0]))

    @property
    def output_rank(self) -> int:
        return len(self.shape(self.operator.outputs[0]))

    def varies_only(self, position: int) -> bool:
        """Whether the operand at `position` is the only one that is not a constant."""
        varying = [i for i, name in enumerate(self.operands) if name in self.operator.inputs]
        return varying == [position]

    def attribute(self, name: str, default: object = None) -> Any:
        matches = (a for a in self.operator.node.attribute if a.name == name)
        return next(map(helper.get_attribute_value, matches), default)

    def integers(self, name: str, position: int) -> list[int]:
        """A list that later opsets moved from an attribute to an operand. [] if unknown."""
        if position >= len(self.operands):
            return list(self.attribute(name, ()))
        weight = self.graph.initializers.get(self.operands[position])
        if weight is None or weight.data_location == TensorProto.EXTERNAL:
            return []
        return [int(value) for value in numpy_helper.to_array(weight).flat]

    def is_row_invariant(self, constant: str) -> bool:
        """Whether broadcasting gives every output row the same values of the constant."""
        shape = self.graph.constant_shape(constant)
        rank = self.output_rank
        return shape is not None and (len(shape) < rank or (len(shape) == rank and shape[0] == 1))


def _per_sample(op: _OperatorView) -> bool:
    """Rejects a second output: that is a pool's indices into the batch, or batch statistics."""
    is_training = op.attribute("training_mode")
    return op.varies_only(0) and len(op.operator.outputs) == 1 and not is_training


def _broadcast(op: _OperatorView) -> bool:
    ranks = {len(op.shape(name)) for name in op.operator.inputs}
    return ranks == {op.output_rank} and all(map(op.is_row_invariant, op.operator.constants))


def _per_tensor_scale(op: _OperatorView) -> bool:
    shape = op.graph.constant_shape(op.operands[1]) if op.varies_only(0) else None
    return shape is not None and math.prod(shape) == 1


def _gemm(op: _OperatorView) -> bool:
    biases = filter(None, op.operands[2:])
    is_plain = op.varies_only(0) and not op.attribute("transA")
    return is_plain and all(map(op.is_row_invariant, biases))


def _matmul(op: _OperatorView) -> bool:
    shape = op.graph.constant_shape(op.operands[1]) if op.varies_only(0) else None
    return op.rank >= 2 and shape is not None and len(shape) <= 2


def _flatten(op: _OperatorView) -> bool:
    return op.attribute("axis", 1) in (1, 1 - op.rank) and op.attribute("axis") != 0


def _reshape(op: _OperatorView) -> bool:
    target = op.integers("shape", 1)
    if not target or not op.varies_only(0) or op.attribute("allowzero"):
        return False
    row = op.shape(op.operands[0])[1:]
    sizes = [size for size in row if isinstance(size, int)]
    takes_whole_rows = len(sizes) == len(row) and 0 < math.prod(sizes) == math.prod(target[1:])
    # In Reshape's target, 0 keeps the axis's size, and -1 stands for whatever size remains.
    return target[0] == 0 or (target[0] == -1 and takes_whole_rows)


def _excludes_batch_axis(axes: Sequence[int], rank: int) -> bool:
    """Whether `axes` leaves out axis 0. An empty list stands for all axes."""
    return bool(axes) and rank > 0 and all(axis % rank for axis in axes)


def _along(default_axis: int) -> Callable[[_OperatorView], bool]:
    return lambda op: (
        op.varies_only(0) and _excludes_batch_axis([op.attribute("axis", default_axis)], op.rank)
    )


def _softmax(op: _OperatorView) -> bool:
    return _along(-1 if op.graph.opset >= 13 else 1)(op)


def _layer_normalization(op: _OperatorView) -> bool:
    return _along(-1)(op) and _broadcast(op)


def _concat(op: _OperatorView) -> bool:
    return not op.operator.constants and _excludes_batch_axis([op.attribute("axis", 0)], op.rank)


def _over_axes(op: _OperatorView) -> bool:
    return op.varies_only(0) and _excludes_batch_axis(op.integers("axes", 1), op.rank)


def _unsqueeze(op: _OperatorView) -> bool:
    return op.varies_only(0) and _excludes_batch_axis(op.integers("axes", 1), op.output_rank)


def _slice(op: _OperatorView) -> bool:
    return op.varies_only(0) and _excludes_batch_axis(op.integers("axes", 3), op.rank)


def _transpose(op: _OperatorView) -> bool:
    return list(op.attribute("perm", ()))[:1] == [0]


def _gather(op: _OperatorView) -> bool:
    is_lookup = op.varies_only(1) and op.attribute("axis", 0) == 0  # An embedding table.
    return is_lookup or _along(0)(op)


_OP_TYPES: dict[Callable[[_OperatorView], bool], str] = {
    _per_sample: (
        "Abs Cast Ceil Celu Clip Cos Elu Erf Exp Floor Gelu HardSigmoid HardSwish Identity "
        "LeakyRelu Log Mish Neg Not Reciprocal Relu Round Selu Sigmoid Sign Sin Softplus Softsign "
        "Sqrt Tanh AveragePool BatchNormalization Conv ConvTranspose DepthToSpace Dropout "
        "GlobalAveragePool GlobalMaxPool InstanceNormalization LRN MaxPool QLinearConv SpaceToDepth"
    ),
    _broadcast: "Add And Div Equal Greater Less Max Mean Min Mul Or Pow PRelu Sub Sum Where",
    _per_tensor_scale: "DequantizeLinear QuantizeLinear",
    _over_axes: "ReduceL1 ReduceL2 ReduceMax ReduceMean ReduceMin ReduceProd ReduceSum Squeeze",
    _along(0): "ArgMax ArgMin Split",
    _softmax: "LogSoftmax Softmax",
    _layer_normalization: "LayerNormalization",
    _concat: "Concat",
    _flatten: "Flatten",
    _gather: "Gather",
    _gemm: "Gemm",
    _matmul: "MatMul",
    _reshape: "Reshape",
    _slice: "Slice",
    _transpose: "Transpose",
    _unsqueeze: "Unsqueeze",
}
_RULES = {op_type: rule for rule, op_types in _OP_TYPES.items() for op_type in op_types.split()}
