"""The search among layouts whose replicas are single nodes.

It runs the partitioning DP on coarse cuts, repeats it on finer cuts around the best result, and
finishes with a local search. The DP uses approximate costs, so its results are evaluated again.
"""

import math
import random

from shardpipe.planner.cost.estimate import Estimate
from shardpipe.planner.cost.problem import NEAR_OPTIMAL, EvaluatedLayouts, Problem
from shardpipe.planner.model.layer_chain import GATEWAY
from shardpipe.planner.model.layout import Layout, Placement, used_nodes
from shardpipe.planner.search.pipeline import seeds
from shardpipe.planner.search.pipeline.local_search import LocalSearch
from shardpipe.planner.search.pipeline.partition_dp import Partition, PartitionDP
from shardpipe.planner.search.pipeline.stage_cost_table import StageCostTable

_EXHAUSTIVE_NODES = 8  # Up to this many nodes, the DP covers every assignment of nodes to stages.
_MAX_EXHAUSTIVE_NODES = 11  # The same limit, if the DP is quick.
_EXHAUSTIVE_WORK = 30e6
"""The DP is quick if transitions times spans stay below this, as with tight memory."""
_REORDER_WORK = 25e6
"""The budget for trying other node orders, in transitions times spans over all DP runs."""
_BATCH_WORK = 5000  # The fixed cost of a batch of transitions, in the same unit.
_REORDER_EFFICIENCY = 0.95
"""This close to the throughput bound, finer cuts gain more than another node order."""
_SHARED_RATE_FRACTIONS = (1, 0.9, 0.8, 0.65, 0.5, 0.3)
"""On a shared medium a slower layout may win by sending less, which the DP does not model."""
_BISECTIONS = 8
_RATE_MARGIN = 1 - 1e-5
"""Lowers a rate that one DP run reached, so that rounding can't make the next run miss it."""

_Score = tuple[float, ...]
"""Approximates `Objective.rank`: forbidden cuts, excess latency, idle penalty, then the metric."""
_Scored = tuple[_Score, Partition]


