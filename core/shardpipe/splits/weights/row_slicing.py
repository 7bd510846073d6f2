"""Slicing, by its rows, a weight that no split shares among nodes, so that it can be reloaded."""

import math
from collections.abc import Iterator

from shardpipe.api.graph_metadata import GraphMetadata, OperatorInfo, TensorInfo
from shardpipe.splits.graph_builder import GraphBuilder
from shardpipe.splits.split import Segment, SplitEffect, share_out
from shardpipe.splits.tiles import Tile, Tiles

_WHERE_EXISTS = 9
_AXES_COUNT_BACK = 11
_UNSQUEEZE_TAKES_INPUTS = 13
_WHERE_TAKES = frozenset({"FP32", "FP64", "INT8", "INT32", "INT64", "UINT8"})


class RowSlicing:
    """For a table that is looked up, as an embedding is, and for a product of integers."""

    name = "reload"

    def division(self, metadata: GraphMetadata, operators: range) -> SplitEffect | None:
        if (index := _heaviest(metadata, operators)) is None:
            return None
        operator = metadata.operators[index]
        weight = _weight(metadata, operator)
        tensor = metadata.tensors[weight]
        is_in_place = metadata.constants[weight].first_axis == -len(tensor.shape)
        return SplitEffect(
            tensor.shape[0],
            "leader",
            "leader",
            copied_bytes=0 if is_in_place else tensor.size_bytes,
        )

    def rewrite(self, draft: GraphBuilder, operators: range, segment: Segment) -> None:
        """Each member passes on the result so far, so that only two are ever in memory."""
        heaviest, member = _heaviest(draft.metadata, operators), segment.members[0]
        for index in operators:
            if index != heaviest:
                draft.keep_operator(index, member)
                continue
            operator, result = draft.metadata.operators[index], ""
            rows = draft.tensors[_weight(draft.metadata, operator)].shape[0]
            add_slice = _look_up if operator.kind == "Gather" else _multiply
            for member, taken in zip(segment.members, share_out(rows, segment.shares), strict=True):
                with draft.phase():
                    result = add_slice(draft, index, member, taken, result)
            draft.spreads[operator.outputs[0]] = Tiles((Tile((), member, result),))


def lookups(metadata: GraphMetadata, operators: range) -> Iterator[tuple[tuple[str, ...], int]]:
    """For each table among these operators, its weights and the rows that a request reads."""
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
    """Or "" if it has none that can be sliced here."""
    if _is_lookup(metadata, operator):
        weight, indices = operator.inputs
        is_ranked = metadata.tensors[indices].fixed is not None
        least_opset = _WHERE_EXISTS if is_ranked else _AXES_COUNT_BACK
        if metadata.opset < least_opset or metadata.tensors[weight].datatype not in _WHERE_TAKES:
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


def _multiply(draft: GraphBuilder, index: int, member: int, taken: range, so_far: str) -> str:
    """Sums of integers are exact in any order."""
    operator = draft.metadata.operators[index]
    data, weight, *zero_points = operator.inputs
    operands = [
        draft.slice(draft.fetch(data, member), ((-1, taken.start, taken.stop),), member),
        draft.fetch(weight, member, ((-2, taken.start, taken.stop),)),
        *(name and draft.fetch(name, member) for name in zero_points),
    ]
    result, share = draft.tensors[operator.outputs[0]], len(taken) / draft.tensors[weight].shape[0]
    term = draft.copy(index, member, operands, result, share=share)
    return draft.add("Add", member, [so_far, term], result) if so_far else term


def _look_up(draft: GraphBuilder, index: int, member: int, taken: range, so_far: str) -> str:
    """An index of another slice reads row 0. One outside the table fails in the first or last."""
    operator = draft.metadata.operators[index]
    table, indices = operator.inputs[0], draft.fetch(operator.inputs[1], member)
    shape, like = draft.tensors[table].shape, draft.tensors[indices]
    flags = TensorInfo("BOOL", like.shape, like.fixed)

    def number(value: int) -> str:
        return draft.numbers([value], like.datatype, ())

    def where_below(values: str, limit: int, then: str, otherwise: str) -> tuple[str, str]:
        is_below = draft.add("Less", member, [values, number(limit)], flags)
        return draft.add("Where", member, [is_below, then, otherwise], like), is_below

    from_the_end = draft.add("Add", member, [indices, number(shape[0])], like)
    rows, _ = where_below(indices, 0, from_the_end, indices)
    own = draft.add("Sub", member, [rows, number(taken.start)], like)
    own, is_earlier = where_below(own, 0, number(0) if so_far else indices, own)
    if taken.stop < shape[0]:
        own, _ = where_below(own, len(taken), own, number(0))
    part = draft.fetch(table, member, ((-len(shape), taken.start, taken.stop),))
    result = draft.tensors[operator.outputs[0]]
    found = draft.copy(index, member, [part, own], result, share=len(taken) / shape[0])
    if not so_far:
        return found
    is_earlier = _with_trailing_axes(draft, member, is_earlier, len(shape) - 1)
    return draft.add("Where", member, [is_earlier, so_far, found], result)


def _with_trailing_axes(draft: GraphBuilder, member: int, name: str, count: int) -> str:
    if not count:
        return name
    tensor = draft.tensors[name]
    first = -count if tensor.fixed is None else len(tensor.shape)
    axes = tuple(range(first, first + count))
    fixed = None if tensor.fixed is None else (*tensor.fixed, *(True,) * count)
    result = TensorInfo(tensor.datatype, (*tensor.shape, *(1,) * count), fixed)
    if draft.metadata.opset < _UNSQUEEZE_TAKES_INPUTS:
        return draft.add("Unsqueeze", member, [name], result, axes=axes)
    return draft.add("Unsqueeze", member, [name, draft.numbers(axes)], result)
