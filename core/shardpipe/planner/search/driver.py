"""The search for the best layout with resident weights: pipelines first, then groups.

A very large cluster is divided into cells that each get a similar mix of nodes and hold the whole
pipeline. One cell is searched and its layout repeated, so the time does not grow with the cluster.
"""

from shardpipe.planner.cost.estimate import Estimate
from shardpipe.planner.cost.problem import NEAR_OPTIMAL, Problem
from shardpipe.planner.model.layout import Layout
from shardpipe.planner.search.pipeline import seeds
from shardpipe.planner.search.pipeline.search import PipelineSearch
from shardpipe.planner.search.tensor_parallel.search import GroupSearch
from shardpipe.planner.search.tensor_parallel.split_selection import split_options

MAX_SEARCHED_NODES = 64  # The largest cluster that is searched as a whole.

_CELL_SIZES = (8, 16, 32, MAX_SEARCHED_NODES)
_MIN_CELL_GAIN = 1.03  # Cells stop growing when a larger size gains less than this factor.


def best_layout(problem: Problem, effort: int) -> Estimate | None:
    """Return the best layout, or None if nothing fits. Its rank shows any violated constraints."""
    if len(problem.cluster) > MAX_SEARCHED_NODES:
        return _search_by_cells(problem, effort)
    objective, best = problem.objective, _search(problem, effort)
    is_too_slow = best and best.latency_seconds > objective.max_latency_seconds
    if is_too_slow and objective.metric != "latency":
        # The latency search is better at getting just under a tight bound.
        return problem.best([best, _search(problem.with_objective(metric="latency"), effort)])
    return best


def _search(problem: Problem, effort: int) -> Estimate | None:
    objective, rank = problem.objective, problem.objective.rank
    if objective.splits and objective.layer_splits:
        return GroupSearch(problem, effort).run(None)
    pipeline = PipelineSearch(problem).run()
    if objective.splits or objective.max_nodes == 1 or problem.is_near_optimal(pipeline):
        return pipeline
    if len(split_options(problem).keys) == 1 and not problem.chain.forks:
        return pipeline  # No split applies and no layers are independent, so a group can't help.
    best = GroupSearch(problem, effort).run(pipeline)
    if pipeline and best and rank(pipeline).violations == rank(best).violations:
        # Require a 1% gain: groups have more shards to build, and lose more with each node.
        return best if rank(best).seconds < NEAR_OPTIMAL * rank(pipeline).seconds else pipeline
    return best


def _search_by_cells(problem: Problem, effort: int) -> Estimate | None:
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
    for size in _CELL_SIZES if objective.may_replicate and len(nodes) > MAX_SEARCHED_NODES else ():
        previous, best = best, try_cells(_cells(nodes, size)) or best
        if previous and best and rank(previous).seconds < _MIN_CELL_GAIN * rank(best).seconds:
            break
    for order in (cluster.by_speed, cluster.by_memory):
        best = best or try_cells([order[:MAX_SEARCHED_NODES]])
    return problem.best(found)


def _cells(nodes: list[int], size: int) -> list[list[int]]:
    """Assign sorted nodes to cells round-robin, so that those at one position are similar."""
    count, remainder = divmod(len(nodes), size)
    left_over = {index * len(nodes) // remainder for index in range(remainder)}  # Left idle.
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
    if (best := best_layout(cell_problem, effort)) is None:
        return None
    copies = [represented[cluster.indices[node.name]] for node in cell.nodes]
    return tuple(
        stage.with_nodes(copies[node][index] for index in range(len(cells)) for node in stage.nodes)
        for stage in best.layout
    )
