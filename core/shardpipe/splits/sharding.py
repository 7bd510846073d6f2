"""Tensors that lie on the members as tiles, and propagating that through later operators."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from shardpipe.api.graph_edits import Region
from shardpipe.api.graph_metadata import GraphMetadata, OperatorInfo
from shardpipe.splits.graph_builder import GraphBuilder


class Tile(NamedTuple):
    """A member's region of a tensor, and the name under which the member has it."""

    region: Region
    member: int
    name: str


@dataclass(frozen=True)
class Tiles:
    """A tensor that lies on the members as tiles.

    All tiles divide the same axes, whose sizes are the same for every request. Two regions are
    equal or disjoint. Tiles with equal regions are partial sums of that region.
    """

    tiles: tuple[Tile, ...]

    @property
    def has_partial_sums(self) -> bool:
        return len({tile.region for tile in self.tiles}) < len(self.tiles)

    def fetch(self, builder: GraphBuilder, member: int, region: Region) -> str:
        overlapping = []
        for tile in sorted(self.tiles):
            if (inside := _overlap_within(region, tile.region)) is not None:
                overlapping.append(tile._replace(name=builder.slice(tile.name, inside)))
        return _merge(builder, member, overlapping, depth=0)


def _overlap_within(wanted: Region, held: Region) -> Region | None:
    """The intersection of two regions, in the coordinates of `held`. None if it is empty."""
    bounds = {axis: (start, stop) for axis, start, stop in held}
    inside = []
    for axis, start, stop in wanted:
        low, high = bounds.get(axis, (0, stop))
        if max(start, low) >= min(stop, high):
            return None
        inside.append((axis, max(start, low) - low, min(stop, high) - low))
    return tuple(inside)


def _merge(builder: GraphBuilder, member: int, tiles: Sequence[Tile], depth: int) -> str:
    """Concatenates sorted tiles on each axis from `depth` on, and adds up partial sums."""
    if depth < len(tiles[0].region):
        rows = groupby(tiles, key=lambda tile: tile.region[depth])
        merged = [_merge(builder, member, list(row), depth + 1) for _, row in rows]
        return builder.concat(merged, member, axis=tiles[0].region[depth][0])
    names = [tile.name for tile in tiles]
    return builder.add("Sum", member, names, builder.tensors[names[0]]) if names[1:] else names[0]


ELEMENTWISE = frozenset(
    {"Abs", "Add", "Cast", "Ceil", "Celu", "Clip", "Cos", "Div", "Elu", "Erf", "Exp", "Floor"}
    | {"Gelu", "HardSigmoid", "HardSwish", "Identity", "LeakyRelu", "Log", "Max", "Mean", "Min"}
    | {"Mish", "Mul", "Neg", "PRelu", "Pow", "Reciprocal", "Relu", "Round", "Selu", "Sigmoid"}
    | {"Sign", "Sin", "Softplus", "Softsign", "Sqrt", "Sub", "Sum", "Tanh", "ThresholdedRelu"}
    | {"com.microsoft.Gelu", "com.microsoft.QuickGelu"}
)
"""The operators whose inputs all broadcast against each other."""
_PER_CHANNEL = frozenset(
    {"AveragePool", "GlobalAveragePool", "GlobalMaxPool", "InstanceNormalization", "MaxPool"}
)


