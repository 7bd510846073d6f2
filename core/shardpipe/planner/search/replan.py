"""Staying near the plan in use, since every shard that moves has to be built and loaded."""

from collections.abc import Iterator
from itertools import islice

from shardpipe.api.plan import ModelPart, Plan, Shard, Stage
from shardpipe.planner.cost.estimate import Estimate
from shardpipe.planner.cost.objective import Rank, Violations
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.planner.model.layer_chain import LayerChain, LayerSpan
from shardpipe.planner.model.layout import Layout, Placement, has_groups, reloads, used_nodes
from shardpipe.planner.search.driver import least_period
from shardpipe.planner.search.pipeline.local_search import LocalSearch
from shardpipe.splits.registry import SPLITS
from shardpipe.splits.split import Segment

TOLERANCE = 0.05
"""The share of the objective that is given up to move less. Measuring noise is below it."""
_GONE = -1


def minimise_changes(previous: Plan, best: Estimate, polisher: LocalSearch) -> Estimate:
    """The layout that changes the fewest nodes, among those about as good as `best`."""
    machines, goal = polisher.machines, polisher.goal
    old = _recover(previous, polisher.chain, machines)
    if old is None or reloads(best.layout):
        return best
    held = _holdings(old)
    known = {*previous.idle_nodes, *(node.name for node in previous.nodes)}
    # A node that has just joined has nothing to lose, so putting it to work is no change.
    settled = [index for index, node in enumerate(machines.nodes) if node.name in known]
    limit_seconds = goal.rank(best).seconds * (1 + TOLERANCE)

    def order(estimate: Estimate) -> tuple[Violations, float, int, Rank]:
        rank, holds = goal.rank(estimate), _holdings(estimate.layout)
        changed = sum(held.get(node) != holds.get(node) for node in settled)
        return rank.demands, max(rank.seconds, limit_seconds), changed, rank

    cuts = tuple(stage.first for stage in old)
    starts = [best]
    if repaired := list(_repairs(old, polisher)):
        starts.append(kept := min(repaired, key=order))
        if len(settled) == len(machines) and order(kept)[:3] <= (*order(best)[:2], 0):
            return kept
    return min((polisher.polish(start, order, cuts) for start in starts), key=order)


def repair_plan(plan: Plan, polisher: LocalSearch) -> Estimate | None:
    """What is left of a plan, if no search of the remaining nodes could do much better."""
    chain, machines, goal = polisher.chain, polisher.machines, polisher.goal
    old = None if goal.splits else _recover(plan, chain, machines)
    left = old and min(_repairs(old, polisher), key=goal.rank, default=None)
    if not left or left.latency_seconds > goal.max_latency_seconds:
        return None
    least_seconds = plan.predicted.latency_seconds
    if goal.objective == "throughput":
        least_seconds = max(1 / plan.predicted.throughput, least_period(chain, machines, goal))
    return left if goal.rank(left).seconds <= least_seconds * (1 + TOLERANCE) else None


def _repairs(old: Layout, polisher: LocalSearch) -> Iterator[Estimate]:
    """The old layout if it still works, or else those one change from it that do."""
    whole = tuple(
        stage._replace(nodes=tuple(n for r in stage.replicas if _GONE not in r for n in r))
        for stage in old
    )
    if intact := polisher.judge(whole):
        yield intact
    if has_groups(old) and whole != old:
        idle = (node for node in polisher.machines.by_speed if node not in used_nodes(old))
        refilled = tuple(
            stage._replace(nodes=tuple(next(idle, n) if n == _GONE else n for n in stage.nodes))
            for stage in old
        )
        if _GONE not in used_nodes(refilled) and (found := polisher.judge(refilled)):
            yield found
    if not intact:
        weakest = min(range(len(whole)), key=lambda index: len(whole[index].nodes))
        changes = islice(polisher.changes(whole, weakest, ()), polisher.tries // 2)
        yield from filter(None, map(polisher.judge, changes))


def _holdings(layout: Layout) -> dict[int, tuple[int, Placement]]:
    return {
        node: (member, content)
        for stage in layout
        for content in [stage._replace(nodes=())]
        for replica in stage.replicas
        for member, node in enumerate(replica)
    }


def _recover(plan: Plan, chain: LayerChain, machines: ClusterIndex) -> Layout | None:
    """The plan's layout, with _GONE for the nodes that are. None if it is for other models."""
    if "reload" in plan.splits:
        return None  # No polish leads from turns to shards that stay, or back.
    layout = []
    reached = 0
    for stage in plan.stages:
        pieces = [piece for shard in stage.shards if (piece := _locate(shard, chain))]
        if len(pieces) < len(stage.shards):
            return None
        segments = _segments(stage, chain)
        first = reached
        for start, stop in [s[:2] for s in segments] or [piece[1:] for piece in pieces]:
            if start != reached:
                return None
            reached = stop
        packed = frozenset(
            index if segments else piece.step
            for index, (shard, piece) in enumerate(zip(stage.shards, pieces, strict=True))
            if isinstance(shard.program, ModelPart) and shard.program.packed
        )
        names = (name for replica in stage.replicas for name in replica.members)
        nodes = tuple(machines.indices.get(name, _GONE) for name in names)
        layout.append(Placement(first, reached, nodes, packed, segments))
    is_known = all(s.split in (None, *SPLITS) for stage in layout for s in stage.segments)
    return tuple(layout) if is_known and reached == len(chain) else None


def _segments(stage: Stage, chain: LayerChain) -> tuple[Segment, ...]:
    offsets = {step.name: offset for step, offset in zip(chain.steps, chain.offsets, strict=False)}
    return tuple(
        Segment(at + s.first, at + s.stop, s.members, s.variant, s.shares, s.link, s.speed)
        for s in stage.segments
        if (at := offsets.get(s.step)) is not None
    )


def _locate(shard: Shard, chain: LayerChain) -> LayerSpan | None:
    program = shard.program
    for index, step in enumerate(chain.steps):
        if step.name != shard.step or step.signature.digest != program.digest:
            continue
        if not isinstance(program, ModelPart):
            return LayerSpan(index, chain.offsets[index], chain.offsets[index + 1])
        borders = chain.operator_borders[index]
        if program.start in borders and program.stop in borders:
            return LayerSpan(index, borders[program.start], borders[program.stop])
    return None
