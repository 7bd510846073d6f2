"""Partitioning the chain into stages by dynamic programming (DP).

For each set of used nodes and each cut, the DP keeps the best way to run the layers before that
cut. A transition adds one stage on further nodes. The DP reads a stage's costs from a
`StageCostTable`, and does not know whether its replicas are single nodes or groups.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from shardpipe.planner.cost.objective import Objective
from shardpipe.planner.model.layer_chain import Floats, Indices
from shardpipe.planner.search.pipeline.stage_cost_table import Floats32, StageCosts, StageCostTable

_CUT_PENALTY_SECONDS = 1e6
"""Added for each stage if the objective avoids cuts. It outweighs any real time."""


class StageChoice(NamedTuple):
    """One stage of a partition: the layers start..stop-1, on replicas of `width` nodes each."""

    start: int
    stop: int
    nodes: tuple[int, ...]
    packed: bool = False
    width: int = 1


class Partition(NamedTuple):
    """The DP's best division of the whole chain for one set of nodes."""

    stages: Callable[[], list[StageChoice]]
    """Traced back on demand, because most partitions are discarded on their score alone."""
    node_count: int
    forbidden_cuts: int  # Its stage count if the objective avoids cuts, otherwise 0.
    seconds: float  # The period or the latency, whichever was minimised.


class _Transitions(NamedTuple):
    """A batch of transitions from one node set to others. Sets are numbered, the empty one 0."""

    origin: int
    targets: Indices
    width: int
    costs: StageCosts  # The costs of several stages, stacked along a new first axis.
    rows: Indices | slice  # The row of `costs` that leads to each target.


_Batches = Callable[[], Iterator[_Transitions]]
"""Yields all transitions, those into a set before those out of it."""


class PartitionDP:
    def __init__(
        self, table: StageCostTable, objective: Objective, order: Sequence[int] | None
    ) -> None:
        """Stages take consecutive nodes of `order`, or any subset of the nodes if it is None."""
        self.table, self.objective = table, objective
        self.node_sets, self.batches = self._subsets() if order is None else self._prefixes(order)

    def min_period(self) -> list[Partition]:
        """Return, for each node set, the partition whose slowest stage is fastest."""

        def period(costs: StageCosts) -> Floats32:
            with np.errstate(divide="ignore"):
                return np.asarray(np.reciprocal(np.maximum(costs.rate, 0)))

        return _Solver(self, period, np.maximum).run()

    def min_latency(self, min_rate: float) -> list[Partition]:
        """Return, for each node set, the lowest-latency partition that sustains `min_rate`."""

        def latency(costs: StageCosts) -> Floats32:
            return np.where(costs.rate >= min_rate, costs.latency_seconds, np.float32(math.inf))

        return _Solver(self, latency, np.add).run()

    def _subsets(self) -> tuple[list[tuple[int, ...]], _Batches]:
        """Number the node sets by bit mask. There are about 3 ** n transitions for n nodes."""
        nodes, max_nodes = range(len(self.table.cluster)), self.objective.max_nodes
        sets: list[tuple[int, ...]] = [()]
        for node in nodes:
            sets += [(*others, node) for others in sets]
        sizes = np.array([len(members) for members in sets])
        max_replicas = max_nodes if self.objective.may_replicate else 1
        added = np.flatnonzero((sizes > 0) & (sizes <= max_replicas))  # The sets for one stage.
        by_mask = {1 << node: self.table.replica((node,)) for node in nodes}
        for mask in added.tolist():
            if (lowest := mask & -mask) != mask:  # Add the lowest node to the set without it.
                by_mask[mask] = by_mask[mask - lowest].with_replicas(by_mask[lowest])
        costs = _stacked([by_mask[mask] for mask in added.tolist()])
        batches = []
        for used in np.flatnonzero(sizes < max_nodes).tolist():
            rows = np.flatnonzero((added & used == 0) & (sizes[added] + sizes[used] <= max_nodes))
            batches.append(_Transitions(used, added[rows] | used, 1, costs, rows))
        return sets, lambda: iter(batches)

    def _prefixes(self, nodes: Sequence[int]) -> tuple[list[tuple[int, ...]], _Batches]:
        """Number the node sets by length. There are about n ** 2 / 2 transitions for n nodes."""
        order, replica = tuple(nodes[: self.objective.max_nodes]), self.table.replica
        by_width = {
            width: _stacked([replica(order[s : s + width]) for s in range(len(order) - width + 1)])
            for width in self.table.widths
        }

        def batches() -> Iterator[_Transitions]:
            for start in range(len(order)):
                for width, (rates, latencies) in by_width.items():
                    taken = slice(start, None if self.objective.may_replicate else start + 1, width)
                    if count := len(rates[taken]):
                        rate, latency = rates[taken].copy(), latencies[taken].copy()
                        for row in range(1, count):  # Several times faster than ufunc.accumulate.
                            rate[row] += rate[row - 1]
                            np.maximum(latency[row], latency[row - 1], out=latency[row])
                        targets = start + width * np.arange(1, count + 1)
                        costs = StageCosts(rate, latency)
                        yield _Transitions(start, targets, width, costs, slice(None))

        return [order[:count] for count in range(len(order) + 1)], batches


