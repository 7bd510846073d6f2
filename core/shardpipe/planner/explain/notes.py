"""The notes that explain a plan to its user: what limits it, and why nodes are idle."""

import math
from collections.abc import Iterator

from shardpipe.planner.cost.estimate import Estimate
from shardpipe.planner.cost.problem import Problem
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.planner.model.layout import has_groups, used_nodes
from shardpipe.planner.model.sparse_variants import blocks_notes

_MAX_NAMES = 8


def plan_notes(problem: Problem, chosen: Estimate) -> Iterator[str]:
    yield from blocks_notes(problem.chain)
    if problem.objective.metric == "throughput":
        yield from _bottleneck_notes(problem.cluster, chosen)
    yield from _idle_notes(problem, chosen)


def _bottleneck_notes(cluster: ClusterIndex, chosen: Estimate) -> Iterator[str]:
    """Name what limits throughput, unless it is computing, which is the expected case."""
    if math.isclose(chosen.network_rate, chosen.throughput):
        medium = "The shared medium" if cluster.is_shared else "The gateway's link"
        yield f"{medium} limits throughput. Smaller inputs or outputs would raise it."
        return
    stage = chosen.slowest_stage
    slowest = dict(
        max(zip(nodes, times, strict=True), key=lambda member: member[1].seconds)
        for nodes, times in zip(chosen.layout[stage].replicas, chosen.replicas[stage], strict=True)
    )
    if nodes := [n for n, t in slowest.items() if t.seconds > t.busy_seconds]:
        yield f"Too little memory for a queue limits throughput on {_names(cluster, nodes)}."
    if nodes := [n for n, t in slowest.items() if t.seconds == t.busy_seconds > t.compute_seconds]:
        yield f"The network limits throughput on {_names(cluster, nodes)}."


def _idle_notes(problem: Problem, chosen: Estimate) -> Iterator[str]:
    chain, cluster, objective = problem.chain, problem.cluster, problem.objective
    used, is_grouped = used_nodes(chosen.layout), has_groups(chosen.layout)
    smallest_bytes = min(chain.needed_bytes(stage.start, stage.stop) for stage in chosen.layout)
    reasons: dict[str, list[int]] = {}
    for node in sorted(set(range(len(cluster))).difference(used)):
        if len(used) == objective.max_nodes:
            reason = f"nodes.max is {objective.max_nodes}"
        elif is_grouped and objective.splits:
            reason = "the splits that the spec names don't spread that far"
        elif not objective.may_replicate and len(used) == len(chain) and objective.splits:
            reason = "the pipeline has no more layers to hand out"
        elif objective.metric == "latency" and not objective.splits:
            reason = "more nodes would not lower the latency"
        elif not is_grouped and cluster.free_bytes[node] < smallest_bytes:
            reason = "too little memory for any stage"
        elif objective.max_latency_seconds < math.inf:
            reason = "more nodes would not raise throughput within maxLatency"
        else:
            reason = "more nodes would not raise throughput enough"
        reasons.setdefault(reason, []).append(node)
    for reason, nodes in reasons.items():
        yield f"{_names(cluster, nodes)} {'is' if len(nodes) == 1 else 'are'} idle: {reason}."


def _names(cluster: ClusterIndex, nodes: list[int]) -> str:
    names = ", ".join(cluster.nodes[node].name for node in nodes[:_MAX_NAMES])
    return names if len(nodes) <= _MAX_NAMES else f"{names} and {len(nodes) - _MAX_NAMES} more"
