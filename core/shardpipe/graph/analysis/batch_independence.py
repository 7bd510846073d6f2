"""Proving from the graph that operators treat each row of axis 0 by itself.

Given inputs that all have the same number of rows, an operator *keeps rows* if each output has that
many too, and its row i depends on the inputs' row i alone. A run of such operators keeps rows, so
requests can be stacked before it and parted after it. Whatever is not listed here does not.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from onnx import TensorProto, helper, numpy_helper

from shardpipe.graph.ir import nodes
from shardpipe.graph.ir.prepared import Operator, PreparedGraph
from shardpipe.graph.rewrite import weight_slices

_STANDARD_DOMAINS = ("", "ai.onnx")
_OLDEST_OPSET = 7
"""Before it, broadcasting followed other rules."""

_Shape = tuple[int | str | None, ...]


def keeps_rows(graph: PreparedGraph, start: int, stop: int) -> bool:
    """Whether axis 0 is free throughout the operators start..stop-1, and its rows never mix."""
    versions = (o.version for o in graph.model.opset_import if o.domain in _STANDARD_DOMAINS)
    opset = max(versions, default=0)
    return opset >= _OLDEST_OPSET and all(
        _Call(graph, operator, opset).keeps_rows() for operator in graph.operators[start:stop]
    )


@dataclass(frozen=True)
class _Call:
    graph: PreparedGraph
    operator: Operator
    opset: int

    def keeps_rows(self) -> bool:
        node, inputs = self.operator.node, self.operator.inputs
        shapes = map(self.shape, (*inputs, *self.operator.outputs))
        return (
            bool(inputs)
            and node.domain in _STANDARD_DOMAINS
            and node.op_type in _RULES
            and not nodes.random_operators(node, self.graph.initializers)
            and all(shape and not isinstance(shape[0], int) for shape in shapes)
            and _RULES[node.op_type](self)
        )

    def shape(self, name: str) -> _Shape:
        """Empty if the rank is unknown."""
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
        """Whether every other operand is a constant."""
        varying = [at for at, name in enumerate(self.operands) if name in self.operator.inputs]
        return varying == [position]

    def attribute(self, name: str, default: object = None) -> Any:
        found = (a for a in self.operator.node.attribute if a.name == name)
        return next(map(helper.get_attribute_value, found), default)

    def integers(self, name: str, position: int) -> list[int]:
        """An attribute that later opsets made an operand. Empty if it is absent or computed."""
        if position >= len(self.operands):
            return list(self.attribute(name, ()))
        weight = self.graph.initializers.get(self.operands[position])
        if weight is None or weight.data_location == TensorProto.EXTERNAL:
            return []
        return [int(value) for value in numpy_helper.to_array(weight).flat]

    def repeats_for_rows(self, constant: str) -> bool:
        """Whether broadcasting gives every row of the output the same values of it."""
        shape = weight_slices.constant_shape(self.graph, constant)
        rank = self.output_rank
        return shape is not None and (len(shape) < rank or (len(shape) == rank and shape[0] == 1))


def _per_sample(call: _Call) -> bool:
    """A second output is a pool's indices into the whole batch, or statistics of it."""
    is_training = call.attribute("training_mode")
    return call.varies_only(0) and len(call.operator.outputs) == 1 and not is_training


def _broadcast(call: _Call) -> bool:
    ranks = {len(call.shape(name)) for name in call.operator.inputs}
    return ranks == {call.output_rank} and all(map(call.repeats_for_rows, call.operator.constants))


def _one_scale(call: _Call) -> bool:
    shape = (
        weight_slices.constant_shape(call.graph, call.operands[1]) if call.varies_only(0) else None
    )
    return shape is not None and math.prod(shape) == 1


def _gemm(call: _Call) -> bool:
    biases = filter(None, call.operands[2:])
    is_plain = call.varies_only(0) and not call.attribute("transA")
    return is_plain and all(map(call.repeats_for_rows, biases))


def _matmul(call: _Call) -> bool:
    shape = (
        weight_slices.constant_shape(call.graph, call.operands[1]) if call.varies_only(0) else None
    )
    return call.rank >= 2 and shape is not None and len(shape) <= 2


def _flatten(call: _Call) -> bool:
    return call.attribute("axis", 1) in (1, 1 - call.rank) and call.attribute("axis") != 0


def _reshape(call: _Call) -> bool:
    target = call.integers("shape", 1)
    if not target or not call.varies_only(0) or call.attribute("allowzero"):
        return False
    row = call.shape(call.operands[0])[1:]
    sizes = [size for size in row if isinstance(size, int)]
    takes_whole_rows = len(sizes) == len(row) and 0 < math.prod(sizes) == math.prod(target[1:])
    return target[0] == 0 or (target[0] == -1 and takes_whole_rows)


def _spare_rows(axes: Sequence[int], rank: int) -> bool:
    """No axes means all of them."""
    return bool(axes) and rank > 0 and all(axis % rank for axis in axes)


def _along(default_axis: int) -> Callable[[_Call], bool]:
    return lambda call: (
        call.varies_only(0) and _spare_rows([call.attribute("axis", default_axis)], call.rank)
    )


def _softmax(call: _Call) -> bool:
    return _along(-1 if call.opset >= 13 else 1)(call)


def _layer_normalization(call: _Call) -> bool:
    return _along(-1)(call) and _broadcast(call)


def _concat(call: _Call) -> bool:
    return not call.operator.constants and _spare_rows([call.attribute("axis", 0)], call.rank)


def _over_axes(call: _Call) -> bool:
    return call.varies_only(0) and _spare_rows(call.integers("axes", 1), call.rank)


def _unsqueeze(call: _Call) -> bool:
    return call.varies_only(0) and _spare_rows(call.integers("axes", 1), call.output_rank)


def _slice(call: _Call) -> bool:
    return call.varies_only(0) and _spare_rows(call.integers("axes", 3), call.rank)


def _transpose(call: _Call) -> bool:
    return list(call.attribute("perm", ()))[:1] == [0]


def _gather(call: _Call) -> bool:
    is_lookup = call.varies_only(1) and call.attribute("axis", 0) == 0
    return is_lookup or _along(0)(call)


_KINDS: dict[Callable[[_Call], bool], str] = {
    _per_sample: (
        "Abs Cast Ceil Celu Clip Cos Elu Erf Exp Floor Gelu HardSigmoid HardSwish Identity "
        "LeakyRelu Log Mish Neg Not Reciprocal Relu Round Selu Sigmoid Sign Sin Softplus Softsign "
        "Sqrt Tanh AveragePool BatchNormalization Conv ConvTranspose DepthToSpace Dropout "
        "GlobalAveragePool GlobalMaxPool InstanceNormalization LRN MaxPool QLinearConv SpaceToDepth"
    ),
    _broadcast: "Add And Div Equal Greater Less Max Mean Min Mul Or Pow PRelu Sub Sum Where",
    _one_scale: "DequantizeLinear QuantizeLinear",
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
_RULES = {kind: rule for rule, kinds in _KINDS.items() for kind in kinds.split()}
