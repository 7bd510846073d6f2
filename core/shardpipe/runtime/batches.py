"""Batching: stacks the inputs of several requests on axis 0, and splits the outputs again."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from shardpipe.arrays import Arrays
from shardpipe.errors import ShardpipeError


def _batch_size(inputs: Arrays) -> int:
    """The size of axis 0, or 0 if the arrays differ in it: stacking would break broadcasting."""
    counts = {array.shape[0] if array.ndim else 0 for array in inputs.values()}
    return counts.pop() if len(counts) == 1 else 0


def can_stack(first: Arrays, other: Arrays) -> bool:
    return bool(_batch_size(first) and _batch_size(other)) and all(
        (array.dtype, array.shape[1:]) == (other[name].dtype, other[name].shape[1:])
        for name, array in first.items()
    )


def stack(requests: Sequence[Arrays]) -> Arrays:
    return {name: np.concatenate([inputs[name] for inputs in requests]) for name in requests[0]}


def unstack(outputs: Arrays, requests: Sequence[Arrays]) -> list[Arrays]:
    """Split a batch's outputs by request, as copies: a view would keep the whole batch alive."""
    offsets = list(accumulate(map(_batch_size, requests), initial=0))
    if _batch_size(outputs) != offsets[-1]:
        raise ShardpipeError(f"A batch of {offsets[-1]} rows gave outputs with another number.")
    return [
        {name: array[start:stop].copy() for name, array in outputs.items()}
        for start, stop in pairwise(offsets)
    ]
