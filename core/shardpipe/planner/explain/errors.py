"""The errors for a spec that can't be planned, with the values involved and the remedy."""

import math
from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from shardpipe.api.cluster import Cluster, Node
from shardpipe.api.summary import StepSignature
from shardpipe.errors import DoesNotFitError, InputError
from shardpipe.planner.cost.estimate import Estimate
from shardpipe.planner.cost.objective import LAYER_SPLITS, Objective, splits_of
from shardpipe.planner.cost.problem import Problem
from shardpipe.planner.model.cluster_index import ClusterIndex, node_free_bytes
from shardpipe.planner.model.layer_chain import LayerChain
from shardpipe.planner.search.offload import strategy as offload
from shardpipe.planner.search.pipeline.seeds import furthest_stop
from shardpipe.planner.search.tensor_parallel.search import GroupSearch
from shardpipe.planner.search.tensor_parallel.split_selection import SplitOptions, split_options
from shardpipe.splits.registry import SPLITS
from shardpipe.units import MIB, format_bytes, format_seconds

_MAX_TRIED_NODES = 33  # If cuts alone never fit, only smaller node counts are tried.
_NO_NODES = "There is no node to plan for. Add one, or widen nodes.selector."


def check_fits(signatures: Mapping[str, StepSignature], nodes: Sequence[Node]) -> None:
    """Fail before profiling if an indivisible operator fits no node. Planning may still fail."""
    if not nodes:
        raise DoesNotFitError(_NO_NODES)
    largest = max(nodes, key=_free_bytes)
    for step, signature in signatures.items():
        if signature.largest_whole_operator_bytes > _free_bytes(largest):
            raise DoesNotFitError(
                f"Operator {signature.largest_whole_operator!r} of step {step!r} has "
                f"{format_bytes(signature.largest_whole_operator_bytes)} of weights that no split "
                f"divides, {_largest_node_clause(largest)} Give a node more than "
                f"{_quantity(signature.largest_whole_operator_bytes + largest.base_bytes)}."
            )


def does_not_fit_error(problem: Problem) -> DoesNotFitError:
    """Explain why no layout was found. Each size or node count in its advice is known to fit."""
    chain, nodes, max_nodes = problem.chain, problem.cluster.nodes, problem.objective.max_nodes
    if not nodes:
        return DoesNotFitError(_NO_NODES)
    usable = sorted(nodes, key=_free_bytes, reverse=True)[:max_nodes]
    largest, base_bytes = usable[0], max(node.base_bytes for node in usable)
    enough = _quantity(_min_free_bytes(problem, largest, len(usable)) + base_bytes)
    advice = f"Give {'each node' if len(usable) > 1 else 'it'} {enough}"
    count = _min_node_count(problem, largest, len(usable))
    if count is None:  # Some layer fits no node, and more nodes did not help.
        needs = [chain.needed_bytes(index, index + 1) for index in range(len(chain))]
        is_indivisible = ~split_options(problem).can_start[:, 1:].any(axis=1)
        too_large = [index for index, size in enumerate(needs) if size > _free_bytes(largest)]
        index = max(too_large, key=lambda index: (is_indivisible[index], needs[index]))
        even_split = "" if is_indivisible[index] else ", and too much even when split"
        return DoesNotFitError(
            f"Layer {chain.layers[index].name!r} of step {chain.step_of(index).name!r} needs "
            f"{format_bytes(needs[index])}{even_split}, {_largest_node_clause(largest)} {advice}."
        )
    message = f"The pipeline needs {format_bytes(chain.needed_bytes(0, len(chain)))} in one piece"
    if len(usable) > 1:
        message += " and more when cut"
    have = f"the {len(usable)} nodes have" if len(usable) > 1 else "the one node has"
    message += (
        f", but {have} {format_bytes(sum(map(_free_bytes, usable)))} left after each worker's own "
        f"{format_bytes(base_bytes)}. That is too little even to reload it. "
        f"{advice}, or use {count} nodes of {format_bytes(largest.memory_bytes)}."
    )
    if max_nodes < len(nodes):
        message += f" nodes.max allows only {max_nodes} of the {len(nodes)} nodes."
    return DoesNotFitError(message)


