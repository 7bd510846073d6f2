"""Which operators ONNX Runtime merges into one kernel, as long as no cut parts them.

A missed pattern costs a little speed, and a false one a place to cut. Neither changes an answer by
more than rounding.
"""

from collections.abc import Iterator

from shardpipe.graph.ir.prepared import PreparedGraph

_LINEAR = frozenset({"Conv", "ConvTranspose", "FusedConv", "FusedMatMul", "Gemm", "MatMul"})
_INTEGER_LINEAR = frozenset({"ConvInteger", "MatMulInteger", "MatMulNBits"})
_AFFINE = frozenset({"Add", "BatchNormalization", "Div", "Mul"})
_ACTIVATIONS = frozenset(
    {"Clip", "FastGelu", "Gelu", "HardSigmoid", "HardSwish", "LeakyRelu", "Relu", "Sigmoid", "Tanh"}
)
_PADDED = frozenset({"AveragePool", "Conv", "MaxPool"})
_SPELT_OUT = frozenset(
    {"Add", "Cast", "Div", "Erf", "HardSigmoid", "Mul", "Pow", "ReduceMean", "Sigmoid", "Sqrt"}
    | {"Reciprocal", "Sub", "Tanh"}
)
"""What GELU, SiLU and the normalisations are made of, where an exporter spells them out."""
_HALLMARKS = frozenset({"Erf", "HardSigmoid", "ReduceMean", "Sigmoid", "Tanh"})
_MAX_FORMULA_OPERATORS = 12


def fused_pairs(graph: PreparedGraph) -> Iterator[tuple[int, int]]:
    """Pairs of operators, the earlier first, that belong together with all between them."""
    for index, operator in enumerate(graph.operators):
        kind = operator.node.op_type
        reader = _only_reader(graph, index)
        if reader is not None and _joins_reader(kind, _kind(graph, reader), reader - index):
            yield index, reader
        if kind in _LINEAR | _INTEGER_LINEAR:
            yield index, _end_of_epilogue(graph, index)
        if kind in _SPELT_OUT and (last := _end_of_formula(graph, index)) is not None:
            yield index, last
            # The bias before a GELU, or the residual sum before a normalisation.
            source = graph.producers.get(operator.inputs[0])
            if source is not None and _kind(graph, source) == "Add":
                yield source, index


def _joins_reader(kind: str, reader_kind: str, distance: int) -> bool:
    return (
        kind in ("DequantizeLinear", "DynamicQuantizeLinear")
        or reader_kind == "QuantizeLinear"
        or (kind == "Pad" and reader_kind in _PADDED)
        or (kind == "Transpose" and reader_kind in ("Gemm", "MatMul") and distance == 1)
        or (kind == "Add" and reader_kind == "LayerNormalization")
    )


def _end_of_epilogue(graph: PreparedGraph, index: int) -> int:
    """Follows a product through its scales, bias and residual sum, up to one activation."""
    kind = _kind(graph, index)
    if kind in ("ConvInteger", "MatMulInteger"):
        for rescaling in ("Cast", "Mul"):
            reader = _only_reader(graph, index)
            if reader is not None and _kind(graph, reader) == rescaling:
                index = reader
    seen = set()
    while (reader := _only_reader(graph, index)) is not None:
        next_kind = _kind(graph, reader)
        if next_kind in _ACTIVATIONS:
            return reader
        has_constant_operands = len(graph.operators[reader].inputs) == 1
        is_residual = kind == "Conv" and next_kind == "Add" and reader == index + 1
        step = next_kind, has_constant_operands
        if step in seen or not (is_residual or (next_kind in _AFFINE and has_constant_operands)):
            break
        seen.add(step)
        index = reader
    return index


def _end_of_formula(graph: PreparedGraph, first: int) -> int | None:
    """The end of a formula of one tensor, such as x * sigmoid(x), that starts at `first`."""
    if len(graph.operators[first].inputs) != 1:
        return None
    known = set(graph.operators[first].inputs)
    kinds = set()
    last = None
    has_rejoined = False
    for index in range(first, min(first + _MAX_FORMULA_OPERATORS, graph.operator_count)):
        operator = graph.operators[index]
        kind = operator.node.op_type
        if kind in ("Shape", "Size"):
            continue
        if kind not in _SPELT_OUT or not known.issuperset(operator.inputs):
            break
        known.update(operator.outputs)
        kinds.add(kind)
        has_rejoined |= len(operator.inputs) > 1 and kind in ("Div", "Mul")
        if has_rejoined and kinds & _HALLMARKS:
            if last is not None and kind not in ("Add", "Cast", "Mul"):
                break
            last = index
            if kind == "Add":
                break
    return last


def _kind(graph: PreparedGraph, index: int) -> str:
    return graph.operators[index].node.op_type


def _only_reader(graph: PreparedGraph, index: int) -> int | None:
    """The one operator that reads the first result of another, if nothing else does."""
    readers = graph.readers.get(graph.operators[index].outputs[0], [])
    return readers[0] if len(readers) == 1 and readers[0] < graph.operator_count else None
