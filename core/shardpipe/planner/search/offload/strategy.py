"""The planner's interface to offloading: its search, its programs, its notes and its errors."""

import math
from collections.abc import Callable

from msgspec.structs import replace

from shardpipe.api.plan import Chunk, ModelPart, OffloadedProgram, Plan, Program
from shardpipe.planner.cost.estimate import Estimate
from shardpipe.planner.cost.objective import Objective
from shardpipe.planner.cost.problem import Problem
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.planner.model.layer_chain import LayerChain
from shardpipe.planner.model.layout import Layout, Placement
from shardpipe.planner.search.offload.schedule import OffloadSchedule
from shardpipe.planner.search.offload.search import OffloadSearch
from shardpipe.splits.shard_costs import ShardCandidate
from shardpipe.units import format_bytes

SPLIT_NAME = "reload"

_MAX_COST_RATIO = 0.85
"""Offloading must gain 15%: it occupies the disk, whose speed is the least certain measurement."""
_EDITS_PER_CHUNK = 5  # A stored chunk is about as large as this many graph edits.


def is_forced(objective: Objective) -> bool:
    return SPLIT_NAME in objective.splits


def is_used(plan: Plan) -> bool:
    return SPLIT_NAME in plan.splits


def best_layout(problem: Problem, rival: Estimate | None) -> Estimate | None:
    """Return the best offloaded layout, if one is allowed, fits and clearly beats `rival`."""
    chain, objective = problem.chain, problem.objective
    if objective.splits and not is_forced(objective):
        return None
    if rival is None:
        return OffloadSearch(problem, math.inf).run()
    violations, seconds, *_ = objective.rank(rival)
    limit_seconds = math.inf if violations.excess_latency_seconds else _MAX_COST_RATIO * seconds
    fits_every_node = chain.needed_bytes(0, len(chain)) <= min(problem.cluster.free_bytes)
    if fits_every_node or problem.min_period_seconds() >= limit_seconds:
        return None
    found = OffloadSearch(problem, limit_seconds).run()
    if found is None or not _schedule_of(found.layout[0]).offloads_weights:
        return None
    return found if objective.rank(found)[:2] < (violations, limit_seconds) else None


def evaluate(problem: Problem, layout: Layout) -> Estimate | None:
    """Estimate an offloaded layout, in place of `Problem.evaluate`."""
    return _schedule_of(layout[0]).evaluate(problem, layout[0])


def build_program(
    stage: Placement, index: int, build_part: Callable[[ShardCandidate], Program]
) -> tuple[OffloadedProgram, int] | None:
    """Return the program and offloaded bytes of a stage's shard, or None for an ordinary shard."""
    if not stage.schedule or not _schedule_of(stage).chunks[index]:
        return None
    schedule, chunks = _schedule_of(stage), []
    shard = schedule.shards[index]
    for _, variant, mode in schedule.chunks[index]:
        part = build_part(variant.shard)
        assert isinstance(part, ModelPart)
        chunks.append(Chunk(part, variant.shard.inputs, variant.shard.outputs, mode))
    return OffloadedProgram(
        chunks[0].part.digest,
        min(chunk.part.start for chunk in chunks),
        max(chunk.part.stop for chunk in chunks),
        tuple(chunks),
        tuple(shard.outputs),
        max_requests=schedule.requests_per_load,
        input_bytes=schedule.requests_per_load * sum(shard.sizes[t] for t in shard.inputs),
    ), sum(chunk.offloaded_bytes for chunk in schedule.chunks[index])


def size_in_edits(program: Program) -> int:
    """Approximate the stored size of a program's chunks, in graph edits."""
    return _EDITS_PER_CHUNK * len(program.chunks) if isinstance(program, OffloadedProgram) else 0


def with_note(plan: Plan) -> Plan:
    """Add a note that says how much the plan offloads, if it does."""
    if not is_used(plan):
        return plan
    shards = [shard for stage in plan.stages for shard in stage.shards]
    count = max(s.program.max_requests for s in shards if isinstance(s.program, OffloadedProgram))
    size = format_bytes(sum(shard.offloaded_bytes for shard in shards))
    shared = f"Up to {count} waiting requests share each load. " if count > 1 else ""
    note = (
        f"{size} of weights are reloaded from disk in turns. {shared}"
        "The prediction is for a cold disk, and a file that the system has cached is faster."
    )
    return replace(plan, notes=(*plan.notes, note))


def with_degradation(plan: Plan, cluster: ClusterIndex, previous: Plan) -> Plan:
    """Mark an offloaded plan as degraded by the lost nodes that no new node has replaced.

    `previous` is the plan that this one replaces, and has the same spec.
    """
    if not is_used(plan):
        return plan
    expected = [*previous.degraded_by, *(node.name for node in previous.nodes)]
    lost = sorted(name for name in expected if name not in cluster.indices)
    joined = cluster.indices.keys() - {*expected, *previous.idle_nodes}
    plan = replace(plan, degraded_by=tuple(lost[len(joined) :]))  # A new node cancels one loss.
    return replace(plan, notes=(*plan.notes, plan.degradation)) if plan.degraded_by else plan


def unusable_reason(chain: LayerChain, objective: Objective) -> str | None:
    """Explain why forced offloading is impossible on any cluster, if it is."""
    if is_forced(objective) and "spatial" in objective.splits:
        return "can't be: strips don't reload. Leave one of the two out."
    if is_forced(objective) and not any(any(step.weights.values()) for step in chain.steps):
        return "needs weights, but the pipeline has none. Leave reload out."
    return None


def _schedule_of(stage: Placement) -> OffloadSchedule:
    assert isinstance(stage.schedule, OffloadSchedule)
    return stage.schedule
