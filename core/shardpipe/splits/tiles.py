"""A tensor that lies on the members as the cells of a grid, each whole or as terms of a sum."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from shardpipe.api.graph_edits import Region
from shardpipe.splits.graph_builder import GraphBuilder


class Tile(NamedTuple):
    region: Region
    member: int
    name: str


@dataclass(frozen=True)
class Tiles:
    """All name the same axes, whose sizes are those of every request that the model accepts.

    Two regions are equal or don't overlap. Tiles with equal regions add up to that region.
    """

    tiles: tuple[Tile, ...]

    @property
    def has_sums(self) -> bool:
        return len({tile.region for tile in self.tiles}) < len(self.tiles)

    def fetch(self, draft: GraphBuilder, member: int, region: Region) -> str:
        found = []
        for tile in sorted(self.tiles):
            if (inside := _relative(region, tile.region)) is not None:
                found.append(tile._replace(name=draft.slice(tile.name, inside)))
        return _merge(draft, member, found, depth=0)


def _relative(wanted: Region, held: Region) -> Region | None:
    """The part of `wanted` that lies in `held`, in the coordinates of that. None if none does."""
    bounds = {axis: (start, stop) for axis, start, stop in held}
    inside = []
    for axis, start, stop in wanted:
        low, high = bounds.get(axis, (0, stop))
        if max(start, low) >= min(stop, high):
            return None
        inside.append((axis, max(start, low) - low, min(stop, high) - low))
    return tuple(inside)


def _merge(draft: GraphBuilder, member: int, tiles: Sequence[Tile], depth: int) -> str:
    if depth < len(tiles[0].region):
        rows = groupby(tiles, key=lambda tile: tile.region[depth])
        merged = [_merge(draft, member, list(row), depth + 1) for _, row in rows]
        return draft.concat(merged, member, axis=tiles[0].region[depth][0])
    names = [tile.name for tile in tiles]
    return draft.add("Sum", member, names, draft.tensors[names[0]]) if names[1:] else names[0]
