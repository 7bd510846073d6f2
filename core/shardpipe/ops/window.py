"""The `window` operation: stacks the last values of a sequence on a new first axis.

A window has state, so the gateway keeps it and no worker runs it. Code that has to treat windows
differently from other steps asks `is_window` or `window_of`.
"""

import itertools
from collections import deque
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from shardpipe.api.spec import Step
from shardpipe.api.tensor import TensorType
from shardpipe.arrays import Array, Arrays
from shardpipe.errors import InputError
from shardpipe.ops.operation import Operation, TensorFunction


@dataclass(frozen=True)
class WindowOperation(Operation):
    size: int
    stride: int = 1  # A full window gives a result for every `stride` values.
    accepts_any_type = True

    @classmethod
    def check_required(cls, step: Step) -> None:
        if step.size is None:
            raise InputError(f"Step {step.name!r}: give the window's size, such as size: 10.")

    def output_type(self, x: TensorType) -> TensorType:
        """Return the real type of `y`, which follows from the tensor that feeds the window."""
        return TensorType("y", x.datatype, None if x.shape is None else (self.size, *x.shape))

    def open(self, file: Path | None) -> TensorFunction:
        """Return a window over one sequence: the reference that `shardpipe verify` checks with."""
        recent: deque[Array] = deque(maxlen=self.size)
        since_full = itertools.count(1 - self.size)  # Gives 0 for the value that fills it.

        def run(inputs: Arrays) -> Arrays:
            recent.append(inputs["x"])
            is_due = next(since_full) % self.stride == 0 and len(recent) == self.size
            return {"y": np.stack(recent)} if is_due else {}

        return run


def is_window(step: Step) -> bool:
    return step.op == "window"


def window_of(step: Step) -> WindowOperation | None:
    return WindowOperation.from_step(step) if is_window(step) else None
