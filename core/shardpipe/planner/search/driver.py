"""The search for the best layout: sweep coarse cuts, then finer ones, then try groups."""

import math
import random
from collections.abc import Iterable
from dataclasses import replace

from shardpipe.planner.cost.estimate import Estimate
from shardpipe.planner.cost.objective import Objective, Violations
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.planner.model.layer_chain import GATEWAY, LayerChain
from shardpipe.planner.model.layout import Layout, Placement, used_nodes
from shardpipe.planner.model.shard_candidates import RewriteCache
from shardpipe.planner.search.pipeline import seeds
from shardpipe.planner.search.pipeline.local_search import LocalSearch
from shardpipe.planner.search.pipeline.partition_dp import (
    Moves,
    Path,
    any_order,
    in_order,
    shortest,
    widest,
)
from shardpipe.planner.search.pipeline.stage_cost_table import Table
from shardpipe.planner.search.tensor_parallel.search import GroupSearch

_EXHAUSTIVE_NODES = 8
"""Up to this many nodes, every assignment of nodes to stages is swept."""
_MOST_EXHAUSTIVE_NODES = 11
_EXHAUSTIVE_STEPS = 30e6
"""And up to that many, if moves times runs stay below this: tight memory leaves few runs."""

_REORDER_STEPS = 25e6
"""How many moves times runs, over all sweeps, go into trying other orders of nodes."""
_BATCH_STEPS = 5000
"""What a batch of moves costs, however small it is."""
_ROUGHLY = 0.95
"""So near the limit, finer cuts gain more than another order."""
_SHARED_RATES = (1, 0.9, 0.8, 0.65, 0.5, 0.3)
"""On a shared medium a slower layout may win by sending less, which the sweep can't see."""
_BISECTIONS = 8
_NEARLY = 0.99
_SLACK = 1 - 1e-5
"""Keeps a rate that one sweep found within reach of the next, despite rounding."""

_Scored = tuple[tuple[float, ...], Path]


def best_layout(
    workshop: RewriteCache, machines: ClusterIndex, goal: Objective, effort: int
) -> Estimate | None:
    """None if nothing fits. The result may miss the goal's demands: see its rank."""
    best = _best_for(workshop, machines, goal, effort)
    if best and best.latency_seconds > goal.max_latency_seconds and goal.objective != "latency":
        # The search for latency knows better how to get just under a tight bound.
        quickest = _best_for(workshop, machines, replace(goal, objective="latency"), effort)
        return min(best, quickest or best, key=goal.rank)
    return best


def _best_for(
    workshop: RewriteCache, machines: ClusterIndex, goal: Objective, effort: int
) -> Estimate | None:
    chain = workshop.chain
    if goal.splits:
        if goal.layer_splits:
            return GroupSearch(workshop, machines, goal, effort).run(None)
        return _Search(workshop, machines, goal).run()
    plain = _Search(workshop, machines, goal).run()
    if goal.max_nodes == 1 or (plain and is_settled(chain, machines, goal, plain)):
        return plain
    if len(workshop.ways(goal.layer_splits).keys) == 1 and not chain.forks:
        return plain
    best = GroupSearch(workshop, machines, goal, effort).run(plain)
    if plain and best and goal.rank(plain).demands == goal.rank(best).demands:
        # Groups have more shards to build and lose more with a node, so a trifle won't pay.
        return best if goal.rank(best).seconds < _NEARLY * goal.rank(plain).seconds else plain
    return best


def is_settled(chain: LayerChain, machines: ClusterIndex, goal: Objective, found: Estimate) -> bool:
    """Whether it already gets all but a trifle out of the nodes' processors."""
    ideal = Violations(0, 0, 0, -goal.max_nodes if goal.splits else 0)
    is_full = found.throughput * least_period(chain, machines, goal) >= _NEARLY
    return goal.objective == "throughput" and goal.rank(found).demands == ideal and is_full


def least_period(chain: LayerChain, machines: ClusterIndex, goal: Objective) -> float:
    speeds = (machines.nodes[node].speed for node in machines.by_speed[: goal.max_nodes])
    return float(chain.least_seconds.sum()) * chain.speed / sum(speeds)