def _stacked(costs: Sequence[StageCosts]) -> StageCosts:
    return StageCosts(*map(np.stack, zip(*costs, strict=True)))


class _Solver:
    """One run of the DP, which minimises each stage's `cost` as accumulated by `combine`.

    A state is a node set. If `replicate` is forced, the states are doubled, and the second half
    means that some stage already has several replicas.
    """

    def __init__(
        self, dp: PartitionDP, cost: Callable[[StageCosts], Floats32], combine: np.ufunc
    ) -> None:
        self._table, self._objective, self._sets = dp.table, dp.objective, dp.node_sets
        self._batches, self._cost, self._combine = dp.batches, cost, combine
        self._last_cut = len(dp.table.cuts) - 1
        self._sizes = np.array([len(members) for members in dp.node_sets])
        is_whole_chain = dp.table.stops - dp.table.starts == self._last_cut
        self._uncut_penalty = np.where(is_whole_chain, math.inf, 0)  # If `pipeline` is forced.
        self._must_replicate = "replicate" in dp.objective.splits
        shape = (len(dp.node_sets) * (1 + self._must_replicate), self._last_cut + 1)
        # By state and cut: the best score, the state that it came from, and the last stage's width.
        self._scores = np.full(shape, math.inf, float if dp.objective.avoids_cuts else np.float32)
        self._origins, self._widths = np.zeros(shape, np.intp), np.zeros(shape, np.intp)
        self._scores[0, 0] = 0

    def run(self) -> list[Partition]:
        count, cached_for, cheaper = len(self._sets), None, np.empty(0, np.float32)
        for batch in self._batches():
            for state in range(batch.origin, len(self._scores), count):
                if self._scores[state, :-1].min() == math.inf:  # Unreached, or has no layer left.
                    continue
                if batch.costs is not cached_for:
                    cached_for, costs = batch.costs, self._cost(batch.costs)
                    cheaper = np.minimum(costs[:, 0], costs[:, 1])  # Mapped or prepacked.
                self._relax(state, batch, cheaper[batch.rows])
        offset = count * self._must_replicate  # Then only the second half of the states counts.
        penalties, seconds = self._unpack_scores(self._scores[offset:, -1])
        return [
            Partition(
                partial(self._trace_back, offset + number),
                len(self._sets[number]),
                round(penalties[number] / _CUT_PENALTY_SECONDS),
                float(seconds[number]),
            )
            for number in np.flatnonzero(seconds < math.inf).tolist()
        ]

    def _unpack_scores(self, scores: Floats) -> tuple[Floats, Floats]:
        """Separate scores into their cut penalties and their seconds."""
        if not self._objective.avoids_cuts:
            return np.zeros(len(scores)), scores
        penalties = np.nan_to_num(scores, posinf=0) // _CUT_PENALTY_SECONDS * _CUT_PENALTY_SECONDS
        return penalties, scores - penalties

    def _extend(self, state: int, costs: Floats32, spans: slice) -> Floats:
        """Return the scores after appending each span to the best partition up to its start."""
        penalties, seconds = self._unpack_scores(self._scores[state])
        starts = self._table.starts[spans]
        scores: Floats = self._combine(seconds[starts], costs[..., spans])
        if self._objective.avoids_cuts:
            scores += penalties[starts] + _CUT_PENALTY_SECONDS
        elif "pipeline" in self._objective.splits:
            scores += self._uncut_penalty[spans]
        return scores

    def _relax(self, state: int, batch: _Transitions, costs: Floats32) -> None:
        """Record, for each target and cut, the best stage from `state` if it lowers the score."""
        scores = self._extend(state, costs, slice(None))
        best = np.minimum.reduceat(scores, self._table.span_offsets[:-1], axis=1)
        targets = batch.targets
        if self._must_replicate:
            replicates = self._sizes[targets] - self._sizes[batch.origin] > batch.width
            targets = targets + len(self._sets) * (replicates | (state != batch.origin))
        rows, cuts = np.nonzero(best < self._scores[targets, 1:])
        improved = targets[rows], cuts + 1
        self._scores[improved] = best[rows, cuts]
        self._origins[improved], self._widths[improved] = state, batch.width

    def _trace_back(self, state: int) -> list[StageChoice]:
        table, sets, stop, stages = self._table, self._sets, self._last_cut, []
        while stop:
            origin, width = int(self._origins[state, stop]), int(self._widths[state, stop])
            nodes = tuple(n for n in sets[state % len(sets)] if n not in sets[origin % len(sets)])
            spans = slice(table.span_offsets[stop - 1], table.span_offsets[stop])
            costs = self._cost(table.replicas(nodes, width))
            span = spans.start + int(self._extend(origin, costs.min(axis=0), spans).argmin())
            start = int(table.starts[span])
            packed = width == 1 and bool(costs[1, span] <= costs[0, span])
            cuts = int(table.cuts[start]), int(table.cuts[stop])
            stages.append(StageChoice(*cuts, nodes, packed, width))
            state, stop = origin, start
        return stages[::-1]
