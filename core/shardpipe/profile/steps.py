"""Measuring one step, a model or a built-in operation, on given inputs."""

from collections.abc import Callable

import numpy as np

from shardpipe import ops
from shardpipe.api.plan import OperationCall
from shardpipe.api.spec import Step
from shardpipe.api.summary import Layer, LayerCost, StepSignature, StepSummary
from shardpipe.arrays import Array, Arrays
from shardpipe.errors import DoesNotFitError
from shardpipe.graph.ir.prepared import PreparedGraph
from shardpipe.models.cache import ModelCache
from shardpipe.profile.calibration import calibrate
from shardpipe.profile.layers import measure_layers, observed
from shardpipe.profile.memory_meter import Budget
from shardpipe.profile.operator_trials import Bench
from shardpipe.profile.sparse import with_pruned_layers
from shardpipe.profile.speed import SpeedMeasurement
from shardpipe.profile.trial import run_trial
from shardpipe.runtime.errors import OutOfMemoryError
from shardpipe.runtime.programs import open_program
from shardpipe.units import format_bytes

_OPERATION_RUNS = 3


def measure_step(
    cache: ModelCache,
    step: Step,
    signature: StepSignature,
    inputs: Arrays,
    threads: int,
    pace: SpeedMeasurement,
    budget: Budget,
    advance: Callable[[float], None],
) -> tuple[StepSummary, Arrays]:
    """Its summary, with times in CPU seconds, and its outputs. `advance` takes the share done."""
    if step.size:
        return _size_window(step.name, signature, inputs["x"], step.size)
    if step.op or signature.digest is None:
        return _measure_operation(cache, step, signature, inputs, budget)
    directory = cache.directory(signature.digest)
    bench = Bench(PreparedGraph.load(directory), directory, threads, budget)
    summary, outputs = measure_layers(
        bench, step.name, signature, inputs, lambda s: advance(0.6 * s)
    )
    summary = calibrate(bench, pace, summary, inputs, False, lambda s: advance(0.6 + 0.2 * s))
    summary = calibrate(bench, pace, summary, inputs, True, lambda s: advance(0.8 + 0.2 * s))
    return with_pruned_layers(bench, summary), outputs


def _size_window(
    name: str, signature: StepSignature, x: Array, size: int
) -> tuple[StepSummary, Arrays]:
    """It has no layer, since no node runs it."""
    y = np.stack([x] * size)
    tensors = {"x": observed("x", x, None), "y": observed("y", y, None)}
    return StepSummary(name, signature, (), tensors, {}, has_arena=False), {"y": y}


def _measure_operation(
    cache: ModelCache, step: Step, signature: StepSignature, inputs: Arrays, budget: Budget
) -> tuple[StepSummary, Arrays]:
    call = OperationCall(step, signature.digest)
    try:
        trial = run_trial(lambda: open_program(cache, call, 1), inputs, _OPERATION_RUNS, 1, budget)
    except OutOfMemoryError as error:
        raise DoesNotFitError(
            f"Step {step.name!r} needs more than the {format_bytes(budget.room_bytes())} that are "
            f"left of the {format_bytes(budget.memory_bytes)} that a node has for measuring. "
            "Add memory."
        ) from error
    cost = LayerCost(
        seconds=trial.seconds,
        kept_bytes=trial.loaded_bytes,
        load_bytes=max(0, trial.load_peak_bytes - trial.loaded_bytes),
        run_bytes=max(trial.run_peak_bytes - trial.loaded_bytes, ops.reserve_bytes(step)),
    )
    layer = Layer(
        name=step.name,
        start=0,
        stop=1,
        inputs=tuple(tensor.name for tensor in signature.inputs),
        outputs=tuple(tensor.name for tensor in signature.outputs),
        weights=(),
        mapped=cost,
        packed=None,
    )
    values = inputs | trial.outputs
    tensors = {
        tensor.name: observed(tensor.name, values[tensor.name], tensor)
        for tensor in (*signature.inputs, *signature.outputs)
    }
    return StepSummary(step.name, signature, (layer,), tensors, {}, has_arena=False), trial.outputs
