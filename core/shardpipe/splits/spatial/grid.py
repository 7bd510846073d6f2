"""The ways to lay members over a tensor: strips along its longer side, or a grid."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

from shardpipe.api.rewritten import Region
from shardpipe.splits.spatial.rows import Box, bands
from shardpipe.splits.spatial.rules import Axes


@dataclass(frozen=True)
class Grid:
    """Its cells go to the members in order, row by row. Strips are a grid with one axis."""

    axes: Axes
    shares: tuple[tuple[float, ...], ...]
    """Of the bands on each axis. They add up to 1."""
    handicap: int = 0
    """Rows that the first band computes in vain."""

    def boxes(self, shape: Sequence[int]) -> list[Box]:
        return list(product(*self._bands(shape)))

    def region(self, box: Box) -> Region:
        return tuple((a, rows.start, rows.stop) for a, rows in zip(self.axes, box, strict=True))

    def pacemaker(self, shape: Sequence[int]) -> Box:
        """Stands for all cells in estimates: the middle one, grown to be as slow as the slowest."""
        box = []
        for shares, found in zip(self.shares, self._bands(shape), strict=True):
            middle, size = len(shares) // 2, found[-1].stop
            slowest = max(len(band) / share for band, share in zip(found, shares, strict=True))
            count = min(max(round(slowest * shares[middle]), 1), size)
            start = min(found[middle].start, size - count)
            box.append(range(start, start + count))
        return tuple(box)

    def pacemaker_share(self, shares: Sequence[float]) -> float:
        """The speed to go with `pacemaker`. A grid can't follow unequal shares exactly."""
        cells = map(math.prod, product(*self.shares))
        slowest = min(share / cell for share, cell in zip(shares, cells, strict=True))
        return slowest * math.prod(along[len(along) // 2] for along in self.shares)

    @property
    def cell_count(self) -> int:
        return math.prod(map(len, self.shares))

    @property
    def neighbour_count(self) -> int:
        return math.prod(min(len(shares), 3) for shares in self.shares) - 1

    def _bands(self, shape: Sequence[int]) -> list[tuple[range, ...]]:
        pairs = zip(self.axes, self.shares, strict=True)
        return [bands(shape[axis], shares, self.handicap) for axis, shares in pairs]


def strips(shape: Sequence[int], shares: Sequence[float], handicap: int = 0) -> Grid:
    return Grid((_by_length(shape)[0],), (_normalised(shares),), handicap)


def grids(shape: Sequence[int], shares: Sequence[float]) -> Iterator[Grid]:
    """Those over the two longest sides that have a cell for every member."""
    if len(shape) < 4:
        return
    axes = tuple(sorted(_by_length(shape)[:2]))
    count = len(shares)
    for width in range(2, count // 2 + 1):
        if count % width == 0:
            rows = [sum(shares[first : first + width]) for first in range(0, count, width)]
            columns = [sum(shares[first::width]) for first in range(width)]
            yield Grid(axes, (_normalised(rows), _normalised(columns)))


def _by_length(shape: Sequence[int]) -> list[int]:
    """Among equals the outer axis comes first: kernels like long runs on the innermost."""
    return sorted(range(2 - len(shape), 0), key=lambda axis: -shape[axis])


def _normalised(shares: Sequence[float]) -> tuple[float, ...]:
    total = sum(shares)
    return tuple(share / total for share in shares)
