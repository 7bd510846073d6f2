"""The search for the best layout: sweep coarse cuts, then finer ones, then polish."""

import math
import random
from collections.abc import Iterable, Sequence

from shardpipe.planner import seeds
from shardpipe.planner.chain import GATEWAY, Chain
from shardpipe.planner.estimate import Estimate
from shardpipe.planner.goal import Demands, Goal
from shardpipe.planner.layout import Layout, Placement, used_nodes
from shardpipe.planner.machines import Machines
from shardpipe.planner.polish import Polisher
from shardpipe.planner.sweep import Moves, Path, any_order, in_order, shortest, widest
from shardpipe.planner.table import Table

EXHAUSTIVE_NODES = 8
"""Up to this many nodes, every assignment of nodes to stages is swept."""

_REORDER_MOVES = 6000
"""How many moves, over all sweeps, go into trying other orders of nodes."""
_BISECTIONS = 8
_NEARLY = 0.99
_SLACK = 1 - 1e-5
"""Keeps a rate that one sweep found within reach of the next, despite rounding."""

_Scored = tuple[tuple[float, ...], Path]


def best_layout(chain: Chain, machines: Machines, goal: Goal) -> Estimate | None:
    """None if nothing fits. The result may miss the goal's demands: see its rank."""
    return _Search(chain, machines, goal).run()


class _Search:
    def __init__(self, chain: Chain, machines: Machines, goal: Goal) -> None:
        self._chain, self._machines, self._goal = chain, machines, goal
        self._polisher = Polisher(chain, machines, goal)
        self._nodes = range(len(machines))
        self._exhaustive = len(machines) <= EXHAUSTIVE_NODES
        self._cut_count = min(max(64, 2 * goal.max_nodes), 256)
        self._found: dict[Layout, Estimate] = {}

    def run(self) -> Estimate | None:
        chain, machines, goal = self._chain, self._machines, self._goal
        filled = list(seeds.filled_layouts(chain, machines, goal.max_nodes))
        self._consider([*seeds.plain_layouts(chain, machines, goal.max_nodes), *filled])

        if not self._is_settled():
            self._sweep_coarsely(filled)
            self._sweep_finely()
        starts = self._leaders(4 if self._exhaustive else 1)
        polished = (self._polisher.polish(start, goal.rank) for start in starts)
        return min(polished, key=goal.rank, default=None)

    def _is_settled(self) -> bool:
        """Whether plain replicas already get all but a trifle out of the nodes' processors."""
        goal, leader = self._goal, self._leader()
        if leader is None or goal.objective == "latency":
            return False
        seconds = sum(
            min(layer.mapped.seconds, (layer.packed or layer.mapped).seconds)
            for layer in self._chain.layers
        )
        speeds = sorted(node.speed for node in self._machines.nodes)[-goal.max_nodes :]
        ideal = Demands(0, 0, 0, -goal.max_nodes if goal.splits else 0)
        work = leader.throughput * seconds * self._chain.speed
        return goal.rank(leader).demands == ideal and work >= _NEARLY * sum(speeds)

    def _sweep_coarsely(self, filled: list[Layout]) -> None:
        cuts = seeds.coarse_cuts(self._chain, self._cut_count)
        cuts += [stage.first for layout in filled for stage in layout]
        orders = seeds.node_orders(self._machines, self._nodes, self._goal.max_nodes)
        orders += [self._order(layout) for layout in filled]
        # If the table promised too much, a second one learns from the layout that came of it.
        leader = None
        for _ in range(2):
            table = Table(self._chain, self._machines, cuts, leader)
            nodes = self._nodes if self._exhaustive else self._best_order(table, orders)
            promised_seconds = self._sweep(table, nodes)
            leader = self._leader()
            if leader is None or promised_seconds >= _NEARLY * self._goal.rank(leader).seconds:
                return
            if leader.gateway_rate == leader.throughput:
                return

    def _sweep_finely(self) -> None:
        stride = math.ceil(len(self._chain) / self._cut_count)
        while stride > 1 and (leader := self._leader()) and len(leader.layout) > 1:
            stride = math.ceil(stride / 4)
            cuts = seeds.cuts_near(self._chain, leader.layout, self._cut_count, stride)
            table = Table(self._chain, self._machines, cuts, leader)
            self._sweep(table, self._order(leader.layout))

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

    def _sweep(self, table: Table, nodes: Sequence[int]) -> float:
        """Consider the best paths, and return the objective that the table gives the best."""
        moves = (any_order if self._exhaustive else in_order)(table, nodes, self._goal)
        scored = self._solve(table, moves)
        paths = [path for _, path in scored[:8]]
        if scored and self._goal.objective == "throughput":
            paths += self._leanest(table, moves, 1 / scored[0][0][-1])
        self._consider(map(self._layout, paths))
        return scored[0][0][-1] if scored else math.inf

    def _best_order(self, table: Table, orders: list[list[int]]) -> list[int]:
        """The best of `orders`, improved by moving nodes about in it."""

        def score(order: list[int]) -> tuple[float, ...]:
            scored = self._solve(table, in_order(table, order, self._goal))
            return scored[0][0] if scored else (math.inf,)

        goal = self._goal
        best_score, best = min((score(order), order) for order in orders)
        moves = goal.max_nodes * ((goal.max_nodes + 1) / 2 if goal.may_replicate else 1)
        sweeps = 1 if goal.max_latency_seconds == math.inf else _BISECTIONS
        shuffler = random.Random(0)  # Seeded: the same inputs give the same plan.
        for _ in range(min(100, int(_REORDER_MOVES / moves / sweeps))):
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
        wires = self._chain.wires.values()
        gateway_bytes = max(
            sum(wire.size_bytes for wire in wires if wire.maker == GATEWAY),
            sum(wire.size_bytes for wire in wires if wire.is_output),
            1,
        )
        rate = min(rate * _SLACK, self._machines.network.bytes_per_second / gateway_bytes)
        paths = shortest(table, moves, self._goal, rate)
        paths.sort(key=lambda p: (self._score(p, p.seconds, p.node_count)[0], p.seconds))
        return paths[:4]

    def _score(self, path: Path, latency_seconds: float, objective: float) -> _Scored:
        """In the order of `Goal.rank`."""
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
