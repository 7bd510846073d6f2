"""Dynamic programming along the chain: the best way to reach each cut with each set of nodes.

The sweep does not know what holds a stage. It is offered moves, each of which adds one option
of the table to the nodes used so far.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from shardpipe.planner.cost.objective import Objective
from shardpipe.planner.model.layer_chain import Floats, Indices
from shardpipe.planner.search.pipeline.stage_cost_table import Figures, Option, Table

_CUT_PENALTY_SECONDS = 1e6
"""Outweighs any time, where the fewest stages are wanted."""


class Batch(NamedTuple):
    """Moves from one set of nodes to several others. Sets go by number, the empty one by 0."""

    before: int
    afters: Indices
    width: int
    options: Option
    rows: Indices | slice
    """Which of the stacked options leads to each."""


class Moves(NamedTuple):
    sets: Sequence[tuple[int, ...]]
    batches: Callable[[], Iterator[Batch]]
    """Moves into a set precede those from it."""


class Leg(NamedTuple):
    first: int
    stop: int
    nodes: tuple[int, ...]
    packed: bool = False
    width: int = 1
    """The nodes of one replica."""


class Path(NamedTuple):
    """A way through the whole chain."""

    legs: Callable[[], list[Leg]]
    """Traced on demand, since most paths are dropped unseen."""
    node_count: int
    forbidden_cuts: int
    seconds: float
    """The time between two requests, or their latency, whichever was swept for."""


def any_order(table: Table, nodes: Sequence[int], goal: Objective) -> Moves:
    """Every way to deal these nodes out to stages: about 3 ** len(nodes) moves."""
    sets: list[tuple[int, ...]] = [()]
    for node in nodes:
        sets += [(*others, node) for others in sets]
    sizes = np.array([len(members) for members in sets])
    added = np.flatnonzero((sizes > 0) & (sizes <= (goal.max_nodes if goal.may_replicate else 1)))
    singles = [table.option((node,)) for node in nodes]
    by_set = {1 << bit: option for bit, option in enumerate(singles)}
    for number in added.tolist():
        if (lowest := number & -number) != number:
            by_set[number] = by_set[number - lowest].beside(by_set[lowest])
    options = _stacked([by_set[number] for number in added.tolist()])
    batches = []
    for used in np.flatnonzero(sizes < goal.max_nodes).tolist():
        rows = np.flatnonzero((added & used == 0) & (sizes[added] + sizes[used] <= goal.max_nodes))
        batches.append(Batch(used, added[rows] | used, 1, options, rows))
    return Moves(sets, lambda: iter(batches))


def in_order(table: Table, nodes: Sequence[int], goal: Objective) -> Moves:
    """Each stage takes the next few of these nodes: about len(nodes) ** 2 / 2 moves."""
    order = tuple(nodes[: goal.max_nodes])
    windows = {
        width: _stacked([table.option(order[s : s + width]) for s in range(len(order) - width + 1)])
        for width in table.widths
    }

    def batches() -> Iterator[Batch]:
        for start in range(len(order)):
            for width, (rates, latencies) in windows.items():
                taken = slice(start, None if goal.may_replicate else start + 1, width)
                if count := len(rates[taken]):
                    options = Option(rates[taken].copy(), latencies[taken].copy())
                    for row in range(1, count):  # Several times faster than ufunc.accumulate.
                        options.rate[row] += options.rate[row - 1]
                        slowest = options.latency_seconds
                        np.maximum(slowest[row], slowest[row - 1], out=slowest[row])
                    afters = start + width * np.arange(1, count + 1)
                    yield Batch(start, afters, width, options, slice(None))

    return Moves([order[:count] for count in range(len(order) + 1)], batches)


def widest(table: Table, moves: Moves, goal: Objective) -> list[Path]:
    """For each set of nodes, the path whose slowest stage is fastest."""

    def period(option: Option) -> Figures:
        with np.errstate(divide="ignore"):
            periods: Figures = np.reciprocal(np.maximum(option.rate, 0))
        return periods

    return _Sweep(table, moves, goal, period, np.maximum).run()


def shortest(table: Table, moves: Moves, goal: Objective, min_rate: float) -> list[Path]:
    """For each set of nodes, the path of least latency whose stages all keep up `min_rate`."""

    def latency(option: Option) -> Figures:
        return np.where(option.rate >= min_rate, option.latency_seconds, np.float32(math.inf))

    return _Sweep(table, moves, goal, latency, np.add).run()


def _stacked(options: Sequence[Option]) -> Option:
    return Option(*map(np.stack, zip(*options, strict=True)))


class _Sweep:
    """A state is a set of nodes, and whether a stage is replicated yet, where that is demanded."""

    def __init__(
        self,
        table: Table,
        moves: Moves,
        goal: Objective,
        cost: Callable[[Option], Figures],
        join: np.ufunc,
    ) -> None:
        self._table, self._moves, self._goal, self._cost, self._join = (
            table,
            moves,
            goal,
            cost,
            join,
        )
        self._end = len(table.cuts) - 1
        self._sizes = np.array([len(members) for members in moves.sets])
        self._barred = np.where(table.stops - table.firsts == self._end, math.inf, 0)
        self._demands_replicas = "replicate" in goal.splits
        shape = (len(moves.sets) * (1 + self._demands_replicas), self._end + 1)
        # By state and cut: the best score, the state that it came from, and the replicas' width.
        self._scores = np.full(shape, math.inf, float if goal.avoids_cuts else np.float32)
        self._origins, self._widths = np.zeros(shape, np.intp), np.zeros(shape, np.intp)
        self._scores[0, 0] = 0

    def run(self) -> list[Path]:
        count, options, cheaper = len(self._sizes), None, np.empty(0, np.float32)
        for batch in self._moves.batches():
            for state in range(batch.before, len(self._scores), count):
                if self._scores[state, :-1].min() == math.inf:
                    continue
                if batch.options is not options:
                    options, costs = batch.options, self._cost(batch.options)
                    cheaper = np.minimum(costs[:, 0], costs[:, 1])
                self._relax(state, batch, cheaper[batch.rows])
        offset = count * self._demands_replicas
        penalties, seconds = self._apart(self._scores[offset:, -1])
        return [
            Path(
                partial(self._trace, offset + number),
                len(self._moves.sets[number]),
                round(penalties[number] / _CUT_PENALTY_SECONDS),
                float(seconds[number]),
            )
            for number in np.flatnonzero(seconds < math.inf).tolist()
        ]

    def _apart(self, scores: Floats) -> tuple[Floats, Floats]:
        if not self._goal.avoids_cuts:
            return np.zeros(len(scores)), scores
        penalties = np.nan_to_num(scores, posinf=0) // _CUT_PENALTY_SECONDS * _CUT_PENALTY_SECONDS
        return penalties, scores - penalties

    def _extended(self, state: int, costs: Figures, runs: slice) -> Floats:
        """The scores at the ends of these runs, if they follow the best way to their starts."""
        penalties, seconds = self._apart(self._scores[state])
        firsts = self._table.firsts[runs]
        scores: Floats = self._join(seconds[firsts], costs[..., runs])
        if self._goal.avoids_cuts:
            scores += penalties[firsts] + _CUT_PENALTY_SECONDS
        elif "pipeline" in self._goal.splits:
            scores += self._barred[runs]
        return scores

    def _relax(self, state: int, batch: Batch, costs: Figures) -> None:
        scores = self._extended(state, costs, slice(None))
        reached = np.minimum.reduceat(scores, self._table.run_offsets[:-1], axis=1)
        afters = batch.afters
        if self._demands_replicas:
            replicates = self._sizes[afters] - self._sizes[batch.before] > batch.width
            afters = afters + len(self._sizes) * (replicates | (state != batch.before))
        rows, cuts = np.nonzero(reached < self._scores[afters, 1:])
        better = afters[rows], cuts + 1
        self._scores[better] = reached[rows, cuts]
        self._origins[better], self._widths[better] = state, batch.width

    def _trace(self, state: int) -> list[Leg]:
        table, sets, stop = self._table, self._moves.sets, self._end
        legs: list[Leg] = []
        while stop:
            before, width = int(self._origins[state, stop]), int(self._widths[state, stop])
            nodes = tuple(n for n in sets[state % len(sets)] if n not in sets[before % len(sets)])
            runs = slice(table.run_offsets[stop - 1], table.run_offsets[stop])
            costs = self._cost(table.replicated(nodes, width))
            run = runs.start + int(self._extended(before, costs.min(axis=0), runs).argmin())
            first = int(table.firsts[run])
            packed = width == 1 and bool(costs[1, run] <= costs[0, run])
            legs.append(Leg(int(table.cuts[first]), int(table.cuts[stop]), nodes, packed, width))
            state, stop = before, first
        return legs[::-1]
