"""Correcting the layers' figures by running as many of them together as fit.

A layer alone pays for a call and for layout changes, and loses fusions with its neighbours, so its
time is too long. Those same fusions may copy weights, so its memory may be too low.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import islice, takewhile

from msgspec.structs import replace

from shardpipe.api.summary import Layer, LayerCost, StepSummary
from shardpipe.arrays import Arrays
from shardpipe.memory_model import CODE_BYTES, Footprint
from shardpipe.profile.operator_trials import Bench, last_readers, still_needed
from shardpipe.profile.sliced_layer import SlicedLayer
from shardpipe.profile.speed import SpeedMeasurement, drift
from shardpipe.runtime.errors import OutOfMemoryError

_RUNS = 4
_MOST_JUDGING_SECONDS = 0.5
_MAX_WINDOW_LAYERS = 200
"""One factor for a whole window would blur a part of tiny operators with one of heavy ones."""


def calibrate(
    bench: Bench,
    pace: SpeedMeasurement,
    step: StepSummary,
    inputs: Arrays,
    packed: bool,
    advance: Callable[[float], None],
) -> StepSummary:
    """The step with its packed or its mapped costs corrected. `advance` takes the share done."""
    layers = list(step.layers)
    footprint = Footprint(step, packed)
    needed_until = last_readers(layers, step.signature.outputs)
    values, first = inputs, 0
    while first < len(layers):
        predictions = _fitting(footprint, first, bench.budget.room_bytes())
        count, trial = len(predictions), None
        while count and trial is None:
            window = layers[first : first + count]
            span = bench.graph.span(window[0].start, window[-1].stop)
            try:
                with bench.built(span, step.tensors) as file:
                    trial = bench.run(file, values, packed, _RUNS)
            except OutOfMemoryError:
                count //= 2
        if trial:
            peak_bytes = max(trial.load_peak_bytes, trial.run_peak_bytes)
            missed_bytes = max(0, peak_bytes + CODE_BYTES - predictions[count - 1])
            judging_seconds = min(_RUNS * trial.usual_seconds * pace.stretch, _MOST_JUDGING_SECONDS)
            seconds = trial.usual_seconds / drift(pace, bench.threads, judging_seconds)
            layers[first : first + count] = _corrected(step, window, packed, seconds, missed_bytes)
        outputs = trial.outputs if trial else _pass_through(bench, step, layers[first], values)
        if outputs is None:
            break
        first += max(count, 1)
        values = still_needed(values | outputs, needed_until, layers[first - 1].stop)
        del trial, outputs
        advance(first / len(layers))
    return replace(step, layers=tuple(layers))


def _pass_through(bench: Bench, step: StepSummary, layer: Layer, values: Arrays) -> Arrays | None:
    """The outputs of a layer that fits no window: run mapped, else in slices, else None."""
    span = bench.graph.span(layer.start, layer.stop)
    if bench.weight_bytes(span) <= bench.budget.room_bytes():
        with suppress(OutOfMemoryError), bench.built(span, step.tensors) as file:
            return bench.run(file, values, packed=False, runs=1).outputs
    sliced = SlicedLayer(bench, span, step.tensors)
    with suppress(OutOfMemoryError):
        return sliced.outputs(values) if sliced.pieces else None
    return None


def _fitting(footprint: Footprint, first: int, room_bytes: int) -> list[int]:
    """The predictions for each longer window, while it fits. The code is paged in already."""
    limit_bytes = room_bytes + CODE_BYTES
    sizes = islice(footprint.added_bytes_from(first), _MAX_WINDOW_LAYERS)
    return list(takewhile(lambda size: size <= limit_bytes, sizes))


def _corrected(
    step: StepSummary, window: Sequence[Layer], packed: bool, seconds: float, missed_bytes: int
) -> list[Layer]:
    """Share out the time as the layers took it alone, and the missed memory by their weights."""
    costs = [(layer.packed if packed else None) or layer.mapped for layer in window]
    times = _without_call_overhead(costs, seconds)
    sizes = [1 + sum(step.weights[name] for name in layer.weights) for layer in window]
    time_scale, total_bytes = seconds / sum(times), sum(sizes)
    corrected = []
    for layer, cost, time, size in zip(window, costs, times, sizes, strict=True):
        kept_bytes = cost.kept_bytes + missed_bytes * size // total_bytes
        cost = replace(cost, seconds=time * time_scale, kept_bytes=kept_bytes)
        corrected.append(replace(layer, packed=cost) if packed else replace(layer, mapped=cost))
    return corrected


def _without_call_overhead(costs: Sequence[LayerCost], seconds: float) -> list[float]:
    """A thousand trivial layers are all overhead, and would otherwise outweigh a real one."""
    alone = [cost.seconds for cost in costs]
    overhead = min(0.9 * min(alone), max(0.0, sum(alone) - seconds) / len(alone))
    return [max(time - overhead, 1e-9) for time in alone]
