"""The search among layouts with groups: outline them roughly, judge the best, then improve it."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from shardpipe.planner.cost.estimate import Estimate, place
from shardpipe.planner.cost.objective import Objective
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.planner.model.layout import Layout, Placement, has_groups, used_nodes
from shardpipe.planner.model.shard_candidates import RewriteCache
from shardpipe.planner.search.pipeline import seeds
from shardpipe.planner.search.pipeline.local_search import LocalSearch
from shardpipe.planner.search.pipeline.partition_dp import Leg, in_order, shortest, widest
from shardpipe.planner.search.tensor_parallel.cost_table import GroupTable
from shardpipe.planner.search.tensor_parallel.group_fitting import GroupFitter, Proposal
from shardpipe.planner.search.tensor_parallel.moves import as_one_group, regrouped

EFFORT = 3000
"""What a search may spend on rewrites once it has a plan: see `GroupFitter.effort`."""

_ROUGHNESS = 1.2
"""How much better than its rough figures a layout may turn out."""
_MOST_MISSES = 2
"""Rewrites that turn out not to fit, after which the effort counts although none was judged."""
_LONG, _WORTH_A_LONG_REWRITE = 200, 0.9
"""With more layers than that, a rewrite takes about a second, and has to promise a gain."""
_WITHIN_REACH = 1.05
_SHORT = 8
_CUTS = 24

Outline = tuple[Leg, ...]


class _Promise(NamedTuple):
    """Rough figures, in the order of `Objective.rank`."""

    excess_latency_seconds: float
    unspread: int
    seconds: float


class GroupSearch:
    def __init__(
        self, workshop: RewriteCache, machines: ClusterIndex, goal: Objective, effort: int
    ) -> None:
        self._chain, self._machines, self._goal = workshop.chain, machines, goal
        self._staffing = GroupFitter(workshop, machines, goal)
        self._polisher = LocalSearch(workshop, machines, goal)
        self._effort = effort
        self._misses = 0
        self._found: dict[Layout, Estimate] = {}

    def run(self, plain: Estimate | None) -> Estimate | None:
        """`plain` is the best layout without groups, which stays a candidate."""
        goal = self._goal
        if plain:
            self._found[plain.layout] = plain
        signatures = list(self._simple_outlines())
        is_tight = self._staffing.ways.weight_bytes.sum() > min(self._machines.room_bytes)
        if goal.splits:
            self._judge(signatures)
            if not (leader := self._leader()) or goal.rank(leader).demands.missing_splits:
                self._judge(list(self._swept_outlines()))
            return self._leader()
        if goal.objective == "throughput" or is_tight:
            signatures += self._swept_outlines()
        self._judge(signatures)
        for start in self._starts() if len(self._chain) <= _LONG else ():
            if start not in self._found:
                # Not a layout as it stands. One change may make it the best, or only several.
                self._improve(start, self._leader())
            self._improve(start, self._found.get(start))
        return self._leader()

    def _leader(self) -> Estimate | None:
        return min(self._found.values(), key=self._goal.rank, default=None)

    def _is_hurried(self) -> bool:
        """A bound makes each order of nodes take four sweeps. Once it is met, fewer will do."""
        leader, bound_seconds = self._leader(), self._goal.max_latency_seconds
        is_met = leader is not None and leader.latency_seconds <= bound_seconds < math.inf
        return is_met and len(self._chain) > _LONG

    def _consider(self, layout: Layout) -> Estimate | None:
        if layout not in self._found and (judged := self._polisher.judge(layout)):
            self._found[layout] = judged
        return self._found.get(layout)

    def _simple_outlines(self) -> Iterator[Outline]:
        """One stage on groups of each width. If a cut is demanded, a plain stage at either end."""
        goal, end = self._goal, len(self._chain)
        cut = "pipeline" in goal.splits
        orders = self._machines.by_speed, self._machines.by_room
        for order in dict.fromkeys(map(tuple, orders[: 1 if self._is_hurried() else 2])):
            nodes = order[: goal.max_nodes]
            if not cut:
                yield from ((leg,) for leg in self._legs(0, end, nodes))
                continue
            for border in {1, end // 2, end - 1} - {0, end}:
                for count in {len(nodes) - 1, max(2, len(nodes) // 2)}:
                    rest = nodes[count:] if goal.may_replicate else nodes[count : count + 1]
                    for leg in self._legs(0, border, nodes[:count]):
                        yield leg, Leg(border, end, rest)
                    for leg in self._legs(border, end, nodes[:count]):
                        yield Leg(0, border, rest), leg

    def _legs(self, first: int, stop: int, nodes: Sequence[int]) -> Iterator[Leg]:
        for width in widths(len(nodes), self._goal.may_replicate):
            count = len(nodes) // width if self._goal.may_replicate else 1
            if (
                count > 1
                or not self._goal.splits >= {"replicate"}
                or "pipeline" in self._goal.splits
            ):
                yield Leg(first, stop, tuple(nodes[: width * count]), width=width)

    def _swept_outlines(self) -> Iterator[Outline]:
        """Pipelines of groups and plain stages, found by the sweep that finds plain ones."""
        chain, machines, goal = self._chain, self._machines, self._goal
        cuts = seeds.coarse_cuts(chain, _CUTS)
        for layer in np.argsort(-self._staffing.ways.weight_bytes)[:3].tolist():
            cuts += [layer, layer + 1]
        sizes = [width for width in widths(goal.max_nodes, False) if width < goal.max_nodes]
        if not sizes:
            return
        table = GroupTable(self._staffing, machines, cuts, self._leader(), sizes)
        nodes = range(len(machines))
        orders = seeds.node_orders(machines, nodes, goal.max_nodes)
        for order in orders[: 2 if self._is_hurried() else 4]:
            moves = in_order(table, order, goal)
            paths = [] if goal.objective == "latency" else widest(table, moves, goal)
            if goal.objective == "latency" or goal.max_latency_seconds < math.inf:
                period = min((path.seconds for path in paths), default=math.inf)
                for share in (0.9, 0.7, 0.4) if paths else (0,):
                    found = shortest(table, moves, goal, share / period)
                    yield from (tuple(p.legs()) for p in sorted(found, key=lambda p: p.seconds)[:1])
            yield from (tuple(p.legs()) for p in sorted(paths, key=lambda p: p.seconds)[:2])

    def _judge(self, signatures: list[Outline]) -> None:
        """The best proposal of each promising outline, then the second best, and so on."""
        grouped = [o for o in dict.fromkeys(signatures) if any(leg.width > 1 for leg in o)]
        queues = [queue for outline in grouped if (queue := self._queue(outline))]
        roughness = _ROUGHNESS if len(self._chain) <= _LONG else _WORTH_A_LONG_REWRITE
        turns = [0] * len(queues)
        while waiting := [index for index, queue in enumerate(queues) if queue]:
            index = min(waiting, key=lambda i: _in_turn(queues[i][0][0], turns[i]))
            promise, stages = queues[index].pop(0)
            if leader := self._leader():
                demands, seconds, *_ = self._goal.rank(leader)
                is_met = not demands.missing_splits and not demands.excess_latency_seconds
                has_tried = self._misses >= _MOST_MISSES or any(map(has_groups, self._found))
                if has_tried and self._staffing.effort > self._effort * (0.6 if is_met else 3):
                    return
                if is_met and (demands.unspread, seconds * roughness) < promise[1:]:
                    continue
            layout, spent = [], self._staffing.effort
            for stage in stages:
                if not (
                    fitted := self._staffing.fit(stage) if isinstance(stage, Proposal) else stage
                ):
                    self._misses += self._staffing.effort > spent
                    break
                layout.append(fitted)
            else:
                turns[index] += bool(self._consider(tuple(layout)))

    def _queue(self, outline: Outline) -> list[tuple[_Promise, list[Proposal | Placement]]]:
        """Layouts for an outline, best first. The nth has the nth best proposal of every group."""
        ranked: list[Sequence[Proposal | Placement]] = []
        for first, stop, nodes, _, width in outline:
            if width == 1:
                ranked.append([place(self._chain, self._machines, first, stop, nodes)])
            else:
                found = self._staffing.proposals(first, stop, self._staffing.replicas(nodes, width))
                if len(outline) > 1:  # Or one stage's rewrite is wasted when the next won't fit.
                    found = list(filter(self._staffing.may_fit, found))
                ranked.append(sorted(found, key=lambda proposal: self._promise([proposal])))
        layouts = (
            [options[min(turn, len(options) - 1)] for options in ranked]
            for turn in range(max(map(len, ranked)) if all(ranked) else 0)
        )
        return [(self._promise(stages), stages) for stages in layouts]

    def _promise(self, stages: Sequence[Proposal | Placement]) -> _Promise:
        goal, latency, period, count = self._goal, 0.0, 0.0, 0
        for stage in stages:
            if isinstance(stage, Proposal):
                latency += stage.latency_seconds
                period = max(period, stage.period_seconds / len(stage.replicas))
                count += sum(map(len, stage.replicas))
                continue
            run = self._chain.run(*stage[:2], stage.packed)
            work = run.seconds(self._chain.tree.rates) * self._chain.speed
            speeds = [self._machines.nodes[node].speed for node in stage.nodes] or [math.ulp(1)]
            latency, period = latency + work / min(speeds), max(period, work / sum(speeds))
            count += len(stage.nodes)
        excess = max(0.0, latency - goal.max_latency_seconds)
        seconds = latency if goal.objective == "latency" else period
        return _Promise(excess, -count if goal.splits else 0, seconds)

    def _starts(self) -> Iterator[Layout]:
        """A few changes transform a short chain, but bring a long one only a little further."""
        rank, leader = self._goal.rank, self._leader()
        for found in sorted(self._found.values(), key=rank):
            is_far = leader and rank(found).seconds > _WITHIN_REACH * rank(leader).seconds
            if is_far and len(self._chain) > _SHORT:
                continue
            if has_groups(found.layout):
                yield found.layout
            elif len(used_nodes(found.layout)) == len(found.layout):
                yield as_one_group(found.layout, self._chain.offsets)

    def _improve(self, layout: Layout, best: Estimate | None) -> None:
        """Take the first change that ranks above `best`, and so on until none does."""
        rank = self._goal.rank
        changes = regrouped(layout, self._staffing, self._machines.by_speed)
        while self._staffing.effort < self._effort and (changed := next(changes, None)):
            if (found := self._consider(changed)) and (best is None or rank(found) < rank(best)):
                best, changes = found, regrouped(changed, self._staffing, self._machines.by_speed)


def widths(node_count: int, replicates: bool) -> list[int]:
    """Sizes of groups: all small ones, and among large ones those that leave few nodes over."""
    if node_count <= 8:
        return list(range(2, node_count + 1))
    some = {node_count // parts for parts in (1, 2, 3, 4)} if replicates else {node_count}
    usual = {2, 3, 4, 6, 8, 16, 32}
    return sorted(width for width in some | usual if 1 < width <= min(node_count, 32))


def _in_turn(promise: _Promise, turn: int) -> tuple[float, ...]:
    """An outline that has had its turns gives way to others that are nearly as promising."""
    return *promise[:2], promise.seconds * 1.05**turn
