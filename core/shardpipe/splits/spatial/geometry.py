"""Halo arithmetic: which member owns which rows, and which input rows a sliding kernel reads.

A row is a position on any one axis. An extent is a range of rows on each axis that is split.
Members are laid over a feature map as strips along its longer side, or as a grid of tiles.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, pairwise
from math import prod
from typing import NamedTuple

from shardpipe.api.graph_edits import Region

Extent = tuple[range, ...]
Axes = tuple[int, ...]
"""Spatial axes, counted from the end."""


class KernelWindow(NamedTuple):
    """How an operator's kernel slides along one axis of its input."""

    size: int  # The length of the input.
    kernel_size: int = 1  # The distance from the kernel's first row to its last, dilation included.
    stride: int = 1
    before: int = 0  # The rows of padding before the input.
    after: int = 0  # The rows of padding after the input.

    def output_size(self, ceil_mode: bool = False) -> int:
        steps, rest = divmod(self.before + self.size + self.after - self.kernel_size, self.stride)
        starts_inside = (steps + 1) * self.stride < self.before + self.size
        return steps + 1 + (ceil_mode and rest > 0 and starts_inside)

    def anchored(self, rows: range) -> range:
        """Widens output rows that would read only padding, since no input may be empty."""
        # The first and the last output row whose window touches the input.
        first = (self.before - self.kernel_size) // self.stride + 1
        last = (self.before + self.size - 1) // self.stride
        return range(min(rows.start, last), max(rows.stop, first + 1))

    def reads(self, rows: range) -> range:
        """The rows of the input that these rows of the output depend on."""
        start, stop = self._reach(rows)
        return range(max(start, 0), min(stop, self.size))

    def within(self, rows: range) -> range:
        """The rows of the output that depend on only these rows of the input."""
        start = -(-(rows.start + self.before) // self.stride) if rows.start else 0
        if rows.stop == self.size:
            return range(start, self.output_size(ceil_mode=True))
        return range(start, (rows.stop + self.before - self.kernel_size) // self.stride + 1)

    def padding(self, rows: range) -> tuple[int, int]:
        """The padding with which just the rows that they read produce the output `rows`.

        A window that ceil mode lets hang over the end gets no more padding than the whole had,
        since an average may count padding, but never counts the overhang.
        """
        start, stop = self._reach(rows)
        return max(-start, 0), min(max(stop - self.size, 0), self.after)

    def _reach(self, rows: range) -> tuple[int, int]:
        """The input rows that these output rows cover, counting padding as beyond 0..size."""
        start = rows.start * self.stride - self.before
        return start, start + (len(rows) - 1) * self.stride + self.kernel_size


@lru_cache(maxsize=4096)
def bands(size: int, shares: tuple[float, ...], extra_rows: int = 0) -> tuple[range, ...]:
    """Divides rows by shares so that the slowest member finishes soonest. A band may be empty.

    The first band costs `extra_rows` more rows than it has. If there are any, it is never empty.
    """
    extra = [extra_rows] + [0] * (len(shares) - 1)
    minimum = [min(rows, 1) for rows in extra]

    def slowest(counts: Sequence[int]) -> float:
        return max((n + more) / share for n, more, share in zip(counts, extra, shares, strict=True))

    counts = minimum.copy()
    for _ in range(size - sum(counts)):
        member = min(range(len(shares)), key=lambda i: (counts[i] + extra[i] + 1) / shares[i])
        counts[member] += 1
    # Rounded boundaries stay in place from one resolution to the next, so fewer rows are sent.
    scale = (size + extra_rows) / sum(shares)
    cuts = [max(round(total * scale) - extra_rows, minimum[0]) for total in accumulate(shares)]
    rounded = [stop - start for start, stop in pairwise([0, *cuts])]
    if slowest(rounded) <= slowest(counts):
        counts = rounded
    return tuple(range(start, stop) for start, stop in pairwise([0, *accumulate(counts)]))


def bounding_extent(one: Extent, other: Extent) -> Extent:
    return tuple(
        range(min(a.start, b.start), max(a.stop, b.stop)) for a, b in zip(one, other, strict=True)
    )


def intersection(one: Extent, other: Extent) -> Extent:
    return tuple(
        range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(one, other, strict=True)
    )


def volume(extent: Extent) -> int:
    return prod(map(len, extent))


@dataclass(frozen=True)
class TileGrid:
    """Bands along one axis, each cut independently along another, as in a brick wall.

    That suits any number of members and any shares. The tiles go to the members in order.
    """

    axes: Axes  # The divided axes. Strips have only one, and one tile in each band.
    shares: tuple[tuple[float, ...], ...]  # The share of each tile, by band.
    extra_rows: int = 0  # The rows that the first band computes and then discards.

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

    def halo_length(band_count: int) -> float:  # The total length of the edges between tiles.
        return (band_count - 1) * shape[inner] + (count / band_count - 1) * shape[outer]

    band_count = min(range(count - 1, 1, -1), key=halo_length)
    starts = [count * band // band_count for band in range(band_count + 1)]
    yield TileGrid((outer, inner), tuple(tuple(shares[a:b]) for a, b in pairwise(starts)))


def _by_length(shape: Sequence[int]) -> list[int]:
    """The spatial axes, longest first. Ties go to the outer: kernels prefer long inner rows."""
    return sorted(range(2 - len(shape), 0), key=lambda axis: -shape[axis])
