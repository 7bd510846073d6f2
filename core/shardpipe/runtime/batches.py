"""Stacking the inputs of several requests on axis 0, and parting the outputs again."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from shardpipe.arrays import Arrays
from shardpipe.errors import ShardpipeError


def rows_of(inputs: Arrays) -> int:
    """0 unless all agree: a single row beside several is broadcast, which stacking would undo."""
    counts = {array.shape[0] if array.ndim else 0 for array in inputs.values()}
    return counts.pop() if len(counts) == 1 else 0


def can_stack(one: Arrays, other: Arrays) -> bool:
    return bool(rows_of(one) and rows_of(other)) and all(
        (array.dtype, array.shape[1:]) == (other[name].dtype, other[name].shape[1:])
        for name, array in one.items()
    )


def stack(requests: Sequence[Arrays]) -> Arrays:
    return {name: np.concatenate([inputs[name] for inputs in requests]) for name in requests[0]}


def part(outputs: Arrays, requests: Sequence[Arrays]) -> list[Arrays]:
    """Copies, since one request's view would keep the whole batch's memory alive."""
    borders = list(accumulate(map(rows_of, requests), initial=0))
    if rows_of(outputs) != borders[-1]:
        raise ShardpipeError(f"A batch of {borders[-1]} rows gave outputs with another number.")
    return [
        {name: array[start:stop].copy() for name, array in outputs.items()}
        for start, stop in pairwise(borders)
    ]
