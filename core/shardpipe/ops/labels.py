"""The `labels` operation: turns class scores into the names of the best classes."""

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from shardpipe.api.spec import Step
from shardpipe.api.tensor import TensorType
from shardpipe.arrays import Array, Arrays
from shardpipe.errors import InputError
from shardpipe.ops.label_file import read_names
from shardpipe.ops.operation import InputsAndOutputs, Operation, TensorFunction
from shardpipe.units import MIB


@dataclass(frozen=True)
class LabelsOperation(Operation):
    file: str | None = None
    names: tuple[str, ...] = ()
    top: int = 5
    softmax: bool = True

    @classmethod
    def check_required(cls, step: Step) -> None:
        if (step.file is None) == (step.names is None):
            raise InputError(f"Step {step.name!r}: give either file or names.")

    def signature(self) -> InputsAndOutputs:
        # A label file may hold fewer names than `top`, and it has not been read yet.
        shape = ("batch", min(self.top, len(self.names)) if self.names else "top")
        outputs = TensorType("labels", "BYTES", shape), TensorType("scores", "FP32", shape)
        return (TensorType("scores", "FP32", None),), outputs

    def reserve_bytes(self) -> int:
        return MIB

    def sample_inputs(self) -> Arrays:
        scores = np.linspace(0, 1, len(self.names), dtype=np.float32)
        return {"scores": scores[np.newaxis]} if self.names else {}

    def open(self, file: Path | None) -> TensorFunction:
        names = read_names(file) if file else self.names
        if not names:
            raise InputError(f"Step {self.step_name} has no class names. Give it file or names.")
        return partial(self._label, np.array([name.encode() for name in names], dtype=object))

    def _label(self, names: Array, inputs: Arrays) -> Arrays:
        scores = self._as_matrix(inputs["scores"], len(names))
        best = np.argsort(-scores, axis=1, kind="stable")[:, : self.top]
        if self.softmax:
            scores = _softmax(scores)
        return {"labels": names[best], "scores": np.take_along_axis(scores, best, axis=1)}

    def _as_matrix(self, scores: Array, classes: int) -> Array:
        """Reshape scores such as [classes] or [batch, classes, 1, 1] to [batch, classes]."""
        batch, *item = scores.shape if scores.ndim > 1 else (1, scores.size)
        if sum(size != 1 for size in item) > 1:
            raise InputError(
                f"Step {self.step_name} needs scores of shape [batch, classes], "
                f"but got {list(scores.shape)}. Feed it a classifier's output."
            )
        if (count := math.prod(item)) != classes:
            hint = " Some models have a background class first." * (abs(count - classes) == 1)
            raise InputError(
                f"Step {self.step_name} has {classes} class names, but got scores for {count} "
                f"classes. Give one name for each class, in the model's order.{hint}"
            )
        return scores.reshape(batch, classes).astype(np.float32, copy=False)


def _softmax(scores: Array) -> Array:
    finite = np.nan_to_num(scores, nan=np.nan).astype(np.float64)
    powers = np.exp(finite - finite.max(axis=1, keepdims=True))
    probabilities: Array = powers / powers.sum(axis=1, keepdims=True)
    return probabilities.astype(np.float32)
