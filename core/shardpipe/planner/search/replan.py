"""Replanning with few changes, because every shard that moves has to be built and loaded."""

from collections.abc import Iterator
from itertools import islice

from shardpipe.api.plan import ModelPart, Plan, Shard, Stage
from shardpipe.planner.cost.estimate import Estimate
from shardpipe.planner.cost.objective import Rank, Violations
from shardpipe.planner.cost.problem import Problem
from shardpipe.planner.model.layer_chain import LayerChain, LayerSpan
from shardpipe.planner.model.layout import Layout, Placement, has_groups, is_offloaded, used_nodes
from shardpipe.planner.search.pipeline.local_search import LocalSearch
from shardpipe.splits.registry import SPLITS
from shardpipe.splits.split import Segment

TOLERANCE = 0.05
"""The fraction of the objective that is given up to move fewer shards. It exceeds the noise."""
_LOST = -1  # The index of a node that has left the cluster.


def minimise_changes(previous: Plan, best: Estimate, problem: Problem) -> Estimate:
    """Return the layout that changes the fewest nodes, among those within tolerance of `best`."""
    cluster, objective = problem.cluster, problem.objective
    old = _layout_of(previous, problem)
    if old is None or is_offloaded(best.layout):
        return best
    old_contents = _node_contents(old)
    known = {*previous.idle_nodes, *(node.name for node in previous.nodes)}
    # A node that has just joined holds nothing, so using it does not count as a change.
    old_nodes = [index for index, node in enumerate(cluster.nodes) if node.name in known]
    limit_seconds = objective.rank(best).seconds * (1 + TOLERANCE)

    def key(estimate: Estimate) -> tuple[Violations, float, int, Rank]:
        rank, contents = objective.rank(estimate), _node_contents(estimate.layout)
        changed = sum(old_contents.get(node) != contents.get(node) for node in old_nodes)
        # All times within tolerance tie at `limit_seconds`, so that fewer changes then win.
        return rank.violations, max(rank.seconds, limit_seconds), changed, rank

    starts = [best]
    if repairs := list(_repairs(old, problem)):
        starts.append(repaired := min(repairs, key=key))
        if len(old_nodes) == len(cluster) and key(repaired)[:3] <= (*key(best)[:2], 0):
            return repaired  # It is as good as `best`, changes no node, and no node is new.
    search = LocalSearch(problem, extra_cuts=tuple(stage.start for stage in old))
    return min((search.improve(start, key) for start in starts), key=key)


def repair_plan(plan: Plan, problem: Problem) -> Estimate | None:
    """Repair a plan that lost nodes. None if a full search could do noticeably better."""
    objective = problem.objective
    old = None if objective.splits else _layout_of(plan, problem)
    repaired = problem.best(_repairs(old, problem)) if old else None
    if not repaired or repaired.latency_seconds > objective.max_latency_seconds:
        return None
    min_seconds = plan.predicted.latency_seconds  # Fewer nodes should not beat the old plan.
    if objective.metric == "throughput":
        min_seconds = max(1 / plan.predicted.throughput, problem.min_period_seconds())
    return repaired if objective.rank(repaired).seconds <= min_seconds * (1 + TOLERANCE) else None


def _repairs(old: Layout, problem: Problem) -> Iterator[Estimate]:
    """Yield the feasible ways to do without the lost nodes of `old`.

    They are: drop the affected replicas, substitute idle nodes in groups, or make one local move.
    """
    surviving = tuple(
        stage._replace(nodes=tuple(n for r in stage.replicas if _LOST not in r for n in r))
        for stage in old
    )
    if intact := problem.evaluate(surviving):
        yield intact
    if has_groups(old) and surviving != old:
        idle = (node for node in problem.cluster.by_speed if node not in used_nodes(old))
        refilled = tuple(
            stage._replace(nodes=tuple(next(idle, n) if n == _LOST else n for n in stage.nodes))
            for stage in old
        )
        if _LOST not in used_nodes(refilled) and (found := problem.evaluate(refilled)):
            yield found
    if not intact:
        search = LocalSearch(problem)
        smallest = min(range(len(surviving)), key=lambda index: len(surviving[index].nodes))
        moves = islice(search.moves(surviving, smallest), search.max_tries // 2)
        yield from filter(None, map(problem.evaluate, moves))


def _node_contents(layout: Layout) -> dict[int, tuple[int, Placement]]:
    """Return what determines each node's shards: its position in its replica, and its stage."""
    return {
        node: (member, content)
        for stage in layout
        for content in [stage._replace(nodes=())]
        for replica in stage.replicas
        for member, node in enumerate(replica)
    }


def _layout_of(plan: Plan, problem: Problem) -> Layout | None:
    """Reconstruct a plan's layout. None if the plan is offloaded or is for other models."""
    if "reload" in plan.splits:
        return None  # No local move leads from offloaded shards to resident ones, or back.
    chain, layout, position = problem.chain, [], 0
    for stage in plan.stages:
        spans = [span for shard in stage.shards if (span := _span_of(shard, chain))]
        if len(spans) < len(stage.shards):
            return None
        segments, stage_start = _segments_of(stage, chain), position
        for start, stop in [segment[:2] for segment in segments] or [span[1:] for span in spans]:
            if start != position:
                return None
            position = stop
        packed = frozenset(  # `Placement.packed` names shards in a group, and steps otherwise.
            index if segments else span.step
            for index, (shard, span) in enumerate(zip(stage.shards, spans, strict=True))
            if isinstance(shard.program, ModelPart) and shard.program.packed
        )
        names = (name for replica in stage.replicas for name in replica.members)
        nodes = tuple(problem.cluster.indices.get(name, _LOST) for name in names)
        layout.append(Placement(stage_start, position, nodes, packed, segments))
    is_known = all(s.split in (None, *SPLITS) for stage in layout for s in stage.segments)
    return tuple(layout) if is_known and position == len(chain) else None


def _segments_of(stage: Stage, chain: LayerChain) -> tuple[Segment, ...]:
    offsets = {step.name: offset for step, offset in zip(chain.steps, chain.offsets, strict=False)}
    return tuple(
        Segment(offset + s.start, offset + s.stop, s.members, s.variant, s.shares, s.link, s.speed)
        for s in stage.segments
        if (offset := offsets.get(s.step)) is not None
    )


def _span_of(shard: Shard, chain: LayerChain) -> LayerSpan | None:
    program = shard.program
    for index, step in enumerate(chain.steps):
        if step.name != shard.step or step.signature.digest != program.digest:
            continue
        if not isinstance(program, ModelPart):
            return LayerSpan(index, chain.offsets[index], chain.offsets[index + 1])
        cuts = chain.cuts_by_operator[index]
        if program.start in cuts and program.stop in cuts:
            return LayerSpan(index, cuts[program.start], cuts[program.stop])
    return None
