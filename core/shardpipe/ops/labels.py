"""The `labels` operation: class scores to the names of the best classes."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from shardpipe.api.spec import Step
from shardpipe.api.tensor import TensorType
from shardpipe.arrays import Array, Arrays
from shardpipe.errors import InputError
from shardpipe.ops import Signature
from shardpipe.ops.label_file import read_names
from shardpipe.units import MIB

_DEFAULT_TOP = 5


def signature(step: Step) -> Signature:
    # A file may hold fewer names than `top`, and is not at hand here.
    top = min(step.top or _DEFAULT_TOP, len(step.names)) if step.names else "top"
    return (
        (TensorType("scores", "FP32", None),),
        (
            TensorType("labels", "BYTES", ("batch", top)),
            TensorType("scores", "FP32", ("batch", top)),
        ),
    )


def open_operation(step: Step, file: Path | None) -> Callable[[Arrays], Arrays]:
    names = read_names(file) if file else step.names
    if not names:
        raise InputError(f"Step {step.name} has no class names. Give it file or names.")
    return partial(_label, step, np.array([name.encode() for name in names], dtype=object))


def sample_inputs(step: Step) -> Arrays:
    if not step.names:
        return {}
    return {"scores": np.linspace(0, 1, len(step.names), dtype=np.float32)[np.newaxis]}


def reserve_bytes(step: Step) -> int:
    return MIB


def _label(step: Step, names: Array, inputs: Arrays) -> Arrays:
    scores = _rows(step, inputs["scores"], len(names))
    best = np.argsort(-scores, axis=1, kind="stable")[:, : step.top or _DEFAULT_TOP]
    if step.softmax is not False:
        scores = _softmax(scores)
    return {"labels": names[best], "scores": np.take_along_axis(scores, best, axis=1)}


def _rows(step: Step, scores: Array, classes: int) -> Array:
    """As [batch, classes], also from [classes] and [batch, classes, 1, 1]."""
    batch, *item = scores.shape if scores.ndim > 1 else (1, scores.size)
    if sum(size != 1 for size in item) > 1:
        raise InputError(
            f"Step {step.name} needs scores of shape [batch, classes], "
            f"but got {list(scores.shape)}. Feed it a classifier's output."
        )
    count = math.prod(item)
    if count != classes:
        hint = " Some models have a background class first." if abs(count - classes) == 1 else ""
        raise InputError(
            f"Step {step.name} has {classes} class names, but got scores for {count} classes. "
            f"Give one name for each class, in the model's order.{hint}"
        )
    return scores.reshape(batch, classes).astype(np.float32, copy=False)


def _softmax(scores: Array) -> Array:
    finite = np.nan_to_num(scores, nan=np.nan).astype(np.float64)
    powers = np.exp(finite - finite.max(axis=1, keepdims=True))
    probabilities: Array = powers / powers.sum(axis=1, keepdims=True)
    return probabilities.astype(np.float32)
