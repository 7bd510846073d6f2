"""Measuring a model layer by layer, each fed with the real outputs of those before it."""

import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from shardpipe.api.summary import Layer, LayerCost, StepSignature, StepSummary
from shardpipe.api.tensor import SizedTensor, TensorType
from shardpipe.arrays import DTYPES, Array, Arrays, datatype_of, size_bytes
from shardpipe.errors import DoesNotFitError, InputError
from shardpipe.graph.analysis.layers import layers
from shardpipe.graph.analysis.metadata import graph_metadata
from shardpipe.graph.ir.prepared import Span
from shardpipe.memory_model import OPERATOR_BYTES
from shardpipe.profile.batches import with_batch_costs
from shardpipe.profile.operator_trials import Bench, last_readers, still_needed
from shardpipe.profile.shapes import admits
from shardpipe.profile.sliced_layer import SlicedLayer, inputs_of, outputs_of
from shardpipe.profile.trial import Trial
from shardpipe.runtime.errors import OutOfMemoryError
from shardpipe.units import KIB, format_bytes

_RUNS = 2
_NOISE_BYTES = 256 * KIB
"""A figure that adds up over layers counts only above this, or a session's own size would."""


def measure_layers(
    bench: Bench,
    name: str,
    signature: StepSignature,
    inputs: Arrays,
    advance: Callable[[float], None],
) -> tuple[StepSummary, Arrays]:
    """The step with each layer timed alone, and its outputs. `advance` takes the share done."""
    graph = bench.graph
    spans = layers(graph)
    needed_until = last_readers(spans, signature.outputs)
    tensors = {t.name: observed(t.name, inputs[t.name], t) for t in signature.inputs}
    values, measured, start = inputs, [], 0
    for span in spans:
        if span.start != start:
            span = graph.span(start, span.stop)
        result = _measure_layer(bench, span, tensors, values)
        if result is None:
            continue  # No shard can end here, so these operators join the next layer.
        layer, outputs = result
        tensors |= {n: observed(n, array, graph.tensor_type(n)) for n, array in outputs.items()}
        measured.append(with_batch_costs(bench, layer, tensors, values))
        values, start = still_needed(values | outputs, needed_until, span.stop), span.stop
        del result, outputs
        advance(span.stop / graph.operator_count)
    if start != graph.operator_count:
        raise InputError(
            f"An output of step {name!r} is a sequence, a map or an optional value. "
            "Only tensors can be served: export the model with tensor outputs."
        )
    weights, drawn = dict(graph.weights), graph_metadata(graph, measured, tensors)
    return StepSummary(name, signature, tuple(measured), tensors, weights, drawn), values


def observed(name: str, array: Array, inferred: TensorType | None) -> SizedTensor:
    """One request proves no size to be fixed, and not even the rank: only inference can."""
    shape = inferred.shape if inferred and admits(inferred, array.shape) else None
    return SizedTensor(TensorType(name, datatype_of(array), shape), array.shape, size_bytes(array))


class _Measured(NamedTuple):
    mapped: LayerCost
    packed: LayerCost | None
    outputs: Arrays


def _measure_layer(
    bench: Bench, span: Span, tensors: dict[str, SizedTensor], values: Arrays
) -> tuple[Layer, Arrays] | None:
    """None if one of its outputs is not a tensor that workers can send."""
    least_bytes, found = _least_bytes(bench, span), None
    need = f"at least {format_bytes(least_bytes)}"
    if least_bytes <= bench.budget.room_bytes():
        shapes = ", ".join(str(list(values[name].shape)) for name in span.inputs)
        need = f"more than that to run on {shapes}"
        with suppress(OutOfMemoryError), bench.built(span, tensors) as file:
            found = _measure(bench, file, values, bench.weight_bytes(span), span.stop - span.start)
    if found is None:
        with suppress(OutOfMemoryError):
            found = _measure_in_slices(bench, SlicedLayer(bench, span, tensors), values)
    if found is None:
        raise _too_large(bench, span, need)
    outputs = {name: found.outputs[name] for name in span.outputs}
    if not all(map(_is_carriable, outputs.values())):
        return None
    layer = Layer(
        span.name, span.start, span.stop, span.inputs, span.outputs, span.weights, *found[:2]
    )
    return layer, outputs


