"""Choosing where members exchange borders, and where they recompute them instead."""

import math
from functools import cache
from itertools import pairwise
from typing import NamedTuple

from shardpipe.splits.spatial.grid import Grid
from shardpipe.splits.spatial.rows import Box, overlap, volume
from shardpipe.splits.spatial.run import Run, need, step_back
from shardpipe.splits.split import Segment
from shardpipe.splits.work import COPY_WORK_PER_BYTE

_PHASE_WORK = 2e7
"""A worker's turn from one piece to the next."""
_MESSAGE_WORK = 1e7
_SENT_WORK_PER_BYTE = 240.0
"""To encrypt a byte and to decrypt one."""
_PASSED_WORK_PER_BYTE = 3 * COPY_WORK_PER_BYTE
"""Between two phases a tensor leaves the runtime's layout, is joined to its borders and returns."""


class Schedule(NamedTuple):
    seconds: float
    grid: Grid
    phases: list[range]
    """Positions in the run's rules."""


def schedule(run: Run, grid: Grid, segment: Segment) -> Schedule:
    """The quickest phases for one grid: a shortest path over the places for an exchange."""
    rules, prices = run.rules, _Prices(run, grid, segment)
    # Elsewhere an exchange would only part operators that the runtime fuses.
    places = [0] + [
        at
        for at, (before, rule) in enumerate(pairwise(rules), 1)
        if rule.windows and before.operator.kind != "Pad"
    ]
    best = {0: (0.0, 0)}
    for stop in [*places[1:], len(rules)]:
        needs: dict[str, Box] = {}
        work, choice = 0.0, (math.inf, 0)
        for start in reversed(range(stop)):
            rule = rules[start]
            if run.outlives(rule.result, stop):
                need(needs, rule.result, prices.owned(rule.result))
            if box := step_back(rule, needs, grid.axes):
                work += rule.work * rule.share(box, grid.axes)
            if start in best:
                seconds = best[start][0] + work * prices.seconds_per_work
                if seconds >= choice[0]:
                    break  # An earlier start would recompute still more.
                choice = min(choice, (seconds + prices.entry_seconds(needs), start))
        best[stop] = choice
    borders = [len(rules)]
    while borders[-1]:
        borders.append(best[borders[-1]][1])
    phases = [range(start, stop) for start, stop in pairwise(reversed(borders))]
    return Schedule(best[len(rules)][0], grid, phases)


class _Prices:
    """For the grid's pacemaker."""

    def __init__(self, run: Run, grid: Grid, segment: Segment) -> None:
        self._run, self._grid, self._link = run, grid, segment.link
        self._member_count = len(segment.members)
        mean_share = sum(segment.shares) / len(segment.shares)
        speed = segment.speed * grid.pacemaker_share(segment.shares) / mean_share
        self.seconds_per_work = 1 / (speed * 1e9)
        self._pacemaker = cache(grid.pacemaker)

    def owned(self, name: str) -> Box:
        return self._pacemaker(self._run.tensors[name].shape)

    def entry_seconds(self, needs: dict[str, Box]) -> float:
        """To start a phase that reads these boxes."""
        work, sent_bytes, scattered_bytes = _PHASE_WORK, 0.0, 0.0
        for name, box in needs.items():
            tensor = self._run.tensors[name]
            cell_bytes = tensor.size_bytes / math.prod(tensor.shape[a] for a in self._grid.axes)
            work += _PASSED_WORK_PER_BYTE * cell_bytes * volume(box)
            if name in self._run.makers:
                sent_bytes += cell_bytes * (volume(box) - volume(overlap(box, self.owned(name))))
            else:
                # All members' boxes leave over one link.
                scattered_bytes += cell_bytes * volume(box) * self._member_count
        seconds = (sent_bytes + scattered_bytes) / self._link.bytes_per_second
        if sent_bytes:
            work += _MESSAGE_WORK * self._grid.neighbour_count + _SENT_WORK_PER_BYTE * sent_bytes
            seconds += self._link.latency_seconds
        return seconds + work * self.seconds_per_work
