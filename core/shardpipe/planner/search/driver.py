"""The search for the best layout with resident weights: pipelines first, then groups."""

from shardpipe.planner.cost.estimate import Estimate
from shardpipe.planner.cost.problem import NEAR_OPTIMAL, Problem
from shardpipe.planner.search.pipeline.search import PipelineSearch
from shardpipe.planner.search.tensor_parallel.search import GroupSearch
from shardpipe.planner.search.tensor_parallel.split_selection import split_options


def best_layout(problem: Problem, effort: int) -> Estimate | None:
    """Return the best layout, or None if nothing fits. Its rank shows any violated constraints."""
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
    plain = PipelineSearch(problem).run()
    if objective.splits or objective.max_nodes == 1 or problem.is_near_optimal(plain):
        return plain
    if len(split_options(problem).keys) == 1 and not problem.chain.forks:
        return plain  # A group would have nothing to run in parallel.
    best = GroupSearch(problem, effort).run(plain)
    if plain and best and rank(plain).violations == rank(best).violations:
        # Require a 1% gain: groups have more shards to build, and lose more with each node.
        return best if rank(best).seconds < NEAR_OPTIMAL * rank(plain).seconds else plain
    return best
