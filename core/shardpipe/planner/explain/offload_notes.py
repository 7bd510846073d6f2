"""Saying what a plan reloads, and whether it does so only because nodes were lost."""

from msgspec.structs import replace

from shardpipe.api.plan import OffloadedProgram, Plan
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.units import format_bytes


def with_reload_note(plan: Plan) -> Plan:
    if "reload" not in plan.splits:
        return plan
    shards = [shard for stage in plan.stages for shard in stage.shards]
    sharing = max(
        s.program.most_requests for s in shards if isinstance(s.program, OffloadedProgram)
    )
    size = format_bytes(sum(shard.reloaded_bytes for shard in shards))
    shared = f"Up to {sharing} waiting requests share each load. " if sharing > 1 else ""
    note = (
        f"{size} of weights are reloaded from disk in turns. {shared}"
        "The prediction is for a cold disk, and a file that the system has cached is faster."
    )
    return replace(plan, notes=(*plan.notes, note))


def marked_degraded(plan: Plan, machines: ClusterIndex, previous: Plan) -> Plan:
    """`previous` is the plan that this one stands in for, and has the same spec."""
    if "reload" not in plan.splits:
        return plan
    plan = replace(plan, degraded_by=_lacking(machines, previous))
    return replace(plan, notes=(*plan.notes, plan.degradation)) if plan.degraded_by else plan


def _lacking(machines: ClusterIndex, previous: Plan) -> tuple[str, ...]:
    """The nodes that it had or missed, and that no newcomer has replaced."""
    used = [*previous.degraded_by, *(node.name for node in previous.nodes)]
    missing = sorted(name for name in used if name not in machines.indices)
    newcomers = machines.indices.keys() - {*used, *previous.idle_nodes}
    return tuple(missing[len(newcomers) :])
