"""The base of the splits that divide one axis of an operator's weight."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from shardpipe.api.graph_metadata import GraphMetadata, OperatorInfo
from shardpipe.splits.flops import operator_work
from shardpipe.splits.graph_builder import GraphBuilder
from shardpipe.splits.sharding import Tile, Tiles, operand_regions, propagate
from shardpipe.splits.split import Segment, ShardingKind, Split, SplitEffect, divide_range

GRAINS = (16, 8, 4, 1)
"""Channel multiples to cut at. Kernels work on blocks of channels, and are slower on the rest."""

_QUANTISERS = frozenset({"DequantizeLinear", "DynamicQuantizeLinear", "QuantizeLinear"})
"""The runtime fuses these, and the operators between them, into integer kernels that round."""


class Axis(NamedTuple):
    """The axis that a split divides in one operator, with its length."""

    size: int
    weight: str
    weight_axis: int
    result_axis: int
    """The result's feature or channel axis. Both axes count from the end."""
    takes: ShardingKind  # How the input has to be sharded.
    gives: ShardingKind  # How the result is sharded.
    grains: Sequence[int] = GRAINS


class WeightSplit(Split):
    """Splits the operators that have an `axis`. Others run on the tiles, or on the leader."""

    can_slice = True
    channels_first = False
    """Whether a tensor's features are on axis 1, as for a convolution, not on the last axis."""

    @abstractmethod
    def axis(self, metadata: GraphMetadata, operator: OperatorInfo) -> Axis | None:
        """The axis to divide, or None if the split doesn't apply to the operator."""

    @abstractmethod
    def tiles(self, builder: GraphBuilder, index: int, member: int, part: range) -> Iterator[Tile]:
        """Adds one member's range of the axis, and yields its tiles of the result."""

    def effect(self, metadata: GraphMetadata, operators: range) -> SplitEffect | None:
        layer = [metadata.operators[index] for index in operators]
        if any(operator.kind in _QUANTISERS for operator in layer):
            return None
        split_ops = [(op, axis) for op in layer if (axis := self._usable_axis(metadata, op))]
        if not split_ops:
            return self._propagated_effect(metadata, layer)
        first, last = split_ops[0][1], split_ops[-1][1]
        after = layer[layer.index(split_ops[-1][0]) + 1 :]
        propagates = _all_propagate(metadata, after, last.result_axis)
        divided = [op for op, _ in split_ops]
        # Later operators are divided too, unless they must wait for partial sums to be added.
        divided += after if propagates and last.gives != "sums" else []
        return SplitEffect(
            max_parts=max(axis.size for _, axis in split_ops),
            takes=first.takes,
            gives=last.gives if propagates else "leader",
            parallel=sum(operator_work(metadata, op) for op in divided)
            / sum(operator_work(metadata, op) for op in layer),
            copied_bytes=sum(
                metadata.tensors[axis.weight].size_bytes
                for _, axis in split_ops
                if axis.weight_axis != metadata.constants[axis.weight].first_axis
            ),
        )

    def rewrite(self, builder: GraphBuilder, operators: range, segment: Segment) -> None:
        for index in operators:
            operator = builder.metadata.operators[index]
            if axis := self._usable_axis(builder.metadata, operator):
                ranges = divide_range(axis.size, segment.shares, axis.grains)
                shares = [(m, r) for m, r in zip(segment.members, ranges, strict=True) if r]
                tiles = (t for share in shares for t in self.tiles(builder, index, *share))
                builder.shardings[operator.outputs[0]] = Tiles(tuple(tiles))
            elif not propagate(builder, index):
                builder.keep_operator(index, segment.members[0])

    def _usable_axis(self, metadata: GraphMetadata, operator: OperatorInfo) -> Axis | None:
        axis = self.axis(metadata, operator)
        if axis is None or axis.size < 2 or axis.weight not in metadata.constants:
            return None
        weight = metadata.tensors[axis.weight]
        is_divisible = metadata.constants[axis.weight].first_axis is not None
        is_float = weight.datatype in ("FP32", "FP64")
        return axis if is_divisible and is_float and weight.size_bytes else None

    def _propagated_effect(
        self, metadata: GraphMetadata, layer: Sequence[OperatorInfo]
    ) -> SplitEffect | None:
        """The effect on a layer without weights to divide, if it can run on its input's tiles."""
        shape = metadata.tensors[layer[0].outputs[0]].shape
        axis = 1 - len(shape) if self.channels_first else -1
        if not 0 < -axis <= len(shape) or not _all_propagate(metadata, layer, axis):
            return None
        return SplitEffect(shape[axis], "channels", "channels", leads=False)


def _all_propagate(metadata: GraphMetadata, operators: Sequence[OperatorInfo], axis: int) -> bool:
    """Whether operators can run on tiles, assuming tiled inputs. The rewrite checks that."""
    return all(operand_regions(metadata, op, ((axis, 0, 1),), op.inputs) for op in operators)