class PipelineSearch:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._chain = problem, problem.chain
        self._cluster, self._objective = problem.cluster, problem.objective
        self._cut_count = min(max(48, 2 * self._objective.max_nodes), 256)
        self._found = EvaluatedLayouts(problem)

    def run(self) -> Estimate | None:
        problem, rank = self._problem, self._objective.rank
        greedy = list(seeds.greedy_layouts(problem))
        for layout in (*seeds.unsplit_layouts(problem), *greedy):
            self._found.add(layout)
        if not problem.is_near_optimal(self._found.best()):
            self._search_coarse_cuts(greedy)
            self._search_all_branches()
            self._search_fine_cuts()
        if len(self._cluster) > _EXHAUSTIVE_NODES and problem.is_near_optimal(self._found.best()):
            return self._found.best()
        starts = sorted(self._found.values(), key=rank)[: 4 if len(self._cluster) <= 4 else 1]
        return problem.best(LocalSearch(problem).improve(start, rank) for start in starts)

    def _search_coarse_cuts(self, greedy: list[Layout]) -> None:
        cuts = seeds.coarse_cuts(self._chain, self._cut_count)
        cuts += [stage.start for layout in greedy for stage in layout]
        orders = [*seeds.node_orders(self._problem), *map(self._node_order, greedy)]
        # If the table was too optimistic, a second one is calibrated on the resulting layout.
        best = None
        for _ in range(2):
            table = StageCostTable(self._problem, cuts, best)
            order = None if self._can_search_all_orders(table) else self._best_order(table, orders)
            predicted_seconds = self._run_dp(PartitionDP(table, self._objective, order))
            best = self._found.best()
            if not best or predicted_seconds >= NEAR_OPTIMAL * self._objective.rank(best).seconds:
                return
            if best.network_rate == best.throughput:  # The network is the limit, not the cuts.
                return

    def _search_all_branches(self) -> None:
        """Search as if all branches ran. Tuning the longest path may put another on slow nodes."""
        chain, best = self._chain, self._found.best()
        if best and not self._objective.ignores_latency and not all(chain.longest_path.values()):
            cuts = seeds.coarse_cuts(chain, self._cut_count)
            every_branch = dict.fromkeys(chain.tree.rates, 1)
            table = StageCostTable(self._problem, cuts, best, path=every_branch)
            if self._can_search_all_orders(table):
                self._run_dp(PartitionDP(table, self._objective, None))

    def _search_fine_cuts(self) -> None:
        stride = math.ceil(len(self._chain) / self._cut_count)
        while stride > 1 and (best := self._found.best()) and len(best.layout) > 1:
            if self._problem.is_near_optimal(best):
                return
            stride = math.ceil(stride / 4)
            cuts = seeds.cuts_near(self._chain, best.layout, self._cut_count, stride)
            table = StageCostTable(self._problem, cuts, best)
            self._run_dp(PartitionDP(table, self._objective, self._node_order(best.layout)))

    def _can_search_all_orders(self, table: StageCostTable) -> bool:
        objective, count = self._objective, len(self._cluster)
        transitions = 3**count if objective.may_replicate else count * 2**count
        runs = 1 if objective.max_latency_seconds == math.inf else _BISECTIONS / 2
        is_quick = transitions * runs * len(table.starts) <= _EXHAUSTIVE_WORK
        return count <= (_MAX_EXHAUSTIVE_NODES if is_quick else _EXHAUSTIVE_NODES)

    def _node_order(self, layout: Layout) -> list[int]:
        return list(dict.fromkeys([*used_nodes(layout), *range(len(self._cluster))]))

    def _best_order(self, table: StageCostTable, orders: list[list[int]]) -> list[int]:
        """Take the best of `orders`, and improve it by hill climbing with random moves."""
        objective, max_nodes, rate = self._objective, self._objective.max_nodes, 0.0
        if objective.metric == "throughput" and objective.max_latency_seconds < math.inf:
            # Avoid a bisection per order: the lowest latency at one rate predicts the best rate.
            scored = self._solve(PartitionDP(table, objective, orders[0]))
            for (_, excess_seconds, _, period), _ in scored[:1]:
                rate = 0.0 if excess_seconds else 1 / period

        def score(order: list[int]) -> _Score:
            dp = PartitionDP(table, objective, order)
            found = dp.min_period() if objective.ignores_latency else dp.min_latency(rate)
            return min((self._score(p, 0, p.seconds) for p in found), default=(math.inf,))

        best_score, best = min((score(order), order) for order in orders)
        transitions = max_nodes * ((max_nodes + 1) / 2 if objective.may_replicate else 1)
        tries = _REORDER_WORK / (transitions * len(table.starts) + max_nodes * _BATCH_WORK)
        min_period = self._problem.min_period_seconds()
        rng = random.Random(0)  # Seeded, so that the same inputs give the same plan.
        for _ in range(min(int(tries), 200 if objective.ignores_latency else 30)):
            if objective.ignores_latency and best_score[-1] * _REORDER_EFFICIENCY <= min_period:
                break
            order = list(best)
            one, other = rng.randrange(max_nodes), rng.randrange(len(order))
            if rng.random() < 0.5:
                order[one], order[other] = order[other], order[one]
            else:
                order.insert(one, order.pop(other))
            if (new_score := score(order)) <= best_score:
                best_score, best = new_score, order
        return best

    def _run_dp(self, dp: PartitionDP) -> float:
        """Evaluate the DP's best partitions, and return the seconds that the DP predicted."""
        scored = self._solve(dp)
        if not scored:
            return math.inf
        seconds, partitions = scored[0][0][-1], [partition for _, partition in scored[:8]]
        if self._objective.metric == "throughput":
            for fraction in _SHARED_RATE_FRACTIONS if self._cluster.is_shared else (1,):
                partitions += self._with_fewest_nodes(dp, fraction / seconds)
        for partition in partitions:
            self._found.add(self._layout(partition))
        return seconds

    def _solve(self, dp: PartitionDP) -> list[_Scored]:
        """Return the DP's partitions for the objective, best first."""
        if self._objective.metric == "latency":
            scored = [(self._score(p, p.seconds, p.seconds), p) for p in dp.min_latency(0)]
        elif self._objective.ignores_latency:
            scored = [(self._score(p, 0, p.seconds), p) for p in dp.min_period()]
        else:
            scored = self._solve_within_bound(dp)
        return sorted(scored, key=lambda pair: (pair[0], pair[1].node_count))

    def _solve_within_bound(self, dp: PartitionDP) -> list[_Scored]:
        """Bisect for the highest rate at which the lowest latency is still within maxLatency."""
        periods = [partition.seconds for partition in dp.min_period()]
        if not periods:
            return []

        def at_rate(rate: float) -> list[_Scored]:
            return [(self._score(p, p.seconds, 1 / rate), p) for p in dp.min_latency(rate)]

        high = _RATE_MARGIN / min(periods)
        low = high / (8 * self._objective.max_nodes)  # A generous lower end for the rate.
        scored = at_rate(high) + at_rate(math.ulp(1.0))  # The best rate, and any positive one.
        min_violations = min(score[:-1] for score, _ in scored)
        for _ in range(_BISECTIONS):
            # Stop once a partition reaches `high` with the fewest violations that are possible.
            if min(score for score, _ in scored) <= (*min_violations, 1 / high):
                break
            rate = math.sqrt(low * high)
            found = at_rate(rate)
            is_reached = any(score[:-1] <= min_violations for score, _ in found)
            low, high = (rate, high) if is_reached else (low, rate)
            scored += found
        return scored

    def _with_fewest_nodes(self, dp: PartitionDP, rate: float) -> list[Partition]:
        """Return the smallest partitions that reach `rate`, or the limit of the gateway's link."""
        tensors, rates = self._chain.tensors.values(), self._chain.tree.rates
        input_bytes = sum(t.size_bytes * rates[t.branch] for t in tensors if t.producer == GATEWAY)
        output_bytes = sum(t.size_bytes * rates[t.branch] for t in tensors if t.is_output)
        gateway_rate = self._cluster.network.bytes_per_second / max(input_bytes, output_bytes, 1)
        found = dp.min_latency(min(rate * _RATE_MARGIN, gateway_rate))
        return sorted(found, key=lambda p: (self._score(p, p.seconds, p.node_count), p.seconds))[:4]

    def _score(self, partition: Partition, latency_seconds: float, value: float) -> _Score:
        network, reply_bytes = self._cluster.network, self._chain.crossing_bytes[-1]
        latency_seconds += network.latency_seconds + reply_bytes / network.bytes_per_second
        excess_seconds = max(0.0, latency_seconds - self._objective.max_latency_seconds)
        idle_penalty = -partition.node_count if self._objective.splits else 0
        return partition.forbidden_cuts, excess_seconds, idle_penalty, value

    def _layout(self, partition: Partition) -> Layout:
        layout = []
        for start, stop, nodes, is_packed, _ in partition.stages():
            packed = self._chain.faster_prepacked(start, stop) if is_packed else frozenset()
            layout.append(Placement(start, stop, tuple(sorted(nodes)), packed))
        return tuple(layout)
