"""Choosing where members exchange borders, and where they recompute them instead."""

import math
from functools import cache
from itertools import pairwise
from typing import NamedTuple

from shardpipe.splits.flops import COPY_WORK_PER_BYTE
from shardpipe.splits.spatial.grid import Grid
from shardpipe.splits.spatial.halo_ranges import Box, overlap, volume
from shardpipe.splits.spatial.overlap import head, interior, rim
from shardpipe.splits.spatial.rules import Rule
from shardpipe.splits.spatial.run import Run, need, step_back
from shardpipe.splits.split import Segment

_PHASE_WORK = 6e7
"""A worker's turn from one piece to the next."""
_MESSAGE_WORK = 3e7
_SENT_WORK_PER_BYTE = 240.0
"""To encrypt a byte and to decrypt one."""
_PASSED_WORK_PER_BYTE = 3 * COPY_WORK_PER_BYTE
"""Between two phases a tensor leaves the runtime's layout, is joined to its borders and returns."""
_PATIENCE = 3
"""How many places in a row may fail to be a better start for a phase before the search ends."""


class Schedule(NamedTuple):
    seconds: float
    grid: Grid
    phases: list[range]
    """Positions in the run's rules."""
    overlapped: frozenset[range]
    """The phases that start before their borders have come."""


def schedule(run: Run, grid: Grid, segment: Segment) -> Schedule:
    """The quickest phases for one grid: a shortest path over the places for an exchange."""
    rules, prices = run.rules, _Prices(run, grid, segment)
    places = [0] + [at for at, pair in enumerate(pairwise(rules), 1) if _may_part(*pair)]
    best = {0: (0.0, 0, False)}
    for stop in [*places[1:], len(rules)]:
        needs: dict[str, Box] = {}
        lag = prices.middle(rules[stop - 1].shape).lag
        work, choice, misses = 0.0, (math.inf, 0, False), 0
        for start in reversed(range(stop)):
            rule = rules[start]
            if run.outlives(rule.result, stop):
                need(needs, rule.result, prices.middle(rule.shape).box)
            if box := step_back(rule, needs, grid.axes):
                work += rule.work * rule.share(box, grid.axes, lag)
            if start in best:
                seconds = best[start][0] + work * prices.seconds_per_work
                if seconds >= choice[0] or misses == _PATIENCE:
                    break  # An earlier start would recompute still more.
                entry_seconds, waiting_seconds = prices.entry(needs)
                saved = prices.saved_seconds(range(start, stop), box, waiting_seconds)
                choice = min(choice, (seconds + entry_seconds - saved, start, saved > 0))
                misses = 0 if choice[1] == start else misses + 1
        best[stop] = choice
    borders = [len(rules)]
    while borders[-1]:
        borders.append(best[borders[-1]][1])
    phases = [range(start, stop) for start, stop in pairwise(reversed(borders))]
    overlapped = frozenset(phase for phase in phases if best[phase.stop][2])
    return Schedule(best[len(rules)][0], grid, phases, overlapped)


def _may_part(before: Rule, rule: Rule) -> bool:
    """Before an operator that reads borders, or that widens a tensor. Never inside a fusion."""
    if not rule.windows or before.operator.kind == "Pad":
        return False
    (shape,) = rule.operands.values()
    return rule.shape[1] > shape[1] or any(window.span > 1 for window in rule.windows)


class _Cell(NamedTuple):
    box: Box
    """Never empty."""
    lag: float
    """How many times as long the slowest cell takes, since rows are whole."""


class _Prices:
    """For the grid's middle cell, which stands for all."""

    def __init__(self, run: Run, grid: Grid, segment: Segment) -> None:
        self._run, self._grid, self._link = run, grid, segment.link
        self._may_overlap = segment.may_overlap
        mean_share = sum(segment.shares) / len(segment.shares)
        self._speeds = [segment.speed * share / mean_share for share in segment.shares]
        self.seconds_per_work = 1 / (self._speeds[grid.middle] * 1e9)
        self.middle = cache(self._middle)
        self._position_bytes = cache(self._bytes_at_a_position)

    def entry(self, needs: dict[str, Box]) -> tuple[float, float]:
        """The time to start a phase that reads these boxes, and how much of that is waiting."""
        work, sent_bytes, scattered_bytes = _PHASE_WORK, 0.0, 0.0
        for name, box in needs.items():
            shape, position_bytes = self._run.tensors[name].shape, self._position_bytes(name)
            work += _PASSED_WORK_PER_BYTE * position_bytes * volume(box)
            if name in self._run.makers:
                sent_bytes += position_bytes * (
                    volume(box) - volume(overlap(box, self.middle(shape).box))
                )
            else:
                # All members' boxes leave over one link.
                scattered_bytes += position_bytes * volume(box) * self._grid.cell_count
        seconds = (sent_bytes + scattered_bytes) / self._link.bytes_per_second
        if sent_bytes:
            work += _MESSAGE_WORK * self._grid.neighbour_count + _SENT_WORK_PER_BYTE * sent_bytes
            seconds += self._link.latency_seconds
        return seconds + work * self.seconds_per_work, seconds

    def saved_seconds(self, phase: range, box: Box | None, waiting_seconds: float) -> float:
        """By computing the interior of the phase's head meanwhile, if that pays for its piece."""
        is_worth_a_look = waiting_seconds > _PHASE_WORK * self.seconds_per_work
        if not (self._may_overlap and is_worth_a_look and box):
            return 0.0
        if not (rules := head(self._run, phase)):
            return 0.0
        first, axes = rules[0], self._grid.axes
        ((name, shape),) = first.operands.items()
        if not (inner := interior(first, box, self.middle(shape).box, axes)):
            return 0.0
        early, *late = (first.work * first.share(b, axes) for b in (inner, *rim(inner, box)))
        passed_bytes = sum(self._position_bytes(n) for n in (name, first.result)) * volume(box)
        work = early + sum(late) - first.work * first.share(box, axes)
        work += _PHASE_WORK + _PASSED_WORK_PER_BYTE * passed_bytes
        hidden_seconds = min(waiting_seconds, early * self.seconds_per_work)
        return max(0.0, hidden_seconds - work * self.seconds_per_work)

    def _middle(self, shape: tuple[int, ...]) -> _Cell:
        boxes, cell = self._grid.boxes(shape), self._grid.middle
        box = tuple(rows or range(max(rows.stop - 1, 0), max(rows.stop, 1)) for rows in boxes[cell])
        slowest = max(volume(b) / speed for b, speed in zip(boxes, self._speeds, strict=True))
        return _Cell(box, slowest / (volume(box) / self._speeds[cell]))

    def _bytes_at_a_position(self, name: str) -> float:
        tensor = self._run.tensors[name]
        return tensor.size_bytes / math.prod(tensor.shape[axis] for axis in self._grid.axes)
