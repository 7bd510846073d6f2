"""Measures a model layer by layer, feeding each layer the real outputs of the earlier ones."""

import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from shardpipe.api.summary import BATCH_SIZES, Layer, LayerCost, StepSignature, StepSummary
from shardpipe.api.tensor import SizedTensor, TensorType
from shardpipe.arrays import DTYPES, Array, Arrays, datatype_of, size_bytes
from shardpipe.errors import DoesNotFitError, InputError
from shardpipe.graph.analysis.batch_independence import keeps_rows
from shardpipe.graph.analysis.layers import layers
from shardpipe.graph.analysis.metadata import graph_metadata
from shardpipe.graph.ir.prepared import OperatorSpan
from shardpipe.memory_model import OPERATOR_BYTES
from shardpipe.profile.meter import CpuTimer, Trial
from shardpipe.profile.shapes import matches_shape
from shardpipe.profile.sliced_layer import SlicedLayer, inputs_of, layer_of, outputs_of
from shardpipe.profile.span_runner import SpanRunner, last_uses, live_values
from shardpipe.runtime.batches import stack
from shardpipe.runtime.errors import OutOfMemoryError
from shardpipe.runtime.session import Session
from shardpipe.units import KIB, MIB, format_bytes

_RUNS = 2
_BATCH_RUNS = 3
_MIN_BATCH_WEIGHT_BYTES = MIB
_MIN_WEIGHT_TO_TENSOR_RATIO = 64
"""Batches are timed only above both minimums, since all that they save is rereading weights."""
_NOISE_BYTES = 256 * KIB
"""Costs that add up over layers count only above this, to exclude each session's own overhead."""


def measure_layers(
    runner: SpanRunner,
    name: str,
    signature: StepSignature,
    inputs: Arrays,
    progress: Callable[[float], None],
) -> tuple[StepSummary, Arrays]:
    """Time each layer alone, and return the step's summary and its outputs."""
    graph = runner.graph
    spans = layers(graph)
    last_use = last_uses(spans, signature.outputs)
    tensors = {t.name: sized_tensor(t.name, inputs[t.name], t) for t in signature.inputs}
    values, measured, start = inputs, [], 0
    for span in spans:
        if span.start != start:
            span = graph.span(start, span.stop)
        result = _measure_layer(runner, span, tensors, values)
        if result is None:
            continue  # No shard can end here, so these operators join the next layer.
        layer, outputs = result
        tensors |= {n: sized_tensor(n, array, graph.tensor_type(n)) for n, array in outputs.items()}
        measured.append(_with_batch_costs(runner, layer, tensors, values))
        values, start = live_values(values | outputs, last_use, span.stop), span.stop
        del result, outputs
        progress(span.stop / graph.operator_count)
    if start != graph.operator_count:
        raise InputError(
            f"An output of step {name!r} is a sequence, a map or an optional value. "
            "Only tensors can be served: export the model with tensor outputs."
        )
    weights, metadata = dict(graph.weights), graph_metadata(graph, measured, tensors)
    return StepSummary(name, signature, tuple(measured), tensors, weights, metadata), values


def sized_tensor(name: str, array: Array, inferred: TensorType | None) -> SizedTensor:
    """Describe an array. Its static shape comes from inference, since one sample proves no axis."""
    shape = inferred.shape if inferred and matches_shape(inferred, array.shape) else None
    return SizedTensor(TensorType(name, datatype_of(array), shape), array.shape, size_bytes(array))


class _Measurement(NamedTuple):
    mapped: LayerCost
    packed: LayerCost | None
    outputs: Arrays


def _measure_layer(
    runner: SpanRunner, span: OperatorSpan, tensors: dict[str, SizedTensor], values: Arrays
) -> tuple[Layer, Arrays] | None:
    """Measure one span. Returns None if it has an output that workers can't send as a tensor."""
    weight_bytes = runner.weight_bytes(span)
    min_bytes, result = _min_bytes(runner, span), None
    need = f"at least {format_bytes(min_bytes)}"
    if min_bytes <= runner.budget.free_bytes():
        shapes = ", ".join(str(list(values[name].shape)) for name in span.inputs)
        need = f"more than that to run on {shapes}"
        with suppress(OutOfMemoryError), runner.model(span, tensors) as file:
            result = _costs(runner, file, values, weight_bytes, span.stop - span.start)
    if result is None:
        with suppress(OutOfMemoryError):
            result = _sliced_costs(runner, SlicedLayer(runner, span, tensors), values)
    if result is None:
        raise DoesNotFitError(
            f"Of the {format_bytes(runner.budget.memory_bytes)} that a node has for measuring, "
            f"{format_bytes(runner.budget.free_bytes())} are left beside the runtime, but layer "
            f"{span.name!r}, with {format_bytes(weight_bytes)} of weights, needs {need}. "
            "Add memory, or give smaller input shapes."
        )
    outputs = {name: result.outputs[name] for name in span.outputs}
    if not all(map(_is_sendable, outputs.values())):
        return None
    return layer_of(span, result.mapped, result.packed), outputs


