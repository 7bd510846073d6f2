"""Sentences that explain a plan: what limits it, and why nodes are idle."""

import math
from collections.abc import Iterator

from shardpipe.planner.chain import Chain
from shardpipe.planner.estimate import Estimate, needed_bytes
from shardpipe.planner.goal import Goal
from shardpipe.planner.layout import used_nodes
from shardpipe.planner.machines import Machines


def explain(chain: Chain, machines: Machines, goal: Goal, chosen: Estimate) -> tuple[str, ...]:
    return (*_limits(machines, chosen), *_idleness(chain, machines, goal, chosen))


def _limits(machines: Machines, chosen: Estimate) -> Iterator[str]:
    """Whatever holds throughput back other than computing, which needs no remark."""
    if math.isclose(chosen.gateway_rate, chosen.throughput):
        yield "The gateway's link limits throughput. Smaller inputs or outputs would raise it."
        return
    stage = chosen.slowest_stage
    replicas = dict(zip(chosen.layout[stage].nodes, chosen.replicas[stage], strict=True))
    queued = [node for node, r in replicas.items() if r.seconds > r.busy_seconds]
    linked = [
        node for node, r in replicas.items() if r.seconds == r.busy_seconds > r.compute_seconds
    ]
    if queued:
        yield f"Too little memory for a queue limits throughput on {_names(machines, queued)}."
    if linked:
        yield f"The network limits throughput on {_names(machines, linked)}."


def _idleness(chain: Chain, machines: Machines, goal: Goal, chosen: Estimate) -> Iterator[str]:
    used = used_nodes(chosen.layout)
    smallest_bytes = min(needed_bytes(chain.run(s.first, s.stop)) for s in chosen.layout)
    reasons: dict[str, list[int]] = {}
    for node in sorted(set(range(len(machines))).difference(used)):
        if len(used) == goal.max_nodes:
            reason = f"nodes.max is {goal.max_nodes}"
        elif not goal.may_replicate and len(used) == len(chain) and goal.splits:
            reason = "the pipeline has no more layers to hand out"
        elif goal.objective == "latency" and not goal.splits:
            reason = "more nodes would not lower the latency"
        elif machines.room_bytes[node] < smallest_bytes:
            reason = "too little memory for any stage"
        elif goal.max_latency_seconds < math.inf:
            reason = "more nodes would not raise throughput within maxLatency"
        else:
            reason = "more nodes would not raise throughput enough"
        reasons.setdefault(reason, []).append(node)
    for reason, nodes in reasons.items():
        yield f"{_names(machines, nodes)} {'is' if len(nodes) == 1 else 'are'} idle: {reason}."


def _names(machines: Machines, nodes: list[int]) -> str:
    return ", ".join(machines.nodes[node].name for node in nodes)
