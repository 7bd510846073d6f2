"""Arithmetic on rows: who owns which, and which rows of its input a sliding window reads.

A row is a position on any one axis. A box is a range of rows on each axis that is split.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate, pairwise
from math import prod
from typing import NamedTuple

Box = tuple[range, ...]


class KernelWindow(NamedTuple):
    """How an operator moves along one axis of its input."""

    size: int
    """Of the input."""
    span: int = 1
    """From the kernel's first row to its last, dilation included."""
    stride: int = 1
    before: int = 0
    after: int = 0
    """Padding."""

    def output_size(self, ceil_mode: bool = False) -> int:
        steps, rest = divmod(self.before + self.size + self.after - self.span, self.stride)
        starts_inside = (steps + 1) * self.stride < self.before + self.size
        return steps + 1 + (ceil_mode and rest > 0 and starts_inside)

    def anchored(self, rows: range) -> range:
        """Output rows, widened if they would see nothing but padding: no input may be empty."""
        first = (self.before - self.span) // self.stride + 1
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
        return range(start, (rows.stop + self.before - self.span) // self.stride + 1)

    def padding(self, rows: range) -> tuple[int, int]:
        """What makes `rows` out of just the rows that they read.

        A window that ceil mode lets hang over the end gets no more padding than the whole had,
        since an average may count padding, but never counts the overhang.
        """
        start, stop = self._reach(rows)
        return max(-start, 0), min(max(stop - self.size, 0), self.after)

    def _reach(self, rows: range) -> tuple[int, int]:
        start = rows.start * self.stride - self.before
        return start, start + (len(rows) - 1) * self.stride + self.span


@lru_cache(maxsize=4096)
def bands(size: int, shares: tuple[float, ...], handicap: int = 0) -> tuple[range, ...]:
    """Consecutive rows for each share, some perhaps none, such that the slowest is done soonest.

    With a handicap, the first band costs that many rows more than it has, and is never empty.
    """
    extra = [handicap] + [0] * (len(shares) - 1)
    least = [min(rows, 1) for rows in extra]

    def slowest(counts: Sequence[int]) -> float:
        return max((n + more) / share for n, more, share in zip(counts, extra, shares, strict=True))

    counts = least.copy()
    for _ in range(size - sum(counts)):
        turn = min(range(len(shares)), key=lambda i: (counts[i] + extra[i] + 1) / shares[i])
        counts[turn] += 1
    # Rounded borders stay in place from one resolution to the next, so fewer rows change hands.
    scale = (size + handicap) / sum(shares)
    borders = [max(round(total * scale) - handicap, least[0]) for total in accumulate(shares)]
    rounded = [stop - start for start, stop in pairwise([0, *borders])]
    if slowest(rounded) <= slowest(counts):
        counts = rounded
    return tuple(range(start, stop) for start, stop in pairwise([0, *accumulate(counts)]))


def hull(one: Box, other: Box) -> Box:
    return tuple(
        range(min(a.start, b.start), max(a.stop, b.stop)) for a, b in zip(one, other, strict=True)
    )


def overlap(one: Box, other: Box) -> Box:
    return tuple(
        range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(one, other, strict=True)
    )


def volume(box: Box) -> int:
    return prod(map(len, box))
