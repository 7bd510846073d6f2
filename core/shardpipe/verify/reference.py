"""The reference for `shardpipe verify`: the unsplit pipeline, and the error relative to it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import onnxruntime as ort

from shardpipe.api.plan import input_tensor_id, step_tensor_id
from shardpipe.api.spec import PipelineSpec
from shardpipe.api.summary import StepSignature
from shardpipe.arrays import Array, Arrays
from shardpipe.models.cache import ModelCache
from shardpipe.ops.operation import TensorFunction
from shardpipe.ops.registry import operation_of
from shardpipe.ops.window import is_window
from shardpipe.runtime.errors import translate_errors
from shardpipe.runtime.programs.gate import gather_outputs, run_gate
from shardpipe.runtime.session import EXACT_MATMUL_CONFIG
from shardpipe.spec.dag import build_step_graph
from shardpipe.spec.validation import ordered_steps

_LOG_ERRORS_ONLY = 3


class ReferencePipeline:
    """Runs each model's original file in a plain session, sharing no graph code with shards.

    Successive calls form one sequence.
    """

    def __init__(
        self, spec: PipelineSpec, signatures: dict[str, StepSignature], cache: ModelCache
    ) -> None:
        self.steps_run: set[str] = set()
        self._graph = build_step_graph(spec, signatures)
        gates = {gate.step: (name, gate) for name, gate in self._graph.gates.items()}
        self._windows = [operation_of(step) for step in spec.all_steps if is_window(step)]
        self._steps: dict[str, TensorFunction] = {}
        for step in ordered_steps(spec):  # A step's gate, if it has one, runs just before it.
            if step.name in gates:
                name, gate = gates[step.name]
                self._steps[name] = partial(run_gate, gate)
            digest = signatures[step.name].digest
            file = cache.original(digest) if digest else None
            if step.model and file:
                self._steps[step.name] = _open_model(file)
            else:
                self._steps[step.name] = operation_of(step).open(file)

    def __call__(self, inputs: Arrays) -> Arrays:
        values = {input_tensor_id(name): array for name, array in inputs.items()}
        for step, run in self._steps.items():
            tensor_ids = self._graph.step_inputs[step]
            if all(tensor_id in values for tensor_id in tensor_ids.values()):
                self.steps_run.add(step)
                step_inputs = {name: values[tensor_id] for name, tensor_id in tensor_ids.items()}
                values |= {
                    step_tensor_id(step, name): array for name, array in run(step_inputs).items()
                }
        return gather_outputs(self._graph.flow, values)

    def restart_sequence(self) -> None:
        self._steps |= {window.step_name: window.open(None) for window in self._windows}


def _open_model(file: Path) -> TensorFunction:
    options = ort.SessionOptions()
    options.log_severity_level = _LOG_ERRORS_ONLY
    options.add_session_config_entry(*EXACT_MATMUL_CONFIG)  # As in shards: no 8-bit rounding.
    with translate_errors("load the whole model"):
        session = ort.InferenceSession(file, options, providers=["CPUExecutionProvider"])
    names = [output.name for output in session.get_outputs()]

    def run(inputs: Arrays) -> Arrays:
        feed = {name: _map_text(array, bytes.decode) for name, array in inputs.items()}
        with translate_errors("run the whole model"):
            results = session.run(names, feed)
        return {n: _map_text(_as_array(r), str.encode) for n, r in zip(names, results, strict=True)}

    return run


def _as_array(result: Array | list[dict[object, float]]) -> Array:
    if isinstance(result, list):  # ZipMap returns dicts, which shardpipe serves as one tensor.
        return np.array([list(row.values()) for row in result], np.float32)
    return result


def _map_text(array: Array, convert: Callable[..., object]) -> Array:
    if array.dtype != object:
        return array
    return np.array([convert(item) for item in array.flat], object).reshape(array.shape)


@dataclass(frozen=True, order=True)
class Difference:
    """How far an output is from the expected one. Instances are ordered by `relative` first."""

    relative: float  # absolute / largest_value. Infinite for incomparable tensors.
    absolute: float  # The largest error of any element.
    largest_value: float  # The largest finite magnitude in the expected tensor.


INCOMPARABLE = Difference(math.inf, math.inf, math.nan)


def difference(expected: Array, actual: Array) -> Difference:
    """Measure the error of finite floats. Every other element must match exactly."""
    if (expected.shape, expected.dtype) != (actual.shape, actual.dtype):
        return INCOMPARABLE
    if expected.dtype.kind != "f":
        return Difference(0, 0, math.nan) if np.array_equal(expected, actual) else INCOMPARABLE
    finite = np.isfinite(expected)
    if not np.array_equal(expected[~finite], actual[~finite], equal_nan=True):
        return INCOMPARABLE
    values = expected[finite].astype(np.float64)
    error = float(np.abs(values - actual[finite]).max(initial=0))
    largest = float(np.abs(values).max(initial=0))
    if math.isnan(error) or (error and not largest):
        return INCOMPARABLE
    return Difference(error / largest if error else 0, error, largest)
