"""The input of every search: a layer chain, a cluster and an objective."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from shardpipe.planner.cost.estimate import Estimate, estimate
from shardpipe.planner.cost.objective import Objective, Violations
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.planner.model.layer_chain import LayerChain
from shardpipe.planner.model.layout import Layout, Placement
from shardpipe.planner.model.shard_candidates import RewriteCache

NEAR_OPTIMAL = 0.99
"""The ratio at which two results are too close to justify more search or a more complex plan."""


class Problem(NamedTuple):
    rewrites: RewriteCache
    cluster: ClusterIndex
    objective: Objective

    @property
    def chain(self) -> LayerChain:
        return self.rewrites.chain

    def with_objective(self, **changes: Any) -> "Problem":
        return self._replace(objective=replace(self.objective, **changes))

    def place(self, start: int, stop: int, nodes: tuple[int, ...]) -> Placement:
        """Make a stage of single-node replicas, prepacked if that is faster and fits all nodes."""
        packed = self.chain.faster_prepacked(start, stop)
        free_bytes = min((self.cluster.free_bytes[node] for node in nodes), default=0)
        fits = self.chain.needed_bytes(start, stop, packed) <= free_bytes
        return Placement(start, stop, tuple(sorted(nodes)), packed if fits else frozenset())

    def evaluate(self, layout: Layout) -> Estimate | None:
        """Estimate a layout. None if it does not fit or is not allowed."""
        if (gates := self.chain.gates) and any(stage.start in gates for stage in layout[1:]):
            return None  # Rows would leave their node only to be dropped.
        is_allowed = self.objective.allows(layout)
        return estimate(self.rewrites, self.cluster, layout) if is_allowed else None

    def best(self, estimates: Iterable[Estimate | None]) -> Estimate | None:
        return min(filter(None, estimates), key=self.objective.rank, default=None)

    def min_period_seconds(self) -> float:
        """Return a lower bound on the time between responses: the fastest nodes only compute."""
        fastest = self.cluster.by_speed[: self.objective.max_nodes]
        total_speed = sum(self.cluster.speeds[node] for node in fastest)
        return float(self.chain.min_seconds.sum()) * self.chain.speed / total_speed

    def is_near_optimal(self, found: Estimate | None) -> bool:
        """Return whether `found` meets all constraints and almost reaches the throughput bound."""
        objective = self.objective
        if found is None or objective.metric != "throughput":
            return False
        ideal = Violations(0, 0, 0, -objective.max_nodes if objective.splits else 0)
        efficiency = found.throughput * self.min_period_seconds()
        return objective.rank(found).violations == ideal and efficiency >= NEAR_OPTIMAL


class EvaluatedLayouts(dict[Layout, Estimate]):
    """The feasible layouts that a search has evaluated so far."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def add(self, layout: Layout) -> Estimate | None:
        if layout not in self and (found := self._problem.evaluate(layout)):
            self[layout] = found
        return self.get(layout)

    def best(self) -> Estimate | None:
        return self._problem.best(self.values())
