"""The `pyramid` operation: the maxima over all of a window's time, its halves, its quarters ..."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from shardpipe.api.spec import Step
from shardpipe.api.tensor import TensorType
from shardpipe.arrays import Arrays
from shardpipe.errors import InputError
from shardpipe.ops import Signature

_DEFAULT_LEVELS = 4


def signature(step: Step) -> Signature:
    return (TensorType("x", "FP32", None),), (TensorType("y", "FP32", None),)


def open_operation(step: Step, file: Path | None) -> Callable[[Arrays], Arrays]:
    return partial(_pool, step)


def sample_inputs(step: Step) -> Arrays:
    return {}


def reserve_bytes(step: Step) -> int:
    """It needs nothing but its output."""
    return 0


def _pool(step: Step, inputs: Arrays) -> Arrays:
    x = inputs["x"]
    if not x.ndim or not len(x):
        raise InputError(
            f"Step {step.name} pools over the first axis, but got the shape {list(x.shape)}. "
            "Feed it a window's output."
        )
    spans = list(_spans(len(x), step.levels or _DEFAULT_LEVELS))
    y = np.empty((len(spans), *x.shape[1:]), x.dtype)
    for index, span in enumerate(spans):
        x[span].max(axis=0, out=y[index, ...])
    return {"y": y}


def _spans(length: int, levels: int) -> Iterator[slice]:
    """A value that lies across the border of two spans is in both, so that none is empty."""
    for parts in (2**level for level in range(levels)):
        for part in range(parts):
            yield slice(part * length // parts, math.ceil((part + 1) * length / parts))
