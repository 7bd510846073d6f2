"""Derives each node's status: what it does for a pipeline, or why it does nothing."""

from msgspec.structs import replace

from shardpipe.api.plan import Plan
from shardpipe.api.status import NodeState, NodeStatus
from shardpipe.control.rollout_controller import RolloutReport
from shardpipe.units import format_bytes
from shardpipe_operator.kube.models import Pod
from shardpipe_operator.scheduling import sizing
from shardpipe_operator.scheduling.worker_diff import ObservedState, WorkerDiff


def describe_nodes(
    observed: ObservedState, diff: WorkerDiff, report: RolloutReport
) -> list[NodeStatus]:
    plan = report.rollout.plan if report.rollout else None
    planned = {node.name: node for node in plan.nodes} if plan else {}
    statuses = []
    for name, node in sorted(observed.nodes.items()):
        workers = [pod for pod in observed.workers if pod.node == name and pod.active]
        # During a replacement, report the new worker.
        pod = min(workers, key=lambda pod: (pod.name in observed.outdated, pod.name), default=None)
        if pod is None and not sizing.matches(node, observed.node_spec):
            continue
        state, message = _node_state(name, pod, observed, diff, report)
        memory = ""
        if plan and name in planned and state not in ("Lost", "Unused"):
            holder = planned[name]
            memory = f"{format_bytes(holder.memory_bytes)} of {format_bytes(holder.budget_bytes)}"
            if state == "Idle":
                state, message = "Serving", _describe_shards(plan, name)
        status = NodeStatus(name, state, message, memory=memory)
        if pod:
            status = replace(status, pod=pod.name, restarts=pod.restarts, last_exit=pod.last_exit)
        statuses.append(status)
    return statuses


def _node_state(
    node: str, pod: Pod | None, observed: ObservedState, diff: WorkerDiff, report: RolloutReport
) -> tuple[NodeState, str]:
    if why := diff.skipped.get(node):
        # A dead node is only reported as lost if no spare has taken its place.
        has_enough_workers = len(diff.use) >= (observed.node_spec.max or len(observed.nodes))
        if not (observed.nodes[node].ready or has_enough_workers):
            return "Lost", f"the node {why}"
        if pod and pod.address in report.needed:
            return "Leaving", f"the node {why}, and its worker stays until others can take over"
        return "Unused", f"the node {why}"
    if pod and pod.problem:
        return "Failing", f"worker {pod.name} {pod.problem}"
    if node in observed.backing_off:
        return "Failing", f"{observed.backing_off[node].rstrip('.')}; trying again after a pause"
    if why := report.left_out.get(node):
        if pod and pod.last_exit:
            return "Lost", f"{why.rstrip('.')}; when its worker last ended, it {pod.last_exit}"
        return "Lost", why.rstrip(".")
    if node not in diff.use or node == diff.replacing:
        return "Starting", "its worker is starting"
    return "Idle", "holds no shard in this plan"


def _describe_shards(plan: Plan, node: str) -> str:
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
