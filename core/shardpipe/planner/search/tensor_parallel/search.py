"""The search among layouts with groups.

Rewriting a graph is slow, so the search first lists skeletons, which fix only the stages and their
nodes, and scores proposals for them roughly. It rewrites and evaluates the most promising ones
within a budget of effort, and spends the rest of the budget on a local search.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from shardpipe.memory_model import CODE_BYTES, SESSION_BYTES
from shardpipe.planner.constants import COPIED_REQUESTS, handling_seconds
from shardpipe.planner.cost.estimate import Estimate
from shardpipe.planner.cost.problem import EvaluatedLayouts, Problem
from shardpipe.planner.model.layer_chain import Floats
from shardpipe.planner.model.layout import Layout, Placement, has_groups, used_nodes
from shardpipe.planner.search.pipeline import seeds
from shardpipe.planner.search.pipeline.partition_dp import Partition, PartitionDP, StageChoice
from shardpipe.planner.search.pipeline.stage_cost_table import StageCosts, StageCostTable
from shardpipe.planner.search.tensor_parallel.group_fitting import GroupFitter, Proposal
from shardpipe.planner.search.tensor_parallel.moves import as_one_group, group_moves

EFFORT = 3000
"""The budget for rewrites once the search has a layout. See `GroupFitter.effort`."""

_ROUGH_MARGIN = 1.2
"""The factor by which a layout may turn out better than its rough score."""
_MAX_FAILED_FITS = 2
"""After this many rewrites that did not fit, the budget applies even if no group was evaluated."""
_LONG_CHAIN, _LONG_CHAIN_MARGIN = 200, 0.9
"""With more layers, a rewrite takes about a second, so its rough score must show a clear gain."""
_SHORT_CHAIN, _START_MARGIN = 8, 1.05
"""With more layers, the local search starts only from layouts within this factor of the best."""
_REPEAT_PENALTY = 1.05
"""Applied for each evaluation of a skeleton, so that almost equally good ones are tried too."""
_CUT_COUNT = 24  # The candidate cuts for pipelines that contain groups.

_Skeleton = tuple[StageChoice, ...]
_Stages = list[Proposal | Placement]
"""A layout before rewriting: proposals for its groups, and placements for its other stages."""


class _RoughScore(NamedTuple):
    """An approximation of `Objective.rank` that needs no rewrite."""

    excess_latency_seconds: float
    idle_penalty: int  # Minus the node count if splits are forced, otherwise 0.
    seconds: float


class GroupCostTable(StageCostTable):
    """Adds rough costs for groups. Row 0 has the splits with least memory, row 1 least time."""

    def __init__(
        self, fitter: GroupFitter, cuts: Iterable[int], best: Estimate | None, widths: Sequence[int]
    ) -> None:
        super().__init__(fitter.problem, cuts, best, max_bytes=math.inf)
        chain, speed = fitter.problem.chain, fitter.problem.chain.speed
        self.widths = (1, *widths)
        self._input_bytes = chain.crossing_bytes[self.cuts[self.starts]]
        self._output_bytes = chain.crossing_bytes[self.cuts[self.stops]]
        moved_bytes = self._input_bytes + self._output_bytes
        handling = handling_seconds(2, 0, speed) + handling_seconds(0, 1, speed) * moved_bytes
        fixed_bytes = CODE_BYTES + SESSION_BYTES + (1 + COPIED_REQUESTS) * moved_bytes
        self._by_width: dict[int, tuple[Floats, Floats, Floats]] = {}  # Work, link time and memory.
        for width in widths:
            group = fitter.profile([tuple(self.cluster.by_speed[:width])])
            assignments = fitter.assignments(0, len(chain), group)
            rows = (
                min(assignments, key=lambda a: (a.weight_bytes + a.exchange_bytes).sum()),
                min(assignments, key=lambda a: (a.cpu_seconds + a.link_seconds).sum()),
            )
            cpu_seconds = self._by_span([row.cpu_seconds for row in rows]) + handling
            self._by_width[width] = (
                cpu_seconds * sum(group.speeds) * speed,
                self._by_span([row.link_seconds for row in rows]),
                self._by_span([r.weight_bytes + r.exchange_bytes for r in rows]) + fixed_bytes,
            )

    def replica(self, members: tuple[int, ...]) -> StageCosts:
        if len(members) == 1:
            return super().replica(members)
        work, exchange_seconds, memory_bytes = self._by_width[len(members)]
        compute = work / sum(self.cluster.speeds[node] for node in members)
        bandwidth = min(self.cluster.port(node).bytes_per_second for node in members)
        link = exchange_seconds + np.maximum(self._input_bytes, self._output_bytes) / bandwidth
        fits = memory_bytes <= min(self.cluster.free_bytes[node] for node in members)
        rate = np.where(fits, 1 / np.maximum(compute, link), -np.inf)
        latency = compute + exchange_seconds + self._input_bytes / bandwidth
        return StageCosts(rate.astype("f4"), latency.astype("f4"))

    def _by_span(self, by_layer: list[Floats]) -> Floats:
        totals = np.pad(np.cumsum(by_layer, axis=1), ((0, 0), (1, 0)))[:, self.cuts]
        return np.asarray(totals[:, self.stops] - totals[:, self.starts])


class GroupSearch:
    def __init__(self, problem: Problem, effort: int) -> None:
        self._problem, self._chain = problem, problem.chain
        self._cluster, self._objective = problem.cluster, problem.objective
        self._fitter, self._effort, self._failed_fits = GroupFitter(problem), effort, 0
        self._found = EvaluatedLayouts(problem)

    def run(self, pipeline: Estimate | None) -> Estimate | None:
        """Return the best layout. `pipeline`, the best one without groups, remains a candidate."""
        objective = self._objective
        if pipeline:
            self._found[pipeline.layout] = pipeline
        skeletons = list(self._simple_skeletons())
        if objective.splits:
            self._evaluate_skeletons(skeletons)
            if not (best := self._found.best()) or objective.rank(best).violations.missing_splits:
                self._evaluate_skeletons(list(self._partitioned_skeletons()))
            return self._found.best()
        is_tight = self._fitter.options.weight_bytes.sum() > min(self._cluster.free_bytes)
        if objective.metric == "throughput" or is_tight:
            skeletons += self._partitioned_skeletons()
        self._evaluate_skeletons(skeletons)
        for start in self._local_search_starts() if len(self._chain) <= _LONG_CHAIN else ():
            if start not in self._found:
                # This start was converted, not evaluated. Try to beat the best in one move first.
                self._improve(start, self._found.best())
            self._improve(start, self._found.get(start))
        return self._found.best()

    def _may_skip_orders(self) -> bool:
        """Return whether a long chain already meets maxLatency, where an order costs 4 DP runs."""
        best, bound_seconds = self._found.best(), self._objective.max_latency_seconds
        is_met = best is not None and best.latency_seconds <= bound_seconds < math.inf
        return is_met and len(self._chain) > _LONG_CHAIN

    def _simple_skeletons(self) -> Iterator[_Skeleton]:
        """Yield one grouped stage of each width, plus an ungrouped one if `pipeline` is forced."""
        objective, end = self._objective, len(self._chain)
        orders = self._cluster.by_speed, self._cluster.by_memory
        for order in dict.fromkeys(map(tuple, orders[: 1 if self._may_skip_orders() else 2])):
            nodes = order[: objective.max_nodes]
            if "pipeline" not in objective.splits:
                yield from ((stage,) for stage in self._group_stages(0, end, nodes))
                continue
            for cut in {1, end // 2, end - 1} - {0, end}:
                for count in {len(nodes) - 1, max(2, len(nodes) // 2)}:
                    rest = nodes[count:] if objective.may_replicate else nodes[count : count + 1]
                    for stage in self._group_stages(0, cut, nodes[:count]):
                        yield stage, StageChoice(cut, end, rest)
                    for stage in self._group_stages(cut, end, nodes[:count]):
                        yield StageChoice(0, cut, rest), stage

    def _group_stages(self, start: int, stop: int, nodes: Sequence[int]) -> Iterator[StageChoice]:
        splits, may_replicate = self._objective.splits, self._objective.may_replicate
        must_replicate = "replicate" in splits and "pipeline" not in splits
        for width in _group_widths(len(nodes), may_replicate):
            count = len(nodes) // width if may_replicate else 1
            if count > 1 or not must_replicate:
                yield StageChoice(start, stop, tuple(nodes[: width * count]), width=width)

    def _partitioned_skeletons(self) -> Iterator[_Skeleton]:
        """Yield pipelines that mix groups and single nodes, found by the partitioning DP."""
        objective, cuts = self._objective, seeds.coarse_cuts(self._chain, _CUT_COUNT)
        for layer in np.argsort(-self._fitter.options.weight_bytes)[:3].tolist():
            cuts += [layer, layer + 1]  # So that the largest layers can get a group of their own.
        widths = [w for w in _group_widths(objective.max_nodes, False) if w < objective.max_nodes]
        if not widths:
            return
        table = GroupCostTable(self._fitter, cuts, self._found.best(), widths)
        for order in seeds.node_orders(self._problem)[: 2 if self._may_skip_orders() else 4]:
            dp = PartitionDP(table, objective, order)
            by_period = [] if objective.metric == "latency" else dp.min_period()
            if not objective.ignores_latency:
                period = min((partition.seconds for partition in by_period), default=math.inf)
                for fraction in (0.9, 0.7, 0.4) if by_period else (0,):  # Of the best throughput.
                    yield from _best_skeletons(dp.min_latency(fraction / period), 1)
            yield from _best_skeletons(by_period, 2)

    def _evaluate_skeletons(self, skeletons: list[_Skeleton]) -> None:
        """Rewrite and evaluate the skeletons' proposals best first, until the effort is spent."""
        grouped = [s for s in dict.fromkeys(skeletons) if any(stage.width > 1 for stage in s)]
        queues = [queue for skeleton in grouped if (queue := self._ranked_proposals(skeleton))]
        margin = _ROUGH_MARGIN if len(self._chain) <= _LONG_CHAIN else _LONG_CHAIN_MARGIN
        evaluations = [0] * len(queues)

        def priority(index: int) -> tuple[float, ...]:
            score = queues[index][0][0]  # The score of this skeleton's best untried proposal.
            return *score[:2], score.seconds * _REPEAT_PENALTY ** evaluations[index]

        while waiting := [index for index, queue in enumerate(queues) if queue]:
            index = min(waiting, key=priority)
            score, stages = queues[index].pop(0)
            if best := self._found.best():
                violations, seconds, *_ = self._objective.rank(best)
                # Save 40% for the local search, but overspend while a constraint is unmet.
                limit = self._effort * (0.6 if violations.is_feasible else 3)
                has_group = any(map(has_groups, self._found))
                has_tried = has_group or self._failed_fits >= _MAX_FAILED_FITS
                if has_tried and self._fitter.effort > limit:
                    return
                is_hopeless = (violations.idle_penalty, seconds * margin) < score[1:]
                if violations.is_feasible and is_hopeless:
                    continue
            if layout := self._fit(stages):
                evaluations[index] += bool(self._found.add(layout))

    def _fit(self, stages: _Stages) -> Layout | None:
        layout, effort_before = [], self._fitter.effort
        for stage in stages:
            placement = self._fitter.fit(stage) if isinstance(stage, Proposal) else stage
            if not placement:
                self._failed_fits += self._fitter.effort > effort_before  # Only after a rewrite.
                return None
            layout.append(placement)
        return tuple(layout)

    def _ranked_proposals(self, skeleton: _Skeleton) -> list[tuple[_RoughScore, _Stages]]:
        """Return a skeleton's layouts, best first. The nth has each group's nth best proposal."""
        fitter, by_stage = self._fitter, list[Sequence[Proposal | Placement]]()
        for start, stop, nodes, _, width in skeleton:
            if width == 1:
                by_stage.append([self._problem.place(start, stop, nodes)])
                continue
            found = fitter.proposals(start, stop, fitter.form_groups(nodes, width))
            if len(skeleton) > 1:  # One stage's rewrite is wasted if the next stage does not fit.
                found = list(filter(fitter.may_fit, found))
            by_stage.append(sorted(found, key=lambda proposal: self._rough_score([proposal])))
        layouts = (
            [ranked[min(n, len(ranked) - 1)] for ranked in by_stage]
            for n in range(max(map(len, by_stage)) if all(by_stage) else 0)
        )
        return [(self._rough_score(stages), stages) for stages in layouts]

    def _rough_score(self, stages: _Stages) -> _RoughScore:
        objective, latency, period, node_count = self._objective, 0.0, 0.0, 0
        for stage in stages:
            if isinstance(stage, Proposal):
                latency += stage.latency_seconds
                period = max(period, stage.period_seconds / len(stage.replicas))
                node_count += sum(map(len, stage.replicas))
                continue
            costs = self._chain.span_costs(stage.start, stage.stop, stage.packed)
            work = costs.seconds(self._chain.tree.rates) * self._chain.speed
            speeds = [self._cluster.speeds[node] for node in stage.nodes] or [math.ulp(1)]
            latency, period = latency + work / min(speeds), max(period, work / sum(speeds))
            node_count += len(stage.nodes)
        excess_seconds = max(0.0, latency - objective.max_latency_seconds)
        seconds = latency if objective.metric == "latency" else period
        return _RoughScore(excess_seconds, -node_count if objective.splits else 0, seconds)

    def _local_search_starts(self) -> Iterator[Layout]:
        """Yield the best layouts, and poor ones too for a short chain, which moves transform."""
        rank, best = self._objective.rank, self._found.best()
        for found in sorted(self._found.values(), key=rank):
            is_far = best and rank(found).seconds > _START_MARGIN * rank(best).seconds
            if is_far and len(self._chain) > _SHORT_CHAIN:
                continue
            if has_groups(found.layout):
                yield found.layout
            elif len(used_nodes(found.layout)) == len(found.layout):  # One node per stage.
                yield as_one_group(found.layout, self._chain)

    def _improve(self, layout: Layout, best: Estimate | None) -> None:
        """Repeatedly take the first move that beats `best`, until none does or effort runs out."""
        rank, moves = self._objective.rank, group_moves(layout, self._fitter)
        while self._fitter.effort < self._effort and (changed := next(moves, None)):
            if (found := self._found.add(changed)) and (best is None or rank(found) < rank(best)):
                best, moves = found, group_moves(changed, self._fitter)


def _best_skeletons(partitions: list[Partition], count: int) -> list[_Skeleton]:
    return [tuple(p.stages()) for p in sorted(partitions, key=lambda p: p.seconds)[:count]]


def _group_widths(node_count: int, may_replicate: bool) -> list[int]:
    """Return the group sizes to try: all for few nodes, else common ones and near divisors."""
    if node_count <= 8:
        return list(range(2, node_count + 1))
    divisors = {node_count // n for n in (1, 2, 3, 4)} if may_replicate else {node_count}
    return sorted(w for w in divisors | {2, 3, 4, 6, 8, 16, 32} if 1 < w <= min(node_count, 32))
