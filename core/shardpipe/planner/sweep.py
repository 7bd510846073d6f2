"""Dynamic programming along the chain: the best way to reach each cut with each set of nodes.

The sweep does not know what holds a stage. It is offered moves, each of which adds one option
of the table to the nodes used so far.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np

from shardpipe.planner.chain import Floats, Indices
from shardpipe.planner.goal import Goal
from shardpipe.planner.table import Figures, Option, Table

Moves = Callable[[], Iterator[tuple[frozenset[int], Option]]]
"""Yields the nodes used before, and the option to add. Moves into a set precede those from it."""

_CUT_PENALTY_SECONDS = 1e6
"""Outweighs any time, where the fewest stages are wanted."""


class Leg(NamedTuple):
    first: int
    stop: int
    nodes: tuple[int, ...]
    packed: bool


class Path(NamedTuple):
    """A way through the whole chain."""

    legs: Callable[[], list[Leg]]
    """Traced on demand, since most paths are dropped unseen."""
    node_count: int
    forbidden_cuts: int
    seconds: float
    """The time between two requests, or their latency, whichever was swept for."""


def any_order(table: Table, nodes: Sequence[int], goal: Goal) -> Moves:
    """Every way to deal these nodes out to stages: about 3 ** len(nodes) moves."""
    sizes = range(1, goal.max_nodes + 1)
    groups = [frozenset(group) for size in sizes for group in combinations(nodes, size)]
    options = {g: _option(table, sorted(g)) for g in groups if goal.may_replicate or len(g) == 1}
    moves = [
        (used, option)
        for used in (frozenset[int](), *groups)
        for group, option in options.items()
        if used.isdisjoint(group) and len(used) + len(group) <= goal.max_nodes
    ]
    return lambda: iter(moves)


def in_order(table: Table, nodes: Sequence[int], goal: Goal) -> Moves:
    """Each stage takes the next few of these nodes: about len(nodes) ** 2 / 2 moves."""
    order = nodes[: goal.max_nodes]

    def moves() -> Iterator[tuple[frozenset[int], Option]]:
        for start, node in enumerate(order):
            used, option = frozenset(order[:start]), table.options[node]
            yield used, option
            for replica in order[start + 1 :] if goal.may_replicate else ():
                option = option.beside(table.options[replica])
                yield used, option

    return moves


def widest(table: Table, moves: Moves, goal: Goal) -> list[Path]:
    """For each set of nodes, the path whose slowest stage is fastest."""

    def period(option: Option) -> Figures:
        periods: Figures = np.reciprocal(np.maximum(option.rate, 0))
        return periods

    with np.errstate(divide="ignore"):
        return _Sweep(table, goal, period, np.maximum).run(moves)


def shortest(table: Table, moves: Moves, goal: Goal, min_rate: float) -> list[Path]:
    """For each set of nodes, the path of least latency whose stages all keep up `min_rate`."""

    def latency(option: Option) -> Figures:
        return np.where(option.rate >= min_rate, option.latency_seconds, np.float32(math.inf))

    return _Sweep(table, goal, latency, np.add).run(moves)


def _option(table: Table, nodes: Sequence[int]) -> Option:
    return reduce(Option.beside, (table.options[node] for node in nodes))


class _State(NamedTuple):
    used: frozenset[int]
    replicated: bool
    """Tracked only where replicas are demanded."""


class _Best(NamedTuple):
    """For each cut, the best way to it in one state."""

    seconds: Floats
    penalty: Floats
    move: Indices


class _Sweep:
    def __init__(
        self, table: Table, goal: Goal, cost: Callable[[Option], Figures], join: np.ufunc
    ) -> None:
        self._table, self._goal, self._cost, self._join = table, goal, cost, join
        self._end = len(table.cuts) - 1
        self._barred = np.zeros(len(table.firsts))
        if "pipeline" in goal.splits:
            self._barred[table.stops - table.firsts == self._end] = math.inf
        self._start = _State(frozenset(), False)
        self._best = {self._start: self._unreached()}
        self._best[self._start].seconds[0] = 0
        self._taken: list[tuple[_State, tuple[int, ...]]] = []

    def run(self, moves: Moves) -> list[Path]:
        demanded = "replicate" in self._goal.splits
        for used, option in moves():
            for before in (_State(used, False), _State(used, True)):
                if before in self._best:
                    replicated = before.replicated or (demanded and len(option.nodes) > 1)
                    self._relax(before, option, _State(used.union(option.nodes), replicated))
        return [
            Path(
                partial(self._trace, state),
                len(state.used),
                round(best.penalty[-1] / _CUT_PENALTY_SECONDS),
                float(best.seconds[-1]),
            )
            for state, best in self._best.items()
            if state.replicated == demanded and best.seconds[-1] < math.inf
        ]

    def _unreached(self) -> _Best:
        size = self._end + 1
        return _Best(np.full(size, math.inf), np.zeros(size), np.zeros(size, np.intp))

    def _scores(self, before: _State, costs: Figures, runs: slice) -> Floats:
        best, firsts = self._best[before], self._table.firsts[runs]
        cheaper = np.minimum(costs[0, runs], costs[1, runs])
        scores: Floats = self._join(best.seconds[firsts], cheaper)
        if self._goal.avoids_cuts:
            scores += best.penalty[firsts] + _CUT_PENALTY_SECONDS
        elif "pipeline" in self._goal.splits:
            scores += self._barred[runs]
        return scores

    def _relax(self, before: _State, option: Option, after: _State) -> None:
        scores = self._scores(before, self._cost(option), slice(None))
        reached = np.minimum.reduceat(scores, self._table.run_offsets[:-1])
        best = self._best.get(after) or self._unreached()
        better = (reached < best.seconds[1:] + best.penalty[1:]).nonzero()[0]
        if len(better):
            reached, cuts = reached[better], better + 1
            if self._goal.avoids_cuts:
                best.penalty[cuts] = reached // _CUT_PENALTY_SECONDS * _CUT_PENALTY_SECONDS
            best.seconds[cuts] = reached - best.penalty[cuts]
            best.move[cuts] = len(self._taken)
            self._taken.append((before, option.nodes))
            self._best[after] = best

    def _trace(self, end: _State) -> list[Leg]:
        table, state, stop = self._table, end, self._end
        legs: list[Leg] = []
        while state != self._start:
            state, nodes = self._taken[self._best[state].move[stop]]
            runs = slice(table.run_offsets[stop - 1], table.run_offsets[stop])
            with np.errstate(divide="ignore"):
                costs = self._cost(_option(table, nodes))
            run = runs.start + int(self._scores(state, costs, runs).argmin())
            first = int(table.firsts[run])
            packed = bool(costs[1, run] <= costs[0, run])
            legs.append(Leg(int(table.cuts[first]), int(table.cuts[stop]), nodes, packed))
            stop = first
        return legs[::-1]
