"""Saying why the splits that a spec names can't be used, when the pipeline fits without them."""

from shardpipe.errors import DoesNotFitError, InputError
from shardpipe.planner.cost.estimate import Estimate
from shardpipe.planner.cost.objective import LAYER_SPLITS, Objective, splits_of
from shardpipe.planner.model.layer_chain import LayerChain
from shardpipe.planner.search.tensor_parallel.split_selection import SplitOptions

_APPLIES_TO = {
    "spatial": "convolution",
    "channel": "convolution with a floating-point weight",
    "filter": "convolution with a floating-point weight and several input channels",
    "dense-output": "Gemm or MatMul with a floating-point weight",
    "dense-input": "Gemm or MatMul with a floating-point weight",
    "sparse": "Gemm or MatMul with a float32 weight of at least half zeros",
}


def _reload_error(named: str, chain: LayerChain, goal: Objective) -> InputError | None:
    if "spatial" in goal.splits:
        return InputError(f"{named} can't be: strips don't reload. Leave one of the two out.")
    if not any(any(step.weights.values()) for step in chain.steps):
        return InputError(f"{named} needs weights, but the pipeline has none. Leave reload out.")
    return None


def splits_error(chain: LayerChain, goal: Objective, unforced: Estimate) -> InputError:
    named = f"splits: [{', '.join(sorted(goal.splits))}]"
    inside = sorted(goal.splits & LAYER_SPLITS)
    ways = SplitOptions(chain, inside)
    if missing := [name for name in inside if name not in ways.names]:
        return InputError(
            f"{named} needs a {_APPLIES_TO[missing[0]]} that {missing[0]} can divide, but the "
            f"pipeline has none. Leave {missing[0]} out."
        )
    for name in inside:
        own = ways.leads[:, [other == name for other in ways.names]].any(axis=1)
        rivals = {ways.names[way] for way in ways.leads[own].any(axis=0).nonzero()[0]} - {None}
        if own.sum() < len(rivals):
            return InputError(
                f"{named} needs a layer for each of {' and '.join(sorted(map(str, rivals)))}, but "
                f"only {own.sum()} suits {name}. Leave one of them out."
            )
    if "reload" in goal.splits and (error := _reload_error(named, chain, goal)):
        return error
    if "pipeline" in goal.splits and len(chain) == 1:
        return InputError(
            f"{named} needs a place to cut, but the model is a single layer. Leave pipeline out."
        )
    least_nodes = len(goal.splits - LAYER_SPLITS) + 1 + bool(inside)
    if inside and goal.splits - LAYER_SPLITS == {"replicate"}:
        least_nodes = 4
    if "reload" in goal.splits:
        least_nodes = 2 ** len(goal.splits & {"pipeline", "replicate"})
    if goal.max_nodes < least_nodes:
        return InputError(
            f"{named} needs at least {least_nodes} nodes, but only {goal.max_nodes} can be used. "
            "Add nodes, raise nodes.max if it is set, or leave splits out."
        )
    unnamed = (LAYER_SPLITS | {"reload"}) - goal.splits
    others = [name for name in splits_of(unforced.layout) if name in unnamed]
    way_out = f", also name [{', '.join(others)}]" if others else ""
    return DoesNotFitError(
        f"{named} needs more memory than the {goal.max_nodes} nodes have, though the pipeline "
        f"fits otherwise. Add nodes or memory{way_out}, or leave splits out."
    )
