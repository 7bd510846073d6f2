"""What the splits that divide an operator's weight have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from shardpipe.api.graph_metadata import GraphMetadata, OperatorInfo
from shardpipe.splits.flops import operator_work
from shardpipe.splits.graph_builder import GraphBuilder
from shardpipe.splits.sharding_propagation import follow, operand_regions
from shardpipe.splits.split import Segment, ShardingKind, SplitEffect, share_out
from shardpipe.splits.tiles import Tile, Tiles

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
    takes: ShardingKind
    gives: ShardingKind
    grains: Sequence[int] = GRAINS


class WeightSplit(ABC):
    """Splits the operators that have an `axis`. Others follow the parts, or run on the leader."""

    @abstractmethod
    def axis(self, metadata: GraphMetadata, operator: OperatorInfo) -> Axis | None:
        """None unless it is an operator for this split."""

    @abstractmethod
    def part(self, draft: GraphBuilder, index: int, member: int, taken: range) -> Iterator[Tile]:
        """Add one member's share of the axis, and yield what that is of the result."""

    def division(self, metadata: GraphMetadata, operators: range) -> SplitEffect | None:
        layer = [metadata.operators[index] for index in operators]
        if any(operator.kind in _QUANTISERS for operator in layer):
            return None
        found = [(op, axis) for op in layer if (axis := self._usable_axis(metadata, op))]
        if not found:
            return self._following(metadata, layer)
        first, last = found[0][1], found[-1][1]
        after = layer[layer.index(found[-1][0]) + 1 :]
        follows = _all_follow(metadata, after, last.result_axis)
        divided = [op for op, _ in found] + (after if follows and last.gives != "sums" else [])
        return SplitEffect(
            most_parts=max(axis.size for _, axis in found),
            takes=first.takes,
            gives=last.gives if follows else "leader",
            parallel=sum(operator_work(metadata, op) for op in divided)
            / sum(operator_work(metadata, op) for op in layer),
            copied_bytes=sum(
                metadata.tensors[axis.weight].size_bytes
                for _, axis in found
                if axis.weight_axis != metadata.constants[axis.weight].first_axis
            ),
        )

    def rewrite(self, draft: GraphBuilder, operators: range, segment: Segment) -> None:
        for index in operators:
            operator = draft.metadata.operators[index]
            if axis := self._usable_axis(draft.metadata, operator):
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

    def _usable_axis(self, metadata: GraphMetadata, operator: OperatorInfo) -> Axis | None:
        axis = self.axis(metadata, operator)
        if axis is None or axis.size < 2 or axis.weight not in metadata.constants:
            return None
        weight = metadata.tensors[axis.weight]
        is_divisible = metadata.constants[axis.weight].first_axis is not None
        is_float = weight.datatype in ("FP32", "FP64")
        return axis if is_divisible and is_float and weight.size_bytes else None

    def _following(
        self, metadata: GraphMetadata, layer: Sequence[OperatorInfo]
    ) -> SplitEffect | None:
        shape = metadata.tensors[layer[0].outputs[0]].shape
        axis = self.feature_axis(len(shape))
        if not 0 < -axis <= len(shape) or not _all_follow(metadata, layer, axis):
            return None
        return SplitEffect(shape[axis], "channels", "channels", leads=False)


def _all_follow(metadata: GraphMetadata, operators: Sequence[OperatorInfo], axis: int) -> bool:
    """Supposing that what they read is in parts. The rewrite checks that, and is right anyway."""
    return all(operand_regions(metadata, op, ((axis, 0, 1),), op.inputs) for op in operators)
