"""Calibrates per-layer costs by running as many consecutive layers together as fit in memory.

A layer that runs alone pays for a call and for layout changes, and loses fusions with adjacent
layers, so its time is overestimated. Those fusions may copy weights, so its memory may be too low.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import islice

from msgspec.structs import replace

from shardpipe.api.summary import Layer, StepSummary
from shardpipe.arrays import Arrays
from shardpipe.memory_model import CODE_BYTES, Footprint
from shardpipe.profile.sliced_layer import SlicedLayer
from shardpipe.profile.span_runner import SpanRunner, last_uses, live_values, spans_that_fit
from shardpipe.profile.speed import SpeedMeasurement, slowdown_since
from shardpipe.runtime.errors import OutOfMemoryError

_RUNS = 4
_MAX_PROBE_SECONDS = 0.5  # The longest that the CPU's current speed is measured after a span.
_MAX_SPAN_LAYERS = 200
"""One factor scales all of a span's times, so a longer span would mix tiny and heavy layers."""


def calibrate(
    runner: SpanRunner,
    baseline: SpeedMeasurement,
    step: StepSummary,
    inputs: Arrays,
    packed: bool,
    progress: Callable[[float], None],
) -> StepSummary:
    """Correct a step's prepacked or mapped costs. `progress` is called with the fraction done."""
    layers = list(step.layers)
    footprint = Footprint(step, packed)
    last_use = last_uses(layers, step.signature.outputs)
    values, start = inputs, 0
    while start < len(layers):
        fitting = spans_that_fit(footprint, start, runner.budget.free_bytes())
        predicted_bytes = list(islice(fitting, _MAX_SPAN_LAYERS))  # For 1, 2, 3... layers.
        count, trial = len(predicted_bytes), None
        while count and trial is None:
            together = layers[start : start + count]
            span = runner.graph.span(together[0].start, together[-1].stop)
            try:
                with runner.model(span, step.tensors) as file:
                    trial = runner.run(file, values, packed, _RUNS)
            except OutOfMemoryError:
                count //= 2
        if trial:
            peak_bytes = max(trial.load_peak_bytes, trial.run_peak_bytes)
            # The prediction counts the runtime's code, but the measured growth does not.
            extra_bytes = max(0, peak_bytes + CODE_BYTES - predicted_bytes[count - 1])
            wall_seconds = _RUNS * trial.median_seconds * baseline.wall_per_cpu
            probe_seconds = min(wall_seconds, _MAX_PROBE_SECONDS)
            seconds = trial.median_seconds / slowdown_since(baseline, runner.threads, probe_seconds)
            layers[start : start + count] = _corrected(step, together, packed, seconds, extra_bytes)
        outputs = trial.outputs if trial else _run_alone(runner, step, layers[start], values)
        if outputs is None:
            break
        start += max(count, 1)
        values = live_values(values | outputs, last_use, layers[start - 1].stop)
        del trial, outputs
        progress(start / len(layers))
    return replace(step, layers=tuple(layers))


def _run_alone(runner: SpanRunner, step: StepSummary, layer: Layer, known: Arrays) -> Arrays | None:
    """Compute the outputs of a layer that fits no span: mapped, else in slices, else None."""
    span = runner.graph.span(layer.start, layer.stop)
    if runner.weight_bytes(span) <= runner.budget.free_bytes():
        with suppress(OutOfMemoryError), runner.model(span, step.tensors) as file:
            return runner.run(file, known, packed=False, runs=1).outputs
    sliced = SlicedLayer(runner, span, step.tensors)
    with suppress(OutOfMemoryError):
        return sliced.outputs(known) if sliced.slices else None
    return None


def _corrected(
    step: StepSummary, together: Sequence[Layer], packed: bool, seconds: float, extra_bytes: int
) -> list[Layer]:
    """Distribute the measured time by the layers' isolated times, and extra memory by weights."""
    costs = [(layer.packed if packed else None) or layer.mapped for layer in together]
    isolated = [cost.seconds for cost in costs]
    # Subtract the per-call overhead, or a thousand trivial layers would outweigh a real one.
    # It is each layer's share of the time that running together saved, up to 90% of the fastest.
    overhead = min(0.9 * min(isolated), max(0.0, sum(isolated) - seconds) / len(isolated))
    times = [max(time - overhead, 1e-9) for time in isolated]
    sizes = [1 + sum(step.weights[name] for name in layer.weights) for layer in together]
    time_scale, total_bytes = seconds / sum(times), sum(sizes)  # Each size has 1 added: never 0.
    corrected = []
    for layer, cost, time, size in zip(together, costs, times, sizes, strict=True):
        kept_bytes = cost.kept_bytes + extra_bytes * size // total_bytes
        cost = replace(cost, seconds=time * time_scale, kept_bytes=kept_bytes)
        corrected.append(replace(layer, packed=cost) if packed else replace(layer, mapped=cost))
    return corrected
