"""Planning for very many nodes: a few small cells are searched, and the best is repeated.

Every cell gets a like mix of nodes and holds the whole pipeline, so the work of the search does
not grow with the cluster.
"""

from dataclasses import replace

from shardpipe.planner.cost.estimate import Estimate
from shardpipe.planner.cost.objective import Objective
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.planner.model.layout import Layout
from shardpipe.planner.model.shard_candidates import RewriteCache
from shardpipe.planner.search import driver
from shardpipe.planner.search.pipeline import seeds
from shardpipe.planner.search.pipeline.local_search import LocalSearch

MAX_NODES = 64
"""The most that one search takes on."""

_CELL_SIZES = (8, 16, 32, MAX_NODES)
_GOOD_ENOUGH = 1.03


def best_layout(
    workshop: RewriteCache, machines: ClusterIndex, goal: Objective, effort: int
) -> Estimate | None:
    """Cells grow until that gains little. Without replicas, there is one, of the best nodes."""
    judge = LocalSearch(workshop, machines, goal).judge
    nodes = sorted(machines.by_speed[: goal.max_nodes], key=machines.kinds.__getitem__)
    plain = seeds.plain_layouts(workshop.chain, machines, goal.max_nodes)
    found = list(filter(None, map(judge, plain)))
    if found and driver.is_settled(workshop.chain, machines, goal, min(found, key=goal.rank)):
        return min(found, key=goal.rank)

    def planned(cells: list[list[int]]) -> Estimate | None:
        """None unless it does what the spec insists on."""
        layout = _repeated(workshop, machines, goal, effort, cells)
        if not (judged := layout and judge(layout)):
            return None
        found.append(judged)
        demands = goal.rank(judged).demands
        return None if demands.missing_splits or demands.excess_latency_seconds else judged

    best = None
    for size in _CELL_SIZES if goal.may_replicate and len(nodes) > MAX_NODES else ():
        before, best = best, planned(_dealt(nodes, size)) or best
        if before and best and goal.rank(before).seconds < _GOOD_ENOUGH * goal.rank(best).seconds:
            break
    for order in (machines.by_speed, machines.by_room):
        best = best or planned([order[:MAX_NODES]])
    return min(found, key=goal.rank, default=None)


def _dealt(nodes: list[int], size: int) -> list[list[int]]:
    """The nodes at one position of all cells are neighbours in `nodes`, and so much alike."""
    count = len(nodes) // size
    left_over = {i * len(nodes) // (len(nodes) % size) for i in range(len(nodes) % size)}
    kept = [node for index, node in enumerate(nodes) if index not in left_over]
    return [kept[start::count] for start in range(count)]


def _repeated(
    workshop: RewriteCache,
    machines: ClusterIndex,
    goal: Objective,
    effort: int,
    cells: list[list[int]],
) -> Layout | None:
    positions = list(zip(*cells, strict=True))
    # The node with least room stands for its position, so that what fits it fits them all.
    standing_for = {min(nodes, key=machines.room_bytes.__getitem__): nodes for nodes in positions}
    sample = machines.among(list(standing_for))
    cell_goal = replace(goal, max_nodes=min(goal.max_nodes, len(sample)))
    best = driver.best_layout(workshop, sample, cell_goal, effort)
    if best is None:
        return None
    peers = [standing_for[machines.indices[node.name]] for node in sample.nodes]
    return tuple(
        stage.on([peers[node][cell] for cell in range(len(cells)) for node in stage.nodes])
        for stage in best.layout
    )
