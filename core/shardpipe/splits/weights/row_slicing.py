"""Slicing a weight by rows for offloading, where none of the parallel splits applies."""

import math
from collections.abc import Iterator

from shardpipe.api.graph_metadata import GraphMetadata, OperatorInfo, TensorInfo
from shardpipe.splits.graph_builder import GraphBuilder
from shardpipe.splits.sharding import Tile, Tiles
from shardpipe.splits.split import Segment, Split, SplitEffect, divide_range

_WHERE_OPSET = 9  # The first opset with Where.
_NEGATIVE_AXES_OPSET = 11  # The first in which Unsqueeze can count axes from the end.
_UNSQUEEZE_INPUTS_OPSET = 13  # The first in which Unsqueeze takes its axes as an input.
_WHERE_DATATYPES = frozenset({"FP32", "FP64", "INT8", "INT32", "INT64", "UINT8"})


class RowSlicing(Split):
    """Slices embedding tables (Gather) and integer products (MatMulInteger)."""

    name = "reload"
    applies_to = "Gather or MatMulInteger with a weight"
    can_slice = True

    def effect(self, metadata: GraphMetadata, operators: range) -> SplitEffect | None:
        if (index := _heaviest(metadata, operators)) is None:
            return None
        operator = metadata.operators[index]
        weight = _weight(metadata, operator)
        tensor = metadata.tensors[weight]
        is_in_place = metadata.constants[weight].first_axis == -len(tensor.shape)
        copied_bytes = 0 if is_in_place else tensor.size_bytes
        return SplitEffect(tensor.shape[0], "leader", "leader", copied_bytes=copied_bytes)

    def rewrite(self, builder: GraphBuilder, operators: range, segment: Segment) -> None:
        """Chains the slices: each passes on the result so far, so only two are ever in memory."""
        heaviest, member = _heaviest(builder.metadata, operators), segment.members[0]
        for index in operators:
            if index != heaviest:
                builder.keep_operator(index, member)
                continue
            operator, result = builder.metadata.operators[index], ""
            rows = builder.tensors[_weight(builder.metadata, operator)].shape[0]
            add_slice = _look_up if operator.kind == "Gather" else _multiply
            parts = divide_range(rows, segment.shares)
            for member, part in zip(segment.members, parts, strict=True):
                with builder.phase():
                    result = add_slice(builder, index, member, part, result)
            builder.shardings[operator.outputs[0]] = Tiles((Tile((), member, result),))


def table_lookups(
    metadata: GraphMetadata, operators: range
) -> Iterator[tuple[tuple[str, ...], int]]:
    """Yields each embedding table's weights, and the number of rows that a request reads."""
    for operator in metadata.operators[operators.start : operators.stop]:
        if _is_lookup(metadata, operator):
            table, indices = operator.inputs
            yield metadata.constants[table].weights, math.prod(metadata.tensors[indices].shape)


def _is_lookup(metadata: GraphMetadata, operator: OperatorInfo) -> bool:
    return (
        operator.kind == "Gather"
        and not operator.integer("axis", 0)
        and operator.inputs[0] in metadata.constants
        and all(name in metadata.tensors for name in operator.inputs)
    )


def _weight(metadata: GraphMetadata, operator: OperatorInfo) -> str:
    """The operator's weight that can be sliced by rows, or "" if it has none."""
    if _is_lookup(metadata, operator):
        weight, indices = operator.inputs
        is_ranked = metadata.tensors[indices].fixed is not None
        min_opset = _WHERE_OPSET if is_ranked else _NEGATIVE_AXES_OPSET
        if metadata.opset < min_opset or metadata.tensors[weight].datatype not in _WHERE_DATATYPES:
            return ""
    elif operator.kind == "MatMulInteger" and len(metadata.tensors[operator.inputs[1]].shape) == 2:
        weight = operator.inputs[1]
    else:
        return ""
    constant = metadata.constants.get(weight)
    return weight if constant and constant.first_axis is not None else ""


def _heaviest(metadata: GraphMetadata, operators: range) -> int | None:
    weights = {i: name for i in operators if (name := _weight(metadata, metadata.operators[i]))}
    return max(weights, key=lambda i: metadata.tensors[weights[i]].size_bytes, default=None)


def _multiply(builder: GraphBuilder, index: int, member: int, part: range, so_far: str) -> str:
    """Adds one slice's partial sum to the result so far. Integer sums are exact in any order."""
    operator = builder.metadata.operators[index]
    data, weight, *zero_points = operator.inputs
    operands = [
        builder.slice(builder.fetch(data, member), ((-1, part.start, part.stop),), member),
        builder.fetch(weight, member, ((-2, part.start, part.stop),)),
        *(name and builder.fetch(name, member) for name in zero_points),
    ]
    share = len(part) / builder.tensors[weight].shape[0]
    name = builder.copy(index, member, operands, share=share)
    return builder.add("Add", member, [so_far, name], builder.tensors[name]) if so_far else name


def _look_up(builder: GraphBuilder, index: int, member: int, part: range, so_far: str) -> str:
    """Adds one slice's lookup, merged into the result so far.

    An index that belongs to another slice reads row 0, and that value is discarded. An index
    outside the table is left out of range in the first or last slice, so that Gather still fails.
    """
    operator = builder.metadata.operators[index]
    table, indices = operator.inputs[0], builder.fetch(operator.inputs[1], member)
    shape, index_info = builder.tensors[table].shape, builder.tensors[indices]
    flags = TensorInfo("BOOL", index_info.shape, index_info.fixed)

    def number(value: int) -> str:
        return builder.literal([value], index_info.datatype, ())

    def where_below(values: str, limit: int, then: str, otherwise: str) -> tuple[str, str]:
        is_below = builder.add("Less", member, [values, number(limit)], flags)
        return builder.add("Where", member, [is_below, then, otherwise], index_info), is_below

    from_the_end = builder.add("Add", member, [indices, number(shape[0])], index_info)
    rows, _ = where_below(indices, 0, from_the_end, indices)
    local = builder.add("Sub", member, [rows, number(part.start)], index_info)
    local, is_earlier = where_below(local, 0, number(0) if so_far else indices, local)
    if part.stop < shape[0]:
        local, _ = where_below(local, len(part), local, number(0))
    sliced = builder.fetch(table, member, ((-len(shape), part.start, part.stop),))
    gathered = builder.copy(index, member, [sliced, local], share=len(part) / shape[0])
    if not so_far:
        return gathered
    is_earlier = _with_trailing_axes(builder, member, is_earlier, len(shape) - 1)
    return builder.add("Where", member, [is_earlier, so_far, gathered], builder.tensors[gathered])


def _with_trailing_axes(builder: GraphBuilder, member: int, name: str, count: int) -> str:
    if not count:
        return name
    tensor = builder.tensors[name]
    first = -count if tensor.fixed is None else len(tensor.shape)
    axes = tuple(range(first, first + count))
    fixed = None if tensor.fixed is None else (*tensor.fixed, *(True,) * count)
    result = TensorInfo(tensor.datatype, (*tensor.shape, *(1,) * count), fixed)
    if builder.metadata.opset < _UNSQUEEZE_INPUTS_OPSET:
        return builder.add("Unsqueeze", member, [name], result, axes=axes)
    return builder.add("Unsqueeze", member, [name, builder.literal(axes)], result)