def _measure_in_slices(bench: Bench, layer: SlicedLayer, values: Arrays) -> _Measured | None:
    """None if no split divides it."""
    mapped, packed = [], []
    for piece in layer.pieces:
        with bench.built_piece(piece.program) as file:
            found = _measure(bench, file, inputs_of(piece, values), piece.weight_bytes, 1)
        mapped.append(found.mapped)
        packed += [found.packed] if found.packed else []
        values = values | outputs_of(piece, found.outputs)
    if not mapped:
        return None
    packed_cost = layer.total(packed) if len(packed) == len(mapped) else None
    return _Measured(layer.total(mapped), packed_cost, values)


def _measure(
    bench: Bench, file: Path, values: Arrays, weight_bytes: int, operators: int
) -> _Measured:
    trial = bench.run(file, values, packed=False, runs=_RUNS)
    mapped = _cost(operators, trial, trial.loaded_bytes, weight_bytes + trial.loaded_bytes)
    packed = _packed_cost(bench, file, values, weight_bytes, operators) if weight_bytes else mapped
    return _Measured(mapped, packed, trial.outputs)


def _is_carriable(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype in DTYPES.values()


def _packed_cost(
    bench: Bench, file: Path, values: Arrays, weight_bytes: int, operators: int
) -> LayerCost | None:
    try:
        trial = bench.run(file, values, packed=True, runs=_RUNS)
        large = weight_bytes > _NOISE_BYTES
        rewritten_bytes = bench.rewritten_bytes(file) if large else weight_bytes
    except OutOfMemoryError:
        return None
    held_bytes = max(weight_bytes, trial.loaded_bytes)
    staged_bytes = 0 if large and rewritten_bytes < _NOISE_BYTES else rewritten_bytes
    return _cost(operators, trial, held_bytes - weight_bytes, held_bytes, staged_bytes)


def _cost(
    operators: int, trial: Trial, copied_bytes: int, held_bytes: int, staged_bytes: int = 0
) -> LayerCost:
    """`held_bytes` is all that stays after a run, and `copied_bytes` what is not its weights."""
    output_bytes = sum(map(size_bytes, filter(_is_carriable, trial.outputs.values())))
    return LayerCost(
        seconds=trial.seconds,
        kept_bytes=operators * OPERATOR_BYTES
        + (copied_bytes if copied_bytes > _NOISE_BYTES else 0),
        load_bytes=max(0, trial.load_peak_bytes - held_bytes - staged_bytes),
        run_bytes=max(0, trial.run_peak_bytes - held_bytes - output_bytes),
        staged_bytes=staged_bytes,
    )


def _least_bytes(bench: Bench, span: Span) -> int:
    least_bytes = bench.weight_bytes(span)
    for output in map(bench.graph.tensor_type, span.outputs):
        if output and output.shape is not None:
            fixed = (axis if isinstance(axis, int) else 0 for axis in output.shape)
            least_bytes += math.prod(fixed) * DTYPES[output.datatype].itemsize
    return least_bytes


def _too_large(bench: Bench, span: Span, need: str) -> DoesNotFitError:
    return DoesNotFitError(
        f"Of the {format_bytes(bench.budget.memory_bytes)} that a node has for measuring, "
        f"{format_bytes(bench.budget.room_bytes())} are left beside the runtime, but layer "
        f"{span.name!r}, with {format_bytes(bench.weight_bytes(span))} of weights, needs {need}. "
        "Add memory, or give smaller input shapes."
    )