def _sliced_costs(runner: SpanRunner, layer: SlicedLayer, values: Arrays) -> _Measurement | None:
    """Measure a layer slice by slice. Returns None if no split can divide it."""
    mapped, packed = [], []
    for shard in layer.slices:
        with runner.part_model(shard.program) as file:
            result = _costs(runner, file, inputs_of(shard, values), shard.weight_bytes, 1)
        mapped.append(result.mapped)
        packed += [result.packed] if result.packed else []
        values = values | outputs_of(shard, result.outputs)
    if not mapped:
        return None
    packed_cost = layer.total_cost(packed) if len(packed) == len(mapped) else None
    return _Measurement(layer.total_cost(mapped), packed_cost, values)


def _costs(
    runner: SpanRunner, file: Path, values: Arrays, weight_bytes: int, operators: int
) -> _Measurement:
    trial = runner.run(file, values, packed=False, runs=_RUNS)
    mapped = _cost(operators, trial, trial.loaded_bytes, weight_bytes + trial.loaded_bytes)
    packed = _packed_cost(runner, file, values, weight_bytes, operators) if weight_bytes else mapped
    return _Measurement(mapped, packed, trial.outputs)


def _is_sendable(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype in DTYPES.values()


def _packed_cost(
    runner: SpanRunner, file: Path, values: Arrays, weight_bytes: int, operators: int
) -> LayerCost | None:
    try:
        trial = runner.run(file, values, packed=True, runs=_RUNS)
        is_large = weight_bytes > _NOISE_BYTES
        copy_bytes = runner.optimizer_copy_bytes(file) if is_large else weight_bytes
    except OutOfMemoryError:
        return None
    held_bytes = max(weight_bytes, trial.loaded_bytes)  # Untouched mapped weights don't show yet.
    # Staged copies wait to be prepacked. Small weights can't be measured, so assume one copy.
    staged_bytes = 0 if is_large and copy_bytes < _NOISE_BYTES else copy_bytes
    return _cost(operators, trial, held_bytes - weight_bytes, held_bytes, staged_bytes)


def _cost(
    operators: int, trial: Trial, copied_bytes: int, held_bytes: int, staged_bytes: int = 0
) -> LayerCost:
    """Derive a cost. `held_bytes` stays resident; `copied_bytes` of that is not weights.

    The peaks exclude what the memory model adds itself: held and staged bytes, and the outputs.
    """
    output_bytes = sum(map(size_bytes, filter(_is_sendable, trial.outputs.values())))
    kept_copy_bytes = copied_bytes if copied_bytes > _NOISE_BYTES else 0
    return LayerCost(
        seconds=trial.seconds,
        kept_bytes=operators * OPERATOR_BYTES + kept_copy_bytes,
        load_bytes=max(0, trial.load_peak_bytes - held_bytes - staged_bytes),
        run_bytes=max(0, trial.run_peak_bytes - held_bytes - output_bytes),
        staged_bytes=staged_bytes,
    )


def _min_bytes(runner: SpanRunner, span: OperatorSpan) -> int:
    """A lower bound on a span's memory: its weights, and those outputs whose shape is fixed."""
    min_bytes = runner.weight_bytes(span)
    for output in map(runner.graph.tensor_type, span.outputs):
        if output and output.shape is not None:
            fixed = (axis if isinstance(axis, int) else 0 for axis in output.shape)
            min_bytes += math.prod(fixed) * DTYPES[output.datatype].itemsize
    return min_bytes


def _with_batch_costs(
    runner: SpanRunner, layer: Layer, tensors: dict[str, SizedTensor], values: Arrays
) -> Layer:
    """Add batch costs to a layer. `tensors` has its inputs and outputs, and `values` its inputs."""
    if not keeps_rows(runner.graph, layer.start, layer.stop):  # Stacking could change answers.
        return layer
    layer = replace(layer, keeps_rows=True)
    span = runner.graph.span(layer.start, layer.stop)
    tensor_bytes = sum(tensors[name].size_bytes for name in (*layer.inputs, *layer.outputs))
    min_bytes = max(_MIN_BATCH_WEIGHT_BYTES, _MIN_WEIGHT_TO_TENSOR_RATIO * tensor_bytes)
    if not min_bytes <= runner.weight_bytes(span) <= runner.budget.free_bytes():
        return layer
    inputs = {name: values[name] for name in layer.inputs}
    with runner.model(span, tensors) as file:
        return replace(
            layer,
            mapped=_time_batches(runner, file, inputs, layer.mapped, packed=False),
            packed=layer.packed and _time_batches(runner, file, inputs, layer.packed, packed=True),
        )


def _time_batches(
    runner: SpanRunner, file: Path, inputs: Arrays, cost: LayerCost, *, packed: bool
) -> LayerCost:
    with suppress(OutOfMemoryError, InputError), runner.budget.enforced():
        session = Session(file, runner.threads, packed)
        single, small, large = (
            _batch_seconds(session, inputs, size, runner.threads) for size in (1, *BATCH_SIZES)
        )
        return replace(cost, batch_factors=(small / single, large / single))
    return cost


def _batch_seconds(session: Session, inputs: Arrays, size: int, threads: int) -> float:
    stacked = stack([inputs] * size)
    times = []
    for _ in range(_BATCH_RUNS):
        timer = CpuTimer(threads)
        session(stacked)
        times.append(timer.seconds())
    return max(min(times), 1e-9)
