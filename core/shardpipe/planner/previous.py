"""Staying near the plan in use, since every shard that moves has to be built and loaded."""

from collections.abc import Iterator
from itertools import islice

from shardpipe.api.plan import ModelPart, Plan, Shard
from shardpipe.planner.chain import Chain, Piece
from shardpipe.planner.estimate import Estimate
from shardpipe.planner.goal import Demands, Goal, Rank
from shardpipe.planner.layout import Layout, Placement
from shardpipe.planner.machines import Machines
from shardpipe.planner.polish import Polisher

TOLERANCE = 0.05
"""The share of the objective that is given up to move less. Measuring noise is below it."""
_MAX_REPAIRS = 200


def stay_near(
    previous: Plan, best: Estimate, chain: Chain, machines: Machines, goal: Goal
) -> Estimate:
    """The layout that changes the fewest nodes, among those about as good as `best`."""
    old = _recover(previous, chain, machines)
    if old is None:
        return best
    held = _holdings(old)
    known = {*previous.idle_nodes, *(node.name for node in previous.nodes)}
    # A node that has just joined has nothing to lose, so putting it to work is no change.
    settled = [index for index, node in enumerate(machines.nodes) if node.name in known]
    limit_seconds = goal.rank(best).seconds * (1 + TOLERANCE)

    def order(estimate: Estimate) -> tuple[Demands, float, int, Rank]:
        rank, holds = goal.rank(estimate), _holdings(estimate.layout)
        changed = sum(held.get(node) != holds.get(node) for node in settled)
        return rank.demands, max(rank.seconds, limit_seconds), changed, rank

    polisher = Polisher(chain, machines, goal)
    cuts = tuple(stage.first for stage in old)
    starts = [best]
    if repaired := list(_repairs(old, polisher)):
        starts.append(min(repaired, key=order))
    return min((polisher.polish(start, order, cuts) for start in starts), key=order)


def _repairs(old: Layout, polisher: Polisher) -> Iterator[Estimate]:
    """The old layout if it still works, or else those one change from it that do."""
    if intact := polisher.judge(old):
        yield intact
        return
    weakest = min(range(len(old)), key=lambda index: len(old[index].nodes))
    yield from filter(
        None, map(polisher.judge, islice(polisher.changes(old, weakest, ()), _MAX_REPAIRS))
    )


def _holdings(layout: Layout) -> dict[int, tuple[int, int, frozenset[int]]]:
    return {n: (stage.first, stage.stop, stage.packed) for stage in layout for n in stage.nodes}


def _recover(plan: Plan, chain: Chain, machines: Machines) -> Layout | None:
    """The plan's layout without the nodes that are gone. None if it is for other models."""
    layout = []
    reached = 0
    for stage in plan.stages:
        first = reached
        packed = set()
        for shard in stage.shards:
            piece = _locate(shard, chain)
            if piece is None or piece.first != reached:
                return None
            reached = piece.stop
            if isinstance(shard.program, ModelPart) and shard.program.packed:
                packed.add(piece.step)
        names = {name for replica in stage.replicas for name in replica.nodes}
        nodes = tuple(index for name, index in machines.indices.items() if name in names)
        layout.append(Placement(first, reached, nodes, frozenset(packed)))
    return tuple(layout) if reached == len(chain) else None


def _locate(shard: Shard, chain: Chain) -> Piece | None:
    program = shard.program
    for index, step in enumerate(chain.steps):
        if step.name != shard.step or step.outline.digest != program.digest:
            continue
        offset = chain.offsets[index]
        if not isinstance(program, ModelPart):
            return Piece(index, offset, chain.offsets[index + 1])
        firsts = {layer.start: at for at, layer in enumerate(step.layers, offset)}
        stops = {layer.stop: at for at, layer in enumerate(step.layers, offset + 1)}
        if program.start in firsts and program.stop in stops:
            return Piece(index, firsts[program.start], stops[program.stop])
    return None