class _Search:
    """Among the layouts whose replicas are single nodes."""

    def __init__(self, workshop: RewriteCache, machines: ClusterIndex, goal: Objective) -> None:
        self._chain, self._machines, self._goal = workshop.chain, machines, goal
        self._polisher = LocalSearch(workshop, machines, goal)
        self._nodes = range(len(machines))
        self._cut_count = min(max(48, 2 * goal.max_nodes), 256)
        self._found: dict[Layout, Estimate] = {}

    def run(self) -> Estimate | None:
        chain, machines, goal = self._chain, self._machines, self._goal
        filled = list(seeds.filled_layouts(chain, machines, goal.max_nodes))
        self._consider([*seeds.plain_layouts(chain, machines, goal.max_nodes), *filled])

        if not self._is_settled():
            self._sweep_coarsely(filled)
            self._sweep_other_paths()
            self._sweep_finely()
        if len(machines) > _EXHAUSTIVE_NODES and self._is_settled():
            return self._leader()
        starts = self._leaders(4 if len(machines) <= 4 else 1)
        polished = (self._polisher.polish(start, goal.rank) for start in starts)
        return min(polished, key=goal.rank, default=None)

    def _is_settled(self) -> bool:
        leader = self._leader()
        return leader is not None and is_settled(self._chain, self._machines, self._goal, leader)

    def _is_exhaustible(self, table: Table) -> bool:
        goal, count = self._goal, len(self._machines)
        moves = 3**count if goal.may_replicate else count * 2**count
        sweeps = 1 if goal.max_latency_seconds == math.inf else _BISECTIONS / 2
        is_quick = moves * sweeps * len(table.firsts) <= _EXHAUSTIVE_STEPS
        return count <= (_MOST_EXHAUSTIVE_NODES if is_quick else _EXHAUSTIVE_NODES)

    def _sweep_coarsely(self, filled: list[Layout]) -> None:
        cuts = seeds.coarse_cuts(self._chain, self._cut_count)
        cuts += [stage.first for layout in filled for stage in layout]
        orders = seeds.node_orders(self._machines, self._nodes, self._goal.max_nodes)
        orders += [self._order(layout) for layout in filled]
        # If the table promised too much, a second one learns from the layout that came of it.
        leader = None
        for _ in range(2):
            table = Table(self._chain, self._machines, cuts, leader)
            if self._is_exhaustible(table):
                moves = any_order(table, self._nodes, self._goal)
            else:
                moves = in_order(table, self._best_order(table, orders), self._goal)
            promised_seconds = self._sweep(table, moves)
            leader = self._leader()
            if leader is None or promised_seconds >= _NEARLY * self._goal.rank(leader).seconds:
                return
            if leader.network_rate == leader.throughput:
                return

    def _sweep_other_paths(self) -> None:
        """What is best for a tree's longest path may leave another on the slowest nodes."""
        chain, goal, leader = self._chain, self._goal, self._leader()
        is_for_rate = goal.objective == "throughput" and goal.max_latency_seconds == math.inf
        if leader and not is_for_rate and not all(chain.longest_path.values()):
            cuts = seeds.coarse_cuts(chain, self._cut_count)
            every_branch = dict.fromkeys(chain.tree.rates, 1)
            table = Table(chain, self._machines, cuts, leader, path=every_branch)
            if self._is_exhaustible(table):
                self._sweep(table, any_order(table, self._nodes, goal))

    def _sweep_finely(self) -> None:
        stride = math.ceil(len(self._chain) / self._cut_count)
        while stride > 1 and (leader := self._leader()) and len(leader.layout) > 1:
            if self._is_settled():
                return
            stride = math.ceil(stride / 4)
            cuts = seeds.cuts_near(self._chain, leader.layout, self._cut_count, stride)
            table = Table(self._chain, self._machines, cuts, leader)
            self._sweep(table, in_order(table, self._order(leader.layout), self._goal))

    def _leader(self) -> Estimate | None:
        return min(self._found.values(), key=self._goal.rank, default=None)

    def _leaders(self, count: int) -> list[Estimate]:
        return sorted(self._found.values(), key=self._goal.rank)[:count]

    def _consider(self, layouts: Iterable[Layout]) -> None:
        for layout in layouts:
            if layout not in self._found and (judged := self._polisher.judge(layout)):
                self._found[layout] = judged

    def _order(self, layout: Layout) -> list[int]:
        return list(dict.fromkeys([*used_nodes(layout), *self._nodes]))

    def _sweep(self, table: Table, moves: Moves) -> float:
        """Consider the best paths, and return the objective that the table gives the best."""
        scored = self._solve(table, moves)
        paths = [path for _, path in scored[:8]]
        if scored and self._goal.objective == "throughput":
            for share in _SHARED_RATES if self._machines.is_shared else (1,):
                paths += self._leanest(table, moves, share / scored[0][0][-1])
        self._consider(map(self._layout, paths))
        return scored[0][0][-1] if scored else math.inf

    def _best_order(self, table: Table, orders: list[list[int]]) -> list[int]:
        """The best of `orders`, improved by moving nodes about in it."""

        goal, rate = self._goal, 0.0
        if goal.objective == "throughput" and goal.max_latency_seconds < math.inf:
            # One sweep an order: what is quickest at one rate is likely to reach furthest.
            for first, _ in self._solve(table, in_order(table, orders[0], goal))[:1]:
                rate = 0.0 if first[1] else 1 / first[-1]

        def score(order: list[int]) -> tuple[float, ...]:
            moves = in_order(table, order, goal)
            if goal.objective == "latency" or goal.max_latency_seconds < math.inf:
                paths = shortest(table, moves, goal, rate)
            else:
                paths = widest(table, moves, goal)
            return min((self._score(p, 0, p.seconds)[0] for p in paths), default=(math.inf,))

        best_score, best = min((score(order), order) for order in orders)
        moves = goal.max_nodes * ((goal.max_nodes + 1) / 2 if goal.may_replicate else 1)
        is_for_rate = goal.objective == "throughput" and goal.max_latency_seconds == math.inf
        shuffler = random.Random(0)  # Seeded: the same inputs give the same plan.
        least_seconds = least_period(self._chain, self._machines, goal)
        tries = _REORDER_STEPS / (moves * len(table.firsts) + goal.max_nodes * _BATCH_STEPS)
        for _ in range(min(int(tries), 200 if is_for_rate else 30)):
            if is_for_rate and best_score[-1] * _ROUGHLY <= least_seconds:
                break
            order = list(best)
            one, other = shuffler.randrange(goal.max_nodes), shuffler.randrange(len(order))
            if shuffler.random() < 0.5:
                order[one], order[other] = order[other], order[one]
            else:
                order.insert(one, order.pop(other))
            if (new_score := score(order)) <= best_score:
                best_score, best = new_score, order
        return best

    def _solve(self, table: Table, moves: Moves) -> list[_Scored]:
        """Paths, best first, each with a score whose last element is the objective."""
        goal = self._goal
        if goal.objective == "latency":
            scored = [self._score(p, p.seconds, p.seconds) for p in shortest(table, moves, goal, 0)]
        elif goal.max_latency_seconds == math.inf:
            scored = [self._score(path, 0, path.seconds) for path in widest(table, moves, goal)]
        else:
            scored = self._within_bound(table, moves)
        return sorted(scored, key=lambda pair: (pair[0], pair[1].node_count))

    def _within_bound(self, table: Table, moves: Moves) -> list[_Scored]:
        """Bisect for the highest rate at which the least latency is still within the bound."""
        periods = [path.seconds for path in widest(table, moves, self._goal)]
        if not periods:
            return []

        def at(rate: float) -> list[_Scored]:
            paths = shortest(table, moves, self._goal, rate)
            return [self._score(path, path.seconds, 1 / rate) for path in paths]

        high = _SLACK / min(periods)
        low = high / (8 * self._goal.max_nodes)
        scored = at(high) + at(math.ulp(1.0))
        demands = min(score[:-1] for score, _ in scored)
        for _ in range(_BISECTIONS):
            if min(score for score, _ in scored) <= (*demands, 1 / high):
                break
            rate = math.sqrt(low * high)
            found = at(rate)
            if any(score[:-1] <= demands for score, _ in found):
                low = rate
            else:
                high = rate
            scored += found
        return scored

    def _leanest(self, table: Table, moves: Moves, rate: float) -> list[Path]:
        """The paths that reach `rate`, or all that the gateway can feed, on the fewest nodes."""
        wires, rates = self._chain.wires.values(), self._chain.tree.rates
        gateway_bytes = max(
            sum(wire.size_bytes * rates[wire.branch] for wire in wires if wire.maker == GATEWAY),
            sum(wire.size_bytes * rates[wire.branch] for wire in wires if wire.is_output),
            1,
        )
        rate = min(rate * _SLACK, self._machines.network.bytes_per_second / gateway_bytes)
        paths = shortest(table, moves, self._goal, rate)
        paths.sort(key=lambda p: (self._score(p, p.seconds, p.node_count)[0], p.seconds))
        return paths[:4]

    def _score(self, path: Path, latency_seconds: float, objective: float) -> _Scored:
        """In the order of `Objective.rank`."""
        goal, network = self._goal, self._machines.network
        reply_bytes = self._chain.crossing_bytes[-1]
        latency_seconds += network.latency_seconds + reply_bytes / network.bytes_per_second
        excess = max(0.0, latency_seconds - goal.max_latency_seconds)
        unspread = -path.node_count if goal.splits else 0
        return (path.forbidden_cuts, excess, unspread, objective), path

    def _layout(self, path: Path) -> Layout:
        return tuple(
            Placement(
                leg.first,
                leg.stop,
                tuple(sorted(leg.nodes)),
                self._chain.worth_packing(leg.first, leg.stop) if leg.packed else frozenset(),
            )
            for leg in path.legs()
        )
