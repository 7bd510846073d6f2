"""Members are laid over a feature map as strips along its longer side, or as a grid of tiles."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from shardpipe.api.graph_edits import Region
from shardpipe.splits.spatial.halo_ranges import Axes, Extent, bands


@dataclass(frozen=True)
class TileGrid:
    """Bands along one axis, each cut independently along another, like courses of bricks.

    That suits any number of members and any shares. The tiles go to the members in order.
    """

    axes: Axes
    """The divided axes. Strips have only one, and one tile in each band."""
    shares: tuple[tuple[float, ...], ...]
    """The share of each tile, by band."""
    extra_rows: int = 0
    """The rows that the first band computes and then discards."""

    def extents(self, shape: Sequence[int]) -> list[Extent]:
        outer = bands(shape[self.axes[0]], tuple(map(sum, self.shares)), self.extra_rows)
        if len(self.axes) == 1:
            return [(rows,) for rows in outer]
        return [
            (rows, columns)
            for rows, shares in zip(outer, self.shares, strict=True)
            for columns in bands(shape[self.axes[1]], shares)
        ]

    def region(self, extent: Extent) -> Region:
        return tuple((a, rows.start, rows.stop) for a, rows in zip(self.axes, extent, strict=True))

    @property
    def tile_count(self) -> int:
        return sum(map(len, self.shares))

    @property
    def middle(self) -> int:
        """The index of the tile with the most neighbours."""
        band = len(self.shares) // 2
        return sum(map(len, self.shares[:band])) + len(self.shares[band]) // 2

    @property
    def neighbour_count(self) -> int:
        """The middle tile's neighbours, the diagonal ones included."""
        band = len(self.shares) // 2
        return sum(min(len(shares), 3) for shares in self.shares[band - 1 : band + 2]) - 1


def strips(shape: Sequence[int], shares: Sequence[float], extra_rows: int = 0) -> TileGrid:
    return TileGrid((_by_length(shape)[0],), tuple((share,) for share in shares), extra_rows)


def layouts(shape: Sequence[int], shares: Sequence[float]) -> Iterator[TileGrid]:
    """Yields strips, then the grid over the two longest sides with the least halo, if any."""
    yield strips(shape, shares)
    count = len(shares)
    if count < 3 or len(shape) < 4:
        return
    outer, inner = sorted(_by_length(shape)[:2])

    def halo_length(band_count: int) -> float:
        return (band_count - 1) * shape[inner] + (count / band_count - 1) * shape[outer]

    band_count = min(range(count - 1, 1, -1), key=halo_length)
    starts = [count * band // band_count for band in range(band_count + 1)]
    yield TileGrid((outer, inner), tuple(tuple(shares[a:b]) for a, b in pairwise(starts)))


def _by_length(shape: Sequence[int]) -> list[int]:
    """The spatial axes, longest first. Ties go to the outer: kernels prefer long inner rows."""
    return sorted(range(2 - len(shape), 0), key=lambda axis: -shape[axis])
