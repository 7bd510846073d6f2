"""Sentences that explain a plan: what limits it, and why nodes are idle."""

import math
from collections.abc import Iterator

from shardpipe.planner.cost.estimate import Estimate, needed_bytes
from shardpipe.planner.cost.objective import Objective
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.planner.model.layer_chain import LayerChain
from shardpipe.planner.model.layout import has_groups, used_nodes

_MOST_NAMES = 8


def explain(
    chain: LayerChain, machines: ClusterIndex, goal: Objective, chosen: Estimate
) -> tuple[str, ...]:
    limits = _limits(machines, chosen) if goal.objective == "throughput" else ()
    return (*limits, *_idleness(chain, machines, goal, chosen))


def _limits(machines: ClusterIndex, chosen: Estimate) -> Iterator[str]:
    """Whatever holds throughput back other than computing, which needs no remark."""
    if math.isclose(chosen.network_rate, chosen.throughput):
        medium = "The shared medium" if machines.is_shared else "The gateway's link"
        yield f"{medium} limits throughput. Smaller inputs or outputs would raise it."
        return
    stage = chosen.slowest_stage
    replicas = dict(
        max(zip(nodes, figures, strict=True), key=lambda member: member[1].seconds)
        for nodes, figures in zip(
            chosen.layout[stage].replicas, chosen.replicas[stage], strict=True
        )
    )
    queued = [node for node, r in replicas.items() if r.seconds > r.busy_seconds]
    linked = [
        node for node, r in replicas.items() if r.seconds == r.busy_seconds > r.compute_seconds
    ]
    if queued:
        yield f"Too little memory for a queue limits throughput on {_names(machines, queued)}."
    if linked:
        yield f"The network limits throughput on {_names(machines, linked)}."


def _idleness(
    chain: LayerChain, machines: ClusterIndex, goal: Objective, chosen: Estimate
) -> Iterator[str]:
    used = used_nodes(chosen.layout)
    is_grouped = has_groups(chosen.layout)
    smallest_bytes = min(needed_bytes(chain.run(s.first, s.stop)) for s in chosen.layout)
    reasons: dict[str, list[int]] = {}
    for node in sorted(set(range(len(machines))).difference(used)):
        if len(used) == goal.max_nodes:
            reason = f"nodes.max is {goal.max_nodes}"
        elif is_grouped and goal.splits:
            reason = "the splits that the spec names don't spread that far"
        elif not goal.may_replicate and len(used) == len(chain) and goal.splits:
            reason = "the pipeline has no more layers to hand out"
        elif goal.objective == "latency" and not goal.splits:
            reason = "more nodes would not lower the latency"
        elif not is_grouped and machines.room_bytes[node] < smallest_bytes:
            reason = "too little memory for any stage"
        elif goal.max_latency_seconds < math.inf:
            reason = "more nodes would not raise throughput within maxLatency"
        else:
            reason = "more nodes would not raise throughput enough"
        reasons.setdefault(reason, []).append(node)
    for reason, nodes in reasons.items():
        yield f"{_names(machines, nodes)} {'is' if len(nodes) == 1 else 'are'} idle: {reason}."


def _names(machines: ClusterIndex, nodes: list[int]) -> str:
    names = ", ".join(machines.nodes[node].name for node in nodes[:_MOST_NAMES])
    return names if len(nodes) <= _MOST_NAMES else f"{names} and {len(nodes) - _MOST_NAMES} more"