def splits_error(chain: LayerChain, objective: Objective, unforced: Estimate) -> InputError:
    """Explain why the forced splits can't be used. `unforced` is the best layout without them."""
    splits, max_nodes = objective.splits, objective.max_nodes
    field = f"splits: [{', '.join(sorted(splits))}]"
    layer_splits = sorted(splits & LAYER_SPLITS)
    options = SplitOptions(chain, layer_splits)
    if missing := [name for name in layer_splits if name not in options.names]:
        return InputError(
            f"{field} needs a {SPLITS[missing[0]].applies_to} that {missing[0]} can divide, "
            f"but the pipeline has none. Leave {missing[0]} out."
        )
    for name in layer_splits:
        layers = options.can_start[:, [other == name for other in options.names]].any(axis=1)
        columns = options.can_start[layers].any(axis=0).nonzero()[0]
        competing = sorted(filter(None, {options.names[column] for column in columns}))
        if layers.sum() < len(competing):
            return InputError(
                f"{field} needs a layer for each of {' and '.join(competing)}, but "
                f"only {layers.sum()} suits {name}. Leave one of them out."
            )
    if reason := offload.unusable_reason(chain, objective):
        return InputError(f"{field} {reason}")
    if "pipeline" in splits and len(chain) == 1:
        return InputError(
            f"{field} needs a place to cut, but the model is a single layer. Leave pipeline out."
        )
    # One node, plus one each for `pipeline`, `replicate` and a group.
    min_nodes = len(splits - LAYER_SPLITS) + 1 + bool(layer_splits)
    if layer_splits and splits - LAYER_SPLITS == {"replicate"}:
        min_nodes = 4  # Two groups of two.
    if offload.is_forced(objective):
        min_nodes = 2 ** len(splits & {"pipeline", "replicate"})  # Each doubles the nodes.
    if max_nodes < min_nodes:
        return InputError(
            f"{field} needs at least {min_nodes} nodes, but only {max_nodes} can be used. "
            "Add nodes, raise nodes.max if it is set, or leave splits out."
        )
    excluded = (LAYER_SPLITS | {offload.SPLIT_NAME}) - splits
    others = [name for name in splits_of(unforced.layout) if name in excluded]
    advice = f", also name [{', '.join(others)}]" if others else ""
    return DoesNotFitError(
        f"{field} needs more memory than the {max_nodes} nodes have, though the pipeline "
        f"fits otherwise. Add nodes or memory{advice}, or leave splits out."
    )


def latency_error(objective: Objective, best: Estimate) -> InputError:
    advice = "leave splits out" if objective.splits else "use faster or larger nodes"
    return InputError(
        f"maxLatency is {format_seconds(objective.max_latency_seconds)}, but the lowest latency on "
        f"these nodes is {format_seconds(best.latency_seconds)}. Raise it, or {advice}."
    )


def _min_free_bytes(problem: Problem, node: Node, count: int) -> int:
    """Bisect the free memory that `count` copies of `node` need. Each probe is a whole search."""
    low, high = max(_free_bytes(node), MIB), _free_bytes_for_cuts(problem.chain, count)
    while high > 1.1 * low + 2 * MIB:  # Advice within about 10% is close enough.
        middle = math.ceil(math.sqrt(low * high) / MIB) * MIB
        low, high = (low, middle) if _fits(problem, node, count, middle) else (middle, high)
    return high


def _min_node_count(problem: Problem, node: Node, count: int) -> int | None:
    """Find a small number of copies of `node` that is enough, given that `count` is not."""
    free_bytes = _free_bytes(node)
    with_cuts = _node_count_for_cuts(problem.chain, free_bytes)
    if not free_bytes:
        return with_cuts
    bound = max(count + 1, math.ceil(split_options(problem).weight_bytes.sum() / free_bytes))
    # Each probe is a search, so try only a few counts, around the `bound` that holds the weights.
    counts = sorted({count + 1, 2 * count, bound, bound + 1, math.ceil(1.5 * bound), 2 * bound})
    fewer = (n for n in counts if n < (with_cuts or _MAX_TRIED_NODES))
    return next((n for n in fewer if _fits(problem, node, n, free_bytes)), with_cuts)


def _fits(problem: Problem, node: Node, count: int, free_bytes: int) -> bool:
    """Return whether offloading or tensor parallelism fits `count` resized copies of `node`."""
    node = replace(node, memory_bytes=node.base_bytes + free_bytes)
    nodes = tuple(replace(node, name=str(number)) for number in range(count))
    cluster = ClusterIndex(Cluster(nodes, problem.cluster.network))
    problem = problem._replace(cluster=cluster).with_objective(max_nodes=count)
    if offload.best_layout(problem, None):
        return True
    return count > 1 and GroupSearch(problem, effort=0).run(None) is not None


def _node_count_for_cuts(chain: LayerChain, free_bytes: int) -> int | None:
    """Return the number of equal nodes that pipeline cuts alone need. None if a layer fits none."""
    start = count = 0
    while start < len(chain):
        stop = furthest_stop(chain, start, free_bytes)
        if stop == start:
            return None
        start, count = stop, count + 1
    return count


def _free_bytes_for_cuts(chain: LayerChain, node_count: int) -> int:
    """Bisect the free memory, in whole MiB, that equal nodes need with pipeline cuts alone."""
    low, high = 0, math.ceil(chain.needed_bytes(0, len(chain)) / MIB)
    while high - low > 1:
        middle = (low + high) // 2
        count = _node_count_for_cuts(chain, middle * MIB)
        low, high = (low, middle) if count and count <= node_count else (middle, high)
    return high * MIB


def _free_bytes(node: Node) -> int:
    return max(0, node_free_bytes(node))


def _quantity(size_bytes: float) -> str:
    """Format a size as a value for nodes.memory, rounded up so that it is enough."""
    return f"{math.ceil(size_bytes / MIB)}Mi"


def _largest_node_clause(node: Node) -> str:
    return (
        f"but the largest node has {format_bytes(_free_bytes(node))} left of its "
        f"{format_bytes(node.memory_bytes)} after the worker's own {format_bytes(node.base_bytes)}."
    )
