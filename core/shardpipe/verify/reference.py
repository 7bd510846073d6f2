"""The answers of a pipeline that is not split, and how far other answers are from them."""

import itertools
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import onnxruntime as ort

from shardpipe import ops
from shardpipe.api.plan import input_tensor_id, step_tensor_id
from shardpipe.api.spec import PipelineSpec
from shardpipe.api.summary import StepSignature
from shardpipe.arrays import Array, Arrays
from shardpipe.models.cache import ModelCache
from shardpipe.runtime.errors import explained
from shardpipe.runtime.gate import gather, run_gate
from shardpipe.runtime.session import EXACT_PRODUCTS
from shardpipe.spec.dag import build_step_graph
from shardpipe.spec.validation import ordered_steps

_ERRORS_ONLY = 3


class ReferencePipeline:
    """Runs each model's own file in a plain session, so it shares no graph code with shards.

    Its calls form one stream.
    """

    def __init__(
        self, spec: PipelineSpec, signatures: dict[str, StepSignature], cache: ModelCache
    ) -> None:
        self.ran: set[str] = set()
        """The steps that some call has reached."""
        self._wiring = build_step_graph(spec, signatures)
        gates = {gate.step: (name, gate) for name, gate in self._wiring.gates.items()}
        self._steps: dict[str, Callable[[Arrays], Arrays]] = {}
        for step in ordered_steps(spec):
            if step.name in gates:
                name, gate = gates[step.name]
                self._steps[name] = partial(run_gate, gate)
            digest = signatures[step.name].digest
            file = cache.original(digest) if digest else None
            if step.size:
                self._steps[step.name] = _window(step.size, step.stride or 1)
            elif step.model and file:
                self._steps[step.name] = _whole_model(file)
            else:
                self._steps[step.name] = ops.open_operation(step, file)

    def __call__(self, inputs: Arrays) -> Arrays:
        values = {input_tensor_id(name): array for name, array in inputs.items()}
        for step, run in self._steps.items():
            wires = self._wiring.step_inputs[step]
            if all(source in values for source in wires.values()):
                self.ran.add(step)
                own = {name: values[source] for name, source in wires.items()}
                values |= {step_tensor_id(step, name): array for name, array in run(own).items()}
        return gather(self._wiring.flow, values)

    def forget_stream(self) -> None:
        self._steps |= {w.step: _window(w.size, w.stride) for w in self._wiring.flow.windows}


def _window(size: int, stride: int) -> Callable[[Arrays], Arrays]:
    recent: deque[Array] = deque(maxlen=size)
    beyond = itertools.count(1 - size)

    def run(inputs: Arrays) -> Arrays:
        recent.append(inputs["x"])
        return {"y": np.stack(recent)} if next(beyond) % stride == 0 and len(recent) == size else {}

    return run


def _whole_model(file: Path) -> Callable[[Arrays], Arrays]:
    options = ort.SessionOptions()
    options.log_severity_level = _ERRORS_ONLY
    options.add_session_config_entry(*EXACT_PRODUCTS)
    with explained("load the whole model"):
        session = ort.InferenceSession(file, options, providers=["CPUExecutionProvider"])
    names = [output.name for output in session.get_outputs()]

    def run(inputs: Arrays) -> Arrays:
        feed = {name: _map_text(array, bytes.decode) for name, array in inputs.items()}
        with explained("run the whole model"):
            results = session.run(names, feed)
        return {n: _map_text(_as_array(r), str.encode) for n, r in zip(names, results, strict=True)}

    return run


def _as_array(result: Array | list[dict[object, float]]) -> Array:
    if isinstance(result, list):  # ZipMap's rows, which are served as one tensor.
        return np.array([list(row.values()) for row in result], np.float32)
    return result


def _map_text(array: Array, convert: Callable[..., object]) -> Array:
    if array.dtype != object:
        return array
    return np.array([convert(item) for item in array.flat], object).reshape(array.shape)


@dataclass(frozen=True, order=True)
class Difference:
    relative: float
    """The largest error, as a share of the largest value. Infinite if they can't be subtracted."""
    absolute: float
    largest_value: float


UNLIKE = Difference(math.inf, math.inf, math.nan)


def difference(expected: Array, actual: Array) -> Difference:
    if (expected.shape, expected.dtype) != (actual.shape, actual.dtype):
        return UNLIKE
    if expected.dtype.kind != "f":
        return Difference(0, 0, math.nan) if np.array_equal(expected, actual) else UNLIKE
    finite = np.isfinite(expected)
    if not np.array_equal(expected[~finite], actual[~finite], equal_nan=True):
        return UNLIKE
    values = expected[finite].astype(np.float64)
    error = float(np.abs(values - actual[finite]).max(initial=0))
    largest = float(np.abs(values).max(initial=0))
    if math.isnan(error) or (error and not largest):
        return UNLIKE
    return Difference(error / largest if error else 0, error, largest)
