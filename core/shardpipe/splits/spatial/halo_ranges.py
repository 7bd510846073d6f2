"""Halo arithmetic: which member owns which rows, and which input rows a sliding kernel reads.

A row is a position on any one axis. An extent is a range of rows on each axis that is split.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate, pairwise
from math import prod
from typing import NamedTuple

Extent = tuple[range, ...]
Axes = tuple[int, ...]
"""Spatial axes, counted from the end."""


class KernelWindow(NamedTuple):
    """How an operator's kernel slides along one axis of its input."""

    size: int
    """The length of the input."""
    kernel_size: int = 1
    """The distance from the kernel's first row to its last, dilation included."""
    stride: int = 1
    before: int = 0
    after: int = 0
    """The padding at each end."""

    def output_size(self, ceil_mode: bool = False) -> int:
        steps, rest = divmod(self.before + self.size + self.after - self.kernel_size, self.stride)
        starts_inside = (steps + 1) * self.stride < self.before + self.size
        return steps + 1 + (ceil_mode and rest > 0 and starts_inside)

    def anchored(self, rows: range) -> range:
        """Widens output rows that would read only padding, since no input may be empty."""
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
