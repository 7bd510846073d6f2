"""Choosing where members exchange halos, and where they recompute them instead."""

import math
from functools import cache
from itertools import pairwise
from typing import NamedTuple

from shardpipe.splits.flops import COPY_WORK_PER_BYTE
from shardpipe.splits.spatial.geometry import Extent, TileGrid, intersection, volume
from shardpipe.splits.spatial.phases import TiledSpan, add_need, propagate_need, rim
from shardpipe.splits.spatial.rules import TilingRule
from shardpipe.splits.split import Segment

_PHASE_WORK = 6e7  # A worker's overhead between two shards. All work is in FLOPs.
_MESSAGE_WORK = 3e7  # The overhead of exchanging a halo with one neighbour.
_SENT_WORK_PER_BYTE = 240.0  # The work to encrypt one byte and to decrypt one.
_PASSED_WORK_PER_BYTE = 3 * COPY_WORK_PER_BYTE
"""Between phases a tensor leaves the runtime's layout, is joined to its halo, and returns."""
_PATIENCE = 3
"""The search for a phase's start ends after this many candidates in a row that are no better."""


class ExchangeSchedule(NamedTuple):
    seconds: float
    grid: TileGrid
    phases: list[range]  # Ranges of positions in the span's rules.
    overlapped: frozenset[range]  # The phases that start before their halos have arrived.


def schedule(span: TiledSpan, grid: TileGrid, segment: Segment) -> ExchangeSchedule:
    """The fastest phases for one grid: a shortest path over the possible exchange points."""
    rules, costs = span.rules, _PhaseCosts(span, grid, segment)
    points = [0] + [at for at, pair in enumerate(pairwise(rules), 1) if _may_exchange(*pair)]
    best = {0: (0.0, 0, False)}  # By stop: total seconds, last phase's start, and if it overlaps.
    for stop in [*points[1:], len(rules)]:
        needs: dict[str, Extent] = {}
        lag = costs.middle(rules[stop - 1].shape).lag
        work, choice, misses = 0.0, (math.inf, 0, False), 0
        for start in reversed(range(stop)):
            rule = rules[start]
            if span.outlives(rule.result, stop):
                add_need(needs, rule.result, costs.middle(rule.shape).extent)
            if extent := propagate_need(rule, needs, grid.axes):
                work += rule.work * rule.share(extent, grid.axes, lag)
            if start in best:
                seconds = best[start][0] + work * costs.seconds_per_work
                if seconds >= choice[0] or misses == _PATIENCE:
                    break  # An earlier start would recompute still more.
                entry_seconds, waiting_seconds = costs.entry(needs)
                saved = costs.saved_seconds(range(start, stop), extent, waiting_seconds)
                choice = min(choice, (seconds + entry_seconds - saved, start, saved > 0))
                misses = 0 if choice[1] == start else misses + 1
        best[stop] = choice
    cuts = [len(rules)]
    while cuts[-1]:
        cuts.append(best[cuts[-1]][1])
    phases = [range(start, stop) for start, stop in pairwise(reversed(cuts))]
    overlapped = frozenset(phase for phase in phases if best[phase.stop][2])
    return ExchangeSchedule(best[len(rules)][0], grid, phases, overlapped)


def _may_exchange(before: TilingRule, rule: TilingRule) -> bool:
    """Exchanges go before an operator that reads a halo or adds channels, never in a fusion."""
    if not rule.windows or before.operator.kind == "Pad":
        return False
    (shape,) = rule.operands.values()
    return rule.shape[1] > shape[1] or any(window.kernel_size > 1 for window in rule.windows)


class _MiddleTile(NamedTuple):
    """The tile that stands for all in the estimates. Its extent is never empty."""

    extent: Extent
    lag: float  # How many times as long the slowest tile takes, since rows are indivisible.


class _PhaseCosts:
    """Estimates the times of phases, for the grid's middle tile."""

    def __init__(self, span: TiledSpan, grid: TileGrid, segment: Segment) -> None:
        self._span, self._grid, self._link = span, grid, segment.link
        self._may_overlap = segment.may_overlap
        mean_share = sum(segment.shares) / len(segment.shares)
        self._speeds = [segment.speed * share / mean_share for share in segment.shares]
        self.seconds_per_work = 1 / (self._speeds[grid.middle] * 1e9)
        self.middle = cache(self._middle)
        self._position_bytes = cache(self._bytes_at_a_position)

    def entry(self, needs: dict[str, Extent]) -> tuple[float, float]:
        """The time to start a phase that reads these extents, and how much of it is waiting."""
        work, sent_bytes, scattered_bytes = _PHASE_WORK, 0.0, 0.0
        for name, extent in needs.items():
            shape, position_bytes = self._span.tensors[name].shape, self._position_bytes(name)
            work += _PASSED_WORK_PER_BYTE * position_bytes * volume(extent)
            if name in self._span.producers:
                local = intersection(extent, self.middle(shape).extent)
                sent_bytes += position_bytes * (volume(extent) - volume(local))
            else:
                # All members' tiles leave over one link.
                scattered_bytes += position_bytes * volume(extent) * self._grid.tile_count
        seconds = (sent_bytes + scattered_bytes) / self._link.bytes_per_second
        if sent_bytes:
            work += _MESSAGE_WORK * self._grid.neighbour_count + _SENT_WORK_PER_BYTE * sent_bytes
            seconds += self._link.latency_seconds
        return seconds + work * self.seconds_per_work, seconds

    def saved_seconds(self, phase: range, extent: Extent | None, waiting_seconds: float) -> float:
        """The net time saved by computing, during the wait, the rows that need no halo."""
        is_long_wait = waiting_seconds > _PHASE_WORK * self.seconds_per_work
        if not (self._may_overlap and is_long_wait and extent):
            return 0.0
        if not (rules := self._span.head(phase)):
            return 0.0
        first, axes = rules[0], self._grid.axes
        ((name, shape),) = first.operands.items()
        if not (inner := first.interior(extent, self.middle(shape).extent, axes)):
            return 0.0
        early, *late = (first.work * first.share(b, axes) for b in (inner, *rim(inner, extent)))
        passed_bytes = sum(self._position_bytes(n) for n in (name, first.result)) * volume(extent)
        # The price: more and smaller calls, one more shard, and the tensors passed to it.
        work = early + sum(late) - first.work * first.share(extent, axes)
        work += _PHASE_WORK + _PASSED_WORK_PER_BYTE * passed_bytes
        hidden_seconds = min(waiting_seconds, early * self.seconds_per_work)
        return max(0.0, hidden_seconds - work * self.seconds_per_work)

    def _middle(self, shape: tuple[int, ...]) -> _MiddleTile:
        extents, tile = self._grid.extents(shape), self._grid.middle
        extent = tuple(r or range(max(r.stop - 1, 0), max(r.stop, 1)) for r in extents[tile])
        slowest = max(volume(b) / speed for b, speed in zip(extents, self._speeds, strict=True))
        return _MiddleTile(extent, slowest / (volume(extent) / self._speeds[tile]))

    def _bytes_at_a_position(self, name: str) -> float:
        tensor = self._span.tensors[name]
        return tensor.size_bytes / math.prod(tensor.shape[axis] for axis in self._grid.axes)