def operand_regions(
    metadata: GraphMetadata, operator: OperatorInfo, region: Region, sized: Collection[str] = ()
) -> list[Region] | None:
    """The region of each input that a region of the result needs. None if that is uncertain.

    `sized` are tensors whose size along the region's axes is certain, whatever the metadata says.
    """
    if len(operator.outputs) != 1 or operator.integer("training_mode", 0):
        return None
    shape = metadata.tensors[operator.outputs[0]].shape
    is_norm = operator.kind == "BatchNormalization" and operator.integer("spatial", 1)
    if is_norm or operator.kind in _PER_CHANNEL:
        channels = tuple((-1, a, b) for axis, a, b in region if axis == 1 - len(shape))
        # A pool's kernel settles its rank, and a split on the channels follows a convolution.
        is_ranked = metadata.tensors[operator.inputs[0]].fixed is not None or len(shape) > 2
        if not is_ranked or (len(channels) < len(region) and not is_norm):
            return None
        return [region, *[channels] * (len(operator.inputs) - 1)]  # The others are per channel.
    if operator.kind not in ELEMENTWISE and not is_inert_dropout(metadata, operator):
        return None
    regions = []
    for name in operator.inputs:
        tensor, needed = metadata.tensors.get(name), []
        for axis, start, stop in region if tensor else ():
            assert tensor
            if -axis > len(tensor.shape):  # It lacks the axis, so it broadcasts.
                if tensor.fixed is None:
                    return None
            elif name not in sized and not tensor.is_fixed(axis):
                return None
            elif tensor.shape[axis] == shape[axis]:  # Otherwise its size is 1, and it broadcasts.
                needed.append((axis, start, stop))
        regions.append(tuple(needed))
    return regions


def is_inert_dropout(metadata: GraphMetadata, operator: OperatorInfo) -> bool:
    return operator.kind == "Dropout" and not any(operator.inputs[2:])  # No training_mode input.


def propagate(builder: GraphBuilder, index: int) -> bool:
    """Runs an operator on the tiles of its input, if that is exact. Returns whether it did."""
    operator = builder.metadata.operators[index]
    result = operator.outputs[0]
    for name in dict.fromkeys(operator.inputs):
        sharding = builder.shardings.get(name)
        if isinstance(sharding, Tiles) and not sharding.has_partial_sums:
            if tiles := _on_tiles(builder, index, name, sharding):
                builder.shardings[result] = tiles
                return True
        elif isinstance(sharding, Tiles | DeferredOperator) and _can_defer(builder, operator):
            builder.shardings[result] = DeferredOperator(index)
            return True
    return False


@dataclass
class DeferredOperator:
    """An operator after a sum, such as an activation. It runs where its result is fetched."""

    index: int
    _whole: str | None = None  # The name of the whole result, once a member has computed it.

    def fetch(self, builder: GraphBuilder, member: int, region: Region) -> str:
        if self._whole is None:
            operator = builder.metadata.operators[self.index]
            if region and (regions := operand_regions(builder.metadata, operator, region)):
                return _copy(builder, self.index, member, region, regions)
            # One member adds up all of it for the others, or each would need every partial sum.
            self._whole = _copy(builder, self.index, member, (), [()] * len(operator.inputs))
        return builder.slice(self._whole, region)


def _can_defer(builder: GraphBuilder, op: OperatorInfo) -> bool:
    return op.kind not in _PER_CHANNEL and bool(operand_regions(builder.metadata, op, ()))


def _on_tiles(builder: GraphBuilder, index: int, name: str, sharding: Tiles) -> Tiles | None:
    operator = builder.metadata.operators[index]
    axes = [axis for axis, _, _ in sharding.tiles[0].region]
    before, after = builder.tensors[name].shape, builder.tensors[operator.outputs[0]].shape
    if any(-axis > len(after) or before[axis] != after[axis] for axis in axes):
        return None
    sized = [
        other
        for other in operator.inputs
        if isinstance(tiled := builder.shardings.get(other), Tiles)
        and [axis for axis, _, _ in tiled.tiles[0].region] == axes
    ]
    tiles = []
    for region, member, _ in sharding.tiles:
        regions = operand_regions(builder.metadata, operator, region, sized)
        if regions is None:
            return None
        tiles.append(Tile(region, member, _copy(builder, index, member, region, regions)))
    return Tiles(tuple(tiles))


def _copy(
    builder: GraphBuilder, index: int, member: int, region: Region, regions: list[Region]
) -> str:
    operands = zip(builder.metadata.operators[index].inputs, regions, strict=True)
    inputs = [name and builder.fetch(name, member, needed) for name, needed in operands]
    return builder.copy(index, member, inputs, region)
