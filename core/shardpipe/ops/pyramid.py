"""The `pyramid` operation: temporal pyramid max pooling over a window, its halves, quarters ..."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from shardpipe.arrays import Arrays
from shardpipe.errors import InputError
from shardpipe.ops.operation import Operation, TensorFunction


@dataclass(frozen=True)
class PyramidOperation(Operation):
    levels: int = 4  # Level n divides the window into 2**n bins, from n = 0.

    def open(self, file: Path | None) -> TensorFunction:
        return self._pool

    def _pool(self, inputs: Arrays) -> Arrays:
        x = inputs["x"]
        if not x.ndim or not len(x):
            raise InputError(
                f"Step {self.step_name} pools over the first axis, but got the shape "
                f"{list(x.shape)}. Feed it a window's output."
            )
        # A value on a boundary is in both bins, so none is empty.
        bins = [
            slice(index * len(x) // count, math.ceil((index + 1) * len(x) / count))
            for count in (2**level for level in range(self.levels))
            for index in range(count)
        ]
        y = np.empty((len(bins), *x.shape[1:]), x.dtype)
        for index, rows in enumerate(bins):
            x[rows].max(axis=0, out=y[index, ...])
        return {"y": y}
