"""Planning for very large clusters: divide the nodes into cells, search one, and repeat its layout.

Every cell gets a similar mix of nodes and holds the whole pipeline, so the time of the search does
not grow with the cluster.
"""

from shardpipe.planner.cost.estimate import Estimate
from shardpipe.planner.cost.problem import Problem
from shardpipe.planner.model.layout import Layout
from shardpipe.planner.search import driver
from shardpipe.planner.search.pipeline import seeds

MAX_NODES = 64
"""The largest cluster that is searched as a whole."""

_CELL_SIZES = (8, 16, 32, MAX_NODES)
_MIN_GAIN = 1.03


def best_layout(problem: Problem, effort: int) -> Estimate | None:
    """Grow the cells until that gains little. Without replicas, use one cell of the best nodes."""
    cluster, objective, rank = problem.cluster, problem.objective, problem.objective.rank
    nodes = sorted(cluster.by_speed[: objective.max_nodes], key=cluster.kinds.__getitem__)
    found = [problem.evaluate(layout) for layout in seeds.unsplit_layouts(problem)]
    if problem.is_near_optimal(unsplit := problem.best(found)):
        return unsplit

    def try_cells(cells: list[list[int]]) -> Estimate | None:
        """Record the layout for these cells, and return it if it meets the constraints."""
        layout = _repeated_layout(problem, effort, cells)
        found.append(result := problem.evaluate(layout) if layout else None)
        return result if result and rank(result).violations.is_feasible else None

    best = None
    for size in _CELL_SIZES if objective.may_replicate and len(nodes) > MAX_NODES else ():
        previous, best = best, try_cells(_cells(nodes, size)) or best
        if previous and best and rank(previous).seconds < _MIN_GAIN * rank(best).seconds:
            break
    for order in (cluster.by_speed, cluster.by_memory):
        best = best or try_cells([order[:MAX_NODES]])
    return problem.best(found)


def _cells(nodes: list[int], size: int) -> list[list[int]]:
    """Assign sorted nodes to cells round-robin, so that those at one position are similar."""
    count, remainder = divmod(len(nodes), size)
    left_over = {index * len(nodes) // remainder for index in range(remainder)}
    kept = [node for index, node in enumerate(nodes) if index not in left_over]
    return [kept[start::count] for start in range(count)]


def _repeated_layout(problem: Problem, effort: int, cells: list[list[int]]) -> Layout | None:
    cluster = problem.cluster
    # The node with least memory represents its position, so that its shards fit all the others.
    represented = {
        min(nodes, key=cluster.free_bytes.__getitem__): nodes for nodes in zip(*cells, strict=True)
    }
    cell = cluster.subset(list(represented))
    max_nodes = min(problem.objective.max_nodes, len(cell))
    cell_problem = problem._replace(cluster=cell).with_objective(max_nodes=max_nodes)
    if (best := driver.best_layout(cell_problem, effort)) is None:
        return None
    copies = [represented[cluster.indices[node.name]] for node in cell.nodes]
    return tuple(
        stage.with_nodes(copies[node][index] for index in range(len(cells)) for node in stage.nodes)
        for stage in best.layout
    )
