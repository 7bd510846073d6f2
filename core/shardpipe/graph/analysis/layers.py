"""Grouping operators into layers, so that every layer boundary is a good place to cut.

Operators that ONNX Runtime fuses into one kernel stay together. A missed fusion costs a little
speed, and a false one a place to cut. Neither changes an answer by more than rounding.
"""

from collections.abc import Iterator
from itertools import accumulate, chain, pairwise

from shardpipe.graph.ir.dtypes import describe_unsendable
from shardpipe.graph.ir.prepared import OperatorSpan, PreparedGraph
from shardpipe.units import KIB

_HEAVY_BYTES = 256 * KIB  # A fusion never joins two operators with weights this large.
_MAX_FUSION_DISTANCE = 24  # In operators.
_CONTAINER_OPS = frozenset(
    {"SequenceConstruct", "SequenceEmpty", "SequenceErase", "SequenceInsert", "SequenceMap"}
    | {"Optional", "SplitToSequence", "ZipMap"}
)
"""Operators whose results aren't tensors, even where type inference can't tell."""
_EXPANDING = frozenset({"ConstantOfShape", "Expand", "Range", "Tile"})
_LINEAR = frozenset({"Conv", "ConvTranspose", "FusedConv", "FusedMatMul", "Gemm", "MatMul"})
_INTEGER_LINEAR = frozenset({"ConvInteger", "MatMulInteger", "MatMulNBits"})
_AFFINE = frozenset({"Add", "BatchNormalization", "Div", "Mul"})
_ACTIVATIONS = frozenset(
    {"Clip", "FastGelu", "Gelu", "HardSigmoid", "HardSwish", "LeakyRelu", "Relu", "Sigmoid", "Tanh"}
)
_PADDED = frozenset({"AveragePool", "Conv", "MaxPool"})
_PRIMITIVES = frozenset(
    {"Add", "Cast", "Div", "Erf", "HardSigmoid", "Mul", "Pow", "ReduceMean", "Sigmoid", "Sqrt"}
    | {"Reciprocal", "Sub", "Tanh"}
)
"""The operators into which exporters decompose GELU, SiLU and the normalisations."""
_FORMULA_MARKERS = frozenset({"Erf", "HardSigmoid", "ReduceMean", "Sigmoid", "Tanh"})
_MAX_FORMULA_OPERATORS = 12


def layers(graph: PreparedGraph) -> tuple[OperatorSpan, ...]:
    """Partitions the graph's operators into layers.

    A layer is the smallest unit that has to fit a node. So a fusion is given up where it would join
    two operators with large weights; only a value that can't be sent joins those.
    """
    count = graph.operator_count
    crossing = [0] * (count + 1)  # Its running sum counts the unsendable values at each boundary.
    for first, last in _unsendable_live_ranges(graph):
        crossing[first + 1] += 1
        crossing[last + 1] -= 1
    is_boundary = [not live for live in accumulate(crossing)]

    heavy_before = [0, *accumulate(int(size >= _HEAVY_BYTES) for size in graph.operator_bytes)]
    for first, last in chain(_fused_pairs(graph), _shape_arithmetic(graph)):
        if last - first > _MAX_FUSION_DISTANCE or not any(is_boundary[first + 1 : last + 1]):
            continue
        start = next(index for index in range(first, -1, -1) if is_boundary[index])
        stop = is_boundary.index(True, last + 1)
        if heavy_before[stop] - heavy_before[start] <= 1:
            is_boundary[first + 1 : last + 1] = [False] * (last - first)

    boundaries = (index for index in range(count + 1) if is_boundary[index])
    return tuple(graph.span(start, stop) for start, stop in pairwise(boundaries))


def _unsendable_live_ranges(graph: PreparedGraph) -> Iterator[tuple[int, int]]:
    """Yields the producer and the last consumer of each value that can't be sent."""
    for name, producer in graph.producers.items():
        is_container = graph.operators[producer].node.op_type in _CONTAINER_OPS
        if name in graph.readers and (is_container or describe_unsendable(graph.value_type(name))):
            yield producer, min(graph.readers[name][-1], graph.operator_count - 1)


