"""What the splits that divide an operator's weight have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from shardpipe.api.sketch import Operator, Sketch
from shardpipe.splits.draft import Draft
from shardpipe.splits.followers import follow, operand_regions
from shardpipe.splits.split import Division, Form, Segment, share_out
from shardpipe.splits.tiles import Tile, Tiles
from shardpipe.splits.work import operator_work

GRAINS = (16, 8, 4, 1)
"""Kernels work on blocks of channels, and are slower on the odd ones that remain."""

_QUANTISERS = frozenset({"DequantizeLinear", "DynamicQuantizeLinear", "QuantizeLinear"})
"""The runtime turns these and what lies between them into integer kernels, which round."""


class Axis(NamedTuple):
    """What a split divides in one operator."""

    size: int
    weight: str
    weight_axis: int
    result_axis: int
    """That of the result's features or channels. Both count from the end."""
    takes: Form
    gives: Form
    grains: Sequence[int] = GRAINS


class WeightSplit(ABC):
    """Splits the operators that have an `axis`. Others follow the parts, or run on the leader."""

    @abstractmethod
    def axis(self, sketch: Sketch, operator: Operator) -> Axis | None:
        """None unless it is an operator for this split."""

    @abstractmethod
    def part(self, draft: Draft, index: int, member: int, taken: range) -> Iterator[Tile]:
        """Add one member's share of the axis, and yield what that is of the result."""

    def division(self, sketch: Sketch, operators: range) -> Division | None:
        layer = [sketch.operators[index] for index in operators]
        if any(operator.kind in _QUANTISERS for operator in layer):
            return None
        found = [(op, axis) for op in layer if (axis := self._usable_axis(sketch, op))]
        if not found:
            return self._following(sketch, layer)
        first, last = found[0][1], found[-1][1]
        after = layer[layer.index(found[-1][0]) + 1 :]
        follows = _all_follow(sketch, after, last.result_axis)
        divided = [op for op, _ in found] + (after if follows and last.gives != "sums" else [])
        return Division(
            most_parts=max(axis.size for _, axis in found),
            takes=first.takes,
            gives=last.gives if follows else "leader",
            parallel=sum(operator_work(sketch, op) for op in divided)
            / sum(operator_work(sketch, op) for op in layer),
            copied_bytes=sum(
                sketch.tensors[axis.weight].size_bytes
                for _, axis in found
                if axis.weight_axis != sketch.constants[axis.weight].first_axis
            ),
        )

    def rewrite(self, draft: Draft, operators: range, segment: Segment) -> None:
        for index in operators:
            operator = draft.sketch.operators[index]
            if axis := self._usable_axis(draft.sketch, operator):
                ranges = share_out(axis.size, segment.shares, axis.grains)
                draft.spreads[operator.outputs[0]] = Tiles(
                    tuple(
                        tile
                        for member, taken in zip(segment.members, ranges, strict=True)
                        if taken
                        for tile in self.part(draft, index, member, taken)
                    )
                )
            elif not follow(draft, index):
                draft.keep_operator(index, segment.members[0])

    @abstractmethod
    def feature_axis(self, rank: int) -> int:
        """Where a tensor between two of its operators has its features, counted from the end."""

    def _usable_axis(self, sketch: Sketch, operator: Operator) -> Axis | None:
        axis = self.axis(sketch, operator)
        if axis is None or axis.size < 2 or axis.weight not in sketch.constants:
            return None
        weight = sketch.tensors[axis.weight]
        is_divisible = sketch.constants[axis.weight].first_axis is not None
        is_float = weight.datatype in ("FP32", "FP64")
        return axis if is_divisible and is_float and weight.size_bytes else None

    def _following(self, sketch: Sketch, layer: Sequence[Operator]) -> Division | None:
        shape = sketch.tensors[layer[0].outputs[0]].shape
        axis = self.feature_axis(len(shape))
        if not 0 < -axis <= len(shape) or not _all_follow(sketch, layer, axis):
            return None
        return Division(shape[axis], "channels", "channels", leads=False)


def _all_follow(sketch: Sketch, operators: Sequence[Operator], axis: int) -> bool:
    """Supposing that what they read is in parts. The rewrite checks that, and is right anyway."""
    return all(operand_regions(sketch, op, ((axis, 0, 1),), op.inputs) for op in operators)
