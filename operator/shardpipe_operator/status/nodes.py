"""Says of each node what it does for a pipeline, or why it does nothing."""

from collections.abc import Mapping

from shardpipe.api.plan import Plan
from shardpipe.api.status import NodeState, NodeStatus
from shardpipe.control.rollout_controller import RolloutReport
from shardpipe.units import format_bytes
from shardpipe_operator.kube.models import Pod
from shardpipe_operator.scheduling import sizing
from shardpipe_operator.scheduling.timers import BackoffEntry
from shardpipe_operator.scheduling.worker_diff import ObservedState, WorkerDiff


def describe_nodes(
    situation: ObservedState,
    roster: WorkerDiff,
    report: RolloutReport,
    setbacks: Mapping[str, BackoffEntry],
) -> list[NodeStatus]:
    plan = report.rollout.plan if report.rollout else None
    planned = {node.name: node for node in plan.nodes} if plan else {}
    statuses = []
    for name, node in sorted(situation.nodes.items()):
        own = [pod for pod in situation.workers if pod.node == name and pod.live]
        pod = min(own, key=lambda pod: (pod.name in situation.outdated, pod.name), default=None)
        if pod is None and not sizing.matches(node, situation.wanted):
            continue
        state, message = _state(name, pod, situation, roster, report, setbacks)
        memory = ""
        if plan and name in planned and state not in ("Lost", "Unused"):
            holder = planned[name]
            memory = f"{format_bytes(holder.memory_bytes)} of {format_bytes(holder.budget_bytes)}"
            if state == "Idle":
                state, message = "Serving", _holdings(plan, name)
        statuses.append(
            NodeStatus(
                name,
                state,
                message,
                pod=pod.name if pod else "",
                memory=memory,
                restarts=pod.restarts if pod else 0,
                last_exit=pod.last_exit if pod else "",
            )
        )
    return statuses


def _state(
    node: str,
    pod: Pod | None,
    situation: ObservedState,
    roster: WorkerDiff,
    report: RolloutReport,
    setbacks: Mapping[str, BackoffEntry],
) -> tuple[NodeState, str]:
    if why := roster.passed_over.get(node):
        fully_staffed = len(roster.use) >= (situation.wanted.max or len(situation.nodes))
        if not (situation.nodes[node].ready or fully_staffed):
            return "Lost", f"the node {why}"
        if pod and pod.address in report.needed:
            return "Leaving", f"the node {why}, and its worker stays until others can take over"
        return "Unused", f"the node {why}"
    if pod and pod.trouble:
        return "Failing", f"worker {pod.name} {pod.trouble}"
    if node in situation.resting:
        return "Failing", f"{setbacks[node].cause.rstrip('.')}; trying again after a pause"
    if why := report.left_out.get(node):
        ending = (
            f"; when its worker last ended, it {pod.last_exit}" if pod and pod.last_exit else ""
        )
        return "Lost", why.rstrip(".") + ending
    if node not in roster.use or node == roster.replacing:
        return "Starting", "its worker is starting"
    return "Idle", "holds no shard in this plan"


def _holdings(plan: Plan, node: str) -> str:
    held = [
        (number, shard)
        for number, stage in enumerate(plan.stages, 1)
        for replica in stage.replicas
        for shard, holder in zip(stage.shards, replica.nodes, strict=True)
        if holder == node
    ]
    stages = ", ".join(dict.fromkeys(str(number) for number, _ in held))
    several_steps = len({shard.step for stage in plan.stages for shard in stage.shards}) > 1
    steps = f" ({', '.join(dict.fromkeys(s.step for _, s in held))})" if several_steps else ""
    weights = format_bytes(sum(shard.weight_bytes for _, shard in held))
    return f"stage {stages} of {len(plan.stages)}{steps}, {weights} of weights"
