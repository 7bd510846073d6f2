"""Grouping operators into layers, so that every border between two layers is good to cut at."""

from collections.abc import Iterator
from itertools import accumulate, chain, pairwise

from shardpipe.graph.analysis.fusions import fused_pairs
from shardpipe.graph.ir.io_types import uncarriable
from shardpipe.graph.ir.prepared import PreparedGraph, Span
from shardpipe.units import KIB

_HEAVY_BYTES = 256 * KIB
_MAX_FUSION_DISTANCE = 24
_CONTAINER_MAKERS = frozenset(
    {
        "Optional",
        "SequenceConstruct",
        "SequenceEmpty",
        "SequenceErase",
        "SequenceInsert",
        "SequenceMap",
        "SplitToSequence",
        "ZipMap",
    }
)
"""Their results aren't tensors, also where inference has lost track of the types."""
_EXPANDING = frozenset({"ConstantOfShape", "Expand", "Range", "Tile"})


def layers(graph: PreparedGraph) -> tuple[Span, ...]:
    """Every operator is in exactly one.

    A layer is the smallest thing that has to fit a node. So a fusion is given up where it would
    join two operators with large weights; only a value that can't be sent does that.
    """
    count = graph.operator_count
    crossing = [0] * (count + 1)
    for first, last in _uncarriable_lives(graph):
        crossing[first + 1] += 1
        crossing[last + 1] -= 1
    is_border = [not live for live in accumulate(crossing)]

    heavy_before = [0, *accumulate(int(size >= _HEAVY_BYTES) for size in graph.operator_bytes)]
    for first, last in chain(fused_pairs(graph), _shape_arithmetic(graph)):
        if last - first > _MAX_FUSION_DISTANCE or not any(is_border[first + 1 : last + 1]):
            continue
        start = next(index for index in range(first, -1, -1) if is_border[index])
        stop = is_border.index(True, last + 1)
        if heavy_before[stop] - heavy_before[start] <= 1:
            is_border[first + 1 : last + 1] = [False] * (last - first)

    borders = (index for index in range(count + 1) if is_border[index])
    return tuple(graph.span(start, stop) for start, stop in pairwise(borders))


def _uncarriable_lives(graph: PreparedGraph) -> Iterator[tuple[int, int]]:
    """The operators that make and last read each value that can't be sent."""
    for name, producer in graph.producers.items():
        is_container = graph.operators[producer].node.op_type in _CONTAINER_MAKERS
        if name in graph.readers and (is_container or uncarriable(graph.value_type(name))):
            yield producer, min(graph.readers[name][-1], graph.operator_count - 1)


def _shape_arithmetic(graph: PreparedGraph) -> Iterator[tuple[int, int]]:
    """Joins each operator that only computes on sizes to the next.

    In an exported transformer they are half of all operators, and not worth measuring one by one.
    """
    sizes: set[str] = set()
    for index, operator in enumerate(graph.operators[:-1]):
        kind = operator.node.op_type
        is_derived = operator.inputs and sizes.issuperset(operator.inputs)
        if kind in ("Shape", "Size") or (is_derived and kind not in _EXPANDING):
            sizes.update(operator.outputs)
            yield index, index + 1
