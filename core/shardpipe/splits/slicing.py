"""Choosing how to run an oversized layer in slices, one after another, for offloading."""

import math
from collections.abc import Collection
from typing import NamedTuple

from shardpipe.splits.registry import REWRITES
from shardpipe.splits.shard_costs import computed_constant_bytes
from shardpipe.splits.splitter import Splitter
from shardpipe.splits.weights.base import WeightSplit

WEIGHT_SPLITS = tuple(sorted(key for key in REWRITES if isinstance(REWRITES[key], WeightSplit)))
_MAX_SLICES = 256


class Slicing(NamedTuple):
    split: str  # A key of `registry.REWRITES`.
    slices: int
    max_slices: int  # The largest number of slices that the layer allows.


def choose_slicing(
    splitter: Splitter, index: int, slice_bytes: int, among: Collection[str] = ()
) -> Slicing | None:
    """Chooses a split and a slice count for a layer. None if no split divides its weights.

    The ranking prefers, in order: the count that is nearest to slices of `slice_bytes`, partial
    sums that together fit in `slice_bytes`, fewer bytes to copy on disk, and smaller partial sums.
    """
    step = splitter.step
    layer = step.layers[index]
    options = []
    for key in among or [key for key, split in REWRITES.items() if split.can_slice]:
        effect = splitter.effects(key)[index]
        if step.metadata and effect and effect.leads:
            size_bytes = sum(step.weights[name] for name in layer.weights)
            size_bytes += computed_constant_bytes(step, layer)
            max_slices = min(effect.max_parts, _MAX_SLICES)
            count = min(math.ceil(size_bytes / slice_bytes), max_slices)
            result_bytes = sum(step.metadata.tensors[name].size_bytes for name in layer.outputs)
            sums_bytes = count * result_bytes if effect.gives == "sums" else 0
            rank = -count, sums_bytes > slice_bytes, effect.copied_bytes, sums_bytes
            options.append((rank, Slicing(key, count, max_slices)))
    return min(options)[1] if options else None
