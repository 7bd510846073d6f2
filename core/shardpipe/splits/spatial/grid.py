"""The ways to lay members over a tensor: strips along its longer side, or a grid."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from shardpipe.api.graph_edits import Region
from shardpipe.splits.spatial.halo_ranges import Box, bands
from shardpipe.splits.spatial.rules import Axes


@dataclass(frozen=True)
class Grid:
    """Bands along one axis, each cut along another on its own, like the courses of a brick wall.

    So it suits any number of members and any shares. Its cells go to the members in order.
    """

    axes: Axes
    """Strips have only one, and one cell in each band."""
    shares: tuple[tuple[float, ...], ...]
    """Of the cells of each band."""
    handicap: int = 0
    """Rows that the first band computes in vain."""

    def boxes(self, shape: Sequence[int]) -> list[Box]:
        outer = bands(shape[self.axes[0]], tuple(map(sum, self.shares)), self.handicap)
        if len(self.axes) == 1:
            return [(rows,) for rows in outer]
        return [
            (rows, columns)
            for rows, shares in zip(outer, self.shares, strict=True)
            for columns in bands(shape[self.axes[1]], shares)
        ]

    def region(self, box: Box) -> Region:
        return tuple((a, rows.start, rows.stop) for a, rows in zip(self.axes, box, strict=True))

    @property
    def cell_count(self) -> int:
        return sum(map(len, self.shares))

    @property
    def middle(self) -> int:
        """The cell that has most neighbours."""
        band = len(self.shares) // 2
        return sum(map(len, self.shares[:band])) + len(self.shares[band]) // 2

    @property
    def neighbour_count(self) -> int:
        """Of the middle cell, those at its corners included."""
        band = len(self.shares) // 2
        return sum(min(len(shares), 3) for shares in self.shares[band - 1 : band + 2]) - 1


def strips(shape: Sequence[int], shares: Sequence[float], handicap: int = 0) -> Grid:
    return Grid((_by_length(shape)[0],), tuple((share,) for share in shares), handicap)


def layouts(shape: Sequence[int], shares: Sequence[float]) -> Iterator[Grid]:
    """Strips, and the grid over the two longest sides that has the shortest borders, if any."""
    yield strips(shape, shares)
    count = len(shares)
    if count < 3 or len(shape) < 4:
        return
    outer, inner = sorted(_by_length(shape)[:2])

    def border_length(band_count: int) -> float:
        return (band_count - 1) * shape[inner] + (count / band_count - 1) * shape[outer]

    band_count = min(range(count - 1, 1, -1), key=border_length)
    firsts = [count * band // band_count for band in range(band_count + 1)]
    yield Grid((outer, inner), tuple(tuple(shares[a:b]) for a, b in pairwise(firsts)))


def _by_length(shape: Sequence[int]) -> list[int]:
    """Among equals the outer axis comes first: kernels like long runs on the innermost."""
    return sorted(range(2 - len(shape), 0), key=lambda axis: -shape[axis])