def _shape_arithmetic(graph: PreparedGraph) -> Iterator[tuple[int, int]]:
    """Pairs each operator that only computes on shapes with the next operator.

    In an exported transformer they are half of all operators, and not worth measuring one by one.
    """
    sizes: set[str] = set()
    for index, operator in enumerate(graph.operators[:-1]):
        op_type = operator.node.op_type
        is_derived = operator.inputs and sizes.issuperset(operator.inputs)
        if op_type in ("Shape", "Size") or (is_derived and op_type not in _EXPANDING):
            sizes.update(operator.outputs)
            yield index, index + 1


def _fused_pairs(graph: PreparedGraph) -> Iterator[tuple[int, int]]:
    """Yields (first, last) operator indices. Both, and all between them, belong in one layer."""
    for index, operator in enumerate(graph.operators):
        op_type = operator.node.op_type
        consumer = _only_consumer(graph, index)
        if consumer is not None and _fuses_with_consumer(graph, index, consumer):
            yield index, consumer
        if op_type in _LINEAR | _INTEGER_LINEAR:
            yield index, _end_of_epilogue(graph, index)
        if op_type in _PRIMITIVES and (last := _end_of_formula(graph, index)) is not None:
            yield index, last
            # The bias before a GELU, or the residual sum before a normalisation.
            producer = graph.producers.get(operator.inputs[0])
            if producer is not None and _op_type(graph, producer) == "Add":
                yield producer, index


def _fuses_with_consumer(graph: PreparedGraph, index: int, consumer: int) -> bool:
    op_type, next_type = _op_type(graph, index), _op_type(graph, consumer)
    return (
        op_type in ("DequantizeLinear", "DynamicQuantizeLinear")
        or next_type == "QuantizeLinear"
        or (op_type == "Pad" and next_type in _PADDED)
        or (op_type == "Transpose" and next_type in ("Gemm", "MatMul") and consumer == index + 1)
        or (op_type == "Add" and next_type == "LayerNormalization")
    )


def _end_of_epilogue(graph: PreparedGraph, index: int) -> int:
    """The last operator of a product's epilogue: scales, bias, residual sum, one activation."""
    op_type = _op_type(graph, index)
    if op_type in ("ConvInteger", "MatMulInteger"):
        for rescaling in ("Cast", "Mul"):
            consumer = _only_consumer(graph, index)
            if consumer is not None and _op_type(graph, consumer) == rescaling:
                index = consumer
    seen = set()  # Each kind of operator may occur once in an epilogue.
    while (consumer := _only_consumer(graph, index)) is not None:
        next_type = _op_type(graph, consumer)
        if next_type in _ACTIVATIONS:
            return consumer
        has_constant_operands = len(graph.operators[consumer].inputs) == 1
        is_residual = op_type == "Conv" and next_type == "Add" and consumer == index + 1
        key = next_type, has_constant_operands
        if key in seen or not (is_residual or (next_type in _AFFINE and has_constant_operands)):
            break
        seen.add(key)
        index = consumer
    return index


def _end_of_formula(graph: PreparedGraph, first: int) -> int | None:
    """The last operator of a decomposed function of one tensor, such as x * sigmoid(x)."""
    if len(graph.operators[first].inputs) != 1:
        return None
    available = set(graph.operators[first].inputs)
    op_types = set()
    last = None
    has_rejoined = False  # Whether two paths from the input have met in a Mul or Div.
    for index in range(first, min(first + _MAX_FORMULA_OPERATORS, graph.operator_count)):
        operator = graph.operators[index]
        op_type = operator.node.op_type
        if op_type in ("Shape", "Size"):
            continue
        if op_type not in _PRIMITIVES or not available.issuperset(operator.inputs):
            break
        available.update(operator.outputs)
        op_types.add(op_type)
        has_rejoined |= len(operator.inputs) > 1 and op_type in ("Div", "Mul")
        if has_rejoined and op_types & _FORMULA_MARKERS:
            if last is not None and op_type not in ("Add", "Cast", "Mul"):
                break
            last = index
            if op_type == "Add":  # A final bias ends the formula.
                break
    return last


def _op_type(graph: PreparedGraph, index: int) -> str:
    return graph.operators[index].node.op_type


def _only_consumer(graph: PreparedGraph, index: int) -> int | None:
    """The operator that consumes another's first output, if it is the only consumer."""
    readers = graph.readers.get(graph.operators[index].outputs[0], [])
    return readers[0] if len(readers) == 1 and readers[0] < graph.operator_count else None
