"""How to run a layer that is too large in slices, one after another."""

import math
from collections.abc import Collection
from typing import NamedTuple

from shardpipe.splits.shard_costs import computed_constant_bytes
from shardpipe.splits.splitter import Splitter

WEIGHT_SPLITS = ("channel", "dense-input", "dense-output", "filter")
_MOST_SLICES = 256


class Slicing(NamedTuple):
    split: str
    """A key of `registry.REWRITES`."""
    slices: int
    most: int


def slicing(
    splitter: Splitter, index: int, slice_bytes: int, among: Collection[str] = ()
) -> Slicing | None:
    """For the layer of that index. None if nothing divides its weights.

    Slices that are ranges of the model's file are best, unless each makes a large term of a sum.
    """
    step = splitter.step
    layer = step.layers[index]
    options = []
    for key in among or (*WEIGHT_SPLITS, "sparse", "reload"):
        division = splitter.divisions(key)[index]
        if step.metadata and division and division.leads:
            size_bytes = sum(step.weights[name] for name in layer.weights)
            size_bytes += computed_constant_bytes(step, layer)
            most = min(division.most_parts, _MOST_SLICES)
            count = min(math.ceil(size_bytes / slice_bytes), most)
            result_bytes = sum(step.metadata.tensors[name].size_bytes for name in layer.outputs)
            terms_bytes = count * result_bytes if division.gives == "sums" else 0
            order = -count, terms_bytes > slice_bytes, division.copied_bytes, terms_bytes
            options.append((order, Slicing(key, count, most)))
    return min(options)[1] if options else None
