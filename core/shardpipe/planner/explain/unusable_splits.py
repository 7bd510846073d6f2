"""The error for forced splits that can't be used, although the pipeline fits without them."""

from shardpipe.errors import DoesNotFitError, InputError
from shardpipe.planner.cost.estimate import Estimate
from shardpipe.planner.cost.objective import LAYER_SPLITS, Objective, splits_of
from shardpipe.planner.model.layer_chain import LayerChain
from shardpipe.planner.search.offload import strategy as offload
from shardpipe.planner.search.tensor_parallel.split_selection import SplitOptions
from shardpipe.splits.registry import SPLITS


def splits_error(chain: LayerChain, objective: Objective, unforced: Estimate) -> InputError:
    """Return the first reason that applies. `unforced` is the best layout with no split forced."""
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
    min_nodes = len(splits - LAYER_SPLITS) + 1 + bool(layer_splits)
    if layer_splits and splits - LAYER_SPLITS == {"replicate"}:
        min_nodes = 4
    if offload.is_forced(objective):
        min_nodes = 2 ** len(splits & {"pipeline", "replicate"})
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
