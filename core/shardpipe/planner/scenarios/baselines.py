"""The baselines that a plan is compared with: one node, plain replicas, and fewer nodes."""

from collections.abc import Iterator
from contextlib import suppress

from shardpipe.api.cluster import Cluster
from shardpipe.api.plan import Plan
from shardpipe.api.spec import ObjectiveName
from shardpipe.errors import InputError
from shardpipe.planner.planner import Planner

_EVERY_COUNT_UP_TO = 16  # Above this, the node counts double.


def baselines(planner: Planner, max_nodes: int) -> dict[str, Plan | None]:
    """Return the unsplit plans by title. They are None if no node holds the whole pipeline."""
    return {"One node": planner.unsplit(1), "Plain replicas": planner.unsplit(max_nodes)}


def by_node_count(planner: Planner, max_nodes: int) -> Iterator[tuple[int, Plan | None]]:
    """Yield the best plan for each limit on the node count, or None if the spec can't be met."""
    doubled = (_EVERY_COUNT_UP_TO << power for power in range(max_nodes.bit_length()))
    for count in sorted({*range(1, _EVERY_COUNT_UP_TO), *doubled, max_nodes}):
        if count <= max_nodes:
            solution = None
            with suppress(InputError):
                solution = planner.solve(planner.cluster, relax=False, max_nodes=count)
            yield count, solution and planner.build(solution, None)


def energy_joules(plan: Plan, cluster: Cluster, objective: ObjectiveName) -> float:
    """Estimate the energy per request: at full load, or one at a time for the latency objective."""
    throughput, latency_seconds = plan.predicted.throughput, plan.predicted.latency_seconds
    seconds = latency_seconds if objective == "latency" else 1 / throughput
    busy_seconds = {node.name: node.utilization / throughput for node in plan.nodes}
    return sum(
        node.idle_watts * seconds + (node.busy_watts - node.idle_watts) * busy_seconds[node.name]
        for node in cluster.nodes
        if node.name in busy_seconds
    )
