"""Profiles a whole pipeline on a typical request, within a memory budget."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from msgspec import field
from msgspec.structs import replace

from shardpipe.api.control import Progress
from shardpipe.api.plan import OperationCall, input_tensor_id, step_tensor_id
from shardpipe.api.spec import PipelineSpec, Step
from shardpipe.api.summary import Layer, LayerCost, PipelineSummary, StepSignature, StepSummary
from shardpipe.api.value import Value
from shardpipe.arrays import Arrays
from shardpipe.errors import DoesNotFitError, InputError
from shardpipe.graph.ir.prepared import PreparedGraph
from shardpipe.models.cache import ModelCache
from shardpipe.ops.registry import operation_of
from shardpipe.ops.window import window_of
from shardpipe.profile import measurement_cache, meter
from shardpipe.profile.branch_rates import BranchRateProfiler
from shardpipe.profile.calibration import calibrate
from shardpipe.profile.layers import measure_layers, sized_tensor
from shardpipe.profile.shapes import SizedRequest, candidate_requests, given_shapes
from shardpipe.profile.span_runner import SpanRunner
from shardpipe.profile.sparse import with_pruned_layers
from shardpipe.profile.speed import SpeedMeasurement, measure_speed, reference_session
from shardpipe.runtime.errors import OutOfMemoryError
from shardpipe.runtime.programs.registry import open_program
from shardpipe.runtime.sample_inputs import probe_inputs
from shardpipe.spec.dag import StepGraph, build_step_graph
from shardpipe.spec.validation import ordered_steps
from shardpipe.units import format_bytes

_OPERATION_RUNS = 3
_SAMPLE_COPIES = 3  # Generating a sample takes extra memory: its numbers start in a wider type.


class _CachedProfile(Value, frozen=True):
    summary: PipelineSummary
    limited_at_bytes: int | None = field(name="crampedAtBytes")
    """The budget, if it was too small to measure every layer prepacked. Otherwise None."""


def profile_pipeline(
    cache: ModelCache,
    spec: PipelineSpec,
    signatures: dict[str, StepSignature],
    memory_bytes: int,
    threads: int,
    report: Callable[[Progress], None],
) -> PipelineSummary:
    """Measure the fetched steps, or return the cached result. `memory_bytes` bounds this process.

    Call it in a child process: it limits the whole process's heap while a layer runs.
    """
    graph = build_step_graph(spec, signatures)
    requests = candidate_requests(graph.inputs, given_shapes(spec, signatures))
    key = [(_cache_key(step), signatures[step.name]) for step in ordered_steps(spec)]
    file = measurement_cache.measurement_file(cache, "profile", key, threads)
    profile = measurement_cache.load(file, _CachedProfile)
    # Measure again only if the cached profile was short of memory, and there is more now.
    if not profile or memory_bytes > (profile.limited_at_bytes or memory_bytes):
        baseline = measure_speed(cache, threads)
        budget = meter.Budget(memory_bytes, _stack_bytes(threads))
        profiler = _StepProfiler(cache, spec, signatures, graph, threads, baseline, budget, report)
        profile = profiler.profile(requests)
        measurement_cache.save(file, profile)
    if spec.samples is None:
        return profile.summary
    steps = {step.name: step for step in profile.summary.steps}
    budget = meter.Budget(memory_bytes, _stack_bytes(threads))
    branches = BranchRateProfiler(cache, spec, graph, steps, threads, budget, report)
    return replace(profile.summary, rates=branches.rates(spec.samples, key))


@dataclass(frozen=True)
class _StepProfiler:
    """Measures the steps in topological order, each on the real outputs of the earlier ones."""

    cache: ModelCache
    spec: PipelineSpec
    signatures: Mapping[str, StepSignature]
    step_graph: StepGraph
    threads: int
    baseline: SpeedMeasurement
    budget: meter.Budget
    report: Callable[[Progress], None]

    def profile(self, requests: Sequence[SizedRequest]) -> _CachedProfile:
        measured = self._measure_first_accepted(requests)
        models = {step.name for step in self.spec.all_steps if step.model}
        is_complete = all(layer.packed for s in measured if s.name in models for layer in s.layers)
        steps = tuple(_in_wall_time(step, self.baseline.wall_per_cpu) for step in measured)
        summary = PipelineSummary(steps, self.baseline.speed)
        return _CachedProfile(summary, None if is_complete else self.budget.memory_bytes)

    def _measure_first_accepted(self, requests: Sequence[SizedRequest]) -> list[StepSummary]:
        causes: list[str] = []
        for request in requests:
            try:
                return self._measure_steps(request)
            except (meter.RejectedSampleError, DoesNotFitError) as error:
                # A fallback guess that is too large does not show that the model is too large.
                if isinstance(error, DoesNotFitError) and not causes:
                    raise
                causes.append(str(error))
        shapes = ", ".join(f"{t.type.name} {list(t.typical_shape)}" for t in requests[0])
        raise InputError(
            f"The pipeline does not run on sample inputs of the shapes {shapes}. {causes[0]}\n"
            "If those shapes are the cause, give others with --shape NAME=1,3,224,224, "
            "or in the model's `shapes`."
        )

    def _measure_steps(self, request: SizedRequest) -> list[StepSummary]:
        request_bytes = sum(tensor.size_bytes for tensor in request)
        if _SAMPLE_COPIES * request_bytes >= self.budget.free_bytes():
            raise DoesNotFitError(
                f"A node has {format_bytes(self.budget.memory_bytes)} for measuring, but the "
                f"runtime takes {format_bytes(meter.resident_bytes())}, and each copy of a request "
                f"{format_bytes(request_bytes)}. Add memory, or give smaller input shapes."
            )
        values = {input_tensor_id(n): v for n, v in probe_inputs(self.spec, request).items()}
        summaries = []
        for step in ordered_steps(self.spec):
            progress = self._progress(step)
            progress(0)
            # Every step is measured, whether or not the sample meets its condition.
            inputs = self.step_graph.ungated_inputs(step.name, values)
            summary, outputs = self._measure_step(step, inputs, progress)
            progress(1)
            summaries.append(summary)
            values |= {step_tensor_id(step.name, name): array for name, array in outputs.items()}
        return summaries

    def _measure_step(
        self, step: Step, inputs: Arrays, progress: Callable[[float], None]
    ) -> tuple[StepSummary, Arrays]:
        """Return a step's summary, with times in CPU seconds, and its outputs."""
        signature = self.signatures[step.name]
        if window := window_of(step):  # It has no layers, since no worker runs it.
            y = np.stack([inputs["x"]] * window.size)
            tensors = {"x": sized_tensor("x", inputs["x"], None), "y": sized_tensor("y", y, None)}
            return StepSummary(step.name, signature, (), tensors, {}, has_arena=False), {"y": y}
        if step.op or signature.digest is None:
            return self._measure_operation(step, inputs)
        directory = self.cache.directory(signature.digest)
        runner = SpanRunner(PreparedGraph.load(directory), directory, self.threads, self.budget)
        summary, outputs = measure_layers(
            runner, step.name, signature, inputs, lambda f: progress(0.6 * f)
        )
        # Calibrate the mapped costs, then the prepacked ones. Each is 20% of the progress.
        calibrated = partial(calibrate, runner, self.baseline)
        summary = calibrated(summary, inputs, False, lambda f: progress(0.6 + 0.2 * f))
        summary = calibrated(summary, inputs, True, lambda f: progress(0.8 + 0.2 * f))
        return with_pruned_layers(runner, summary), outputs

    def _measure_operation(self, step: Step, inputs: Arrays) -> tuple[StepSummary, Arrays]:
        signature, budget = self.signatures[step.name], self.budget
        load = partial(open_program, self.cache, OperationCall(step, signature.digest), 1)
        try:
            trial = meter.run_trial(load, inputs, _OPERATION_RUNS, 1, budget)
        except OutOfMemoryError as error:
            raise DoesNotFitError(
                f"Step {step.name!r} needs more than the {format_bytes(budget.free_bytes())} that "
                f"are left of the {format_bytes(budget.memory_bytes)} that a node has for "
                "measuring. Add memory."
            ) from error
        reserve_bytes = operation_of(step).reserve_bytes()
        cost = LayerCost(
            seconds=trial.seconds,
            kept_bytes=trial.loaded_bytes,
            load_bytes=max(0, trial.load_peak_bytes - trial.loaded_bytes),
            run_bytes=max(trial.run_peak_bytes - trial.loaded_bytes, reserve_bytes),
        )
        input_names = tuple(tensor.name for tensor in signature.inputs)
        output_names = tuple(tensor.name for tensor in signature.outputs)
        layer = Layer(step.name, 0, 1, input_names, output_names, (), mapped=cost, packed=None)
        values, types = inputs | trial.outputs, (*signature.inputs, *signature.outputs)
        tensors = {t.name: sized_tensor(t.name, values[t.name], t) for t in types}
        summary = StepSummary(step.name, signature, (layer,), tensors, {}, has_arena=False)
        return summary, trial.outputs

    def _progress(self, step: Step) -> Callable[[float], None]:
        """Return a callback that reports the fraction done, at most once for each percent."""
        reported = -1

        def progress(fraction: float) -> None:
            nonlocal reported
            if (percent := round(100 * fraction)) > reported:
                reported = percent
                self.report(Progress(f"Profiling {step.name}", percent, 100))

        return progress


def _cache_key(step: Step) -> Step:
    """Drop what does not affect a step's profile: its rate, and its URIs (the digest is used)."""
    model = step.model and replace(step.model, uri="", sha256=None, token_secret=None)
    return replace(step, model=model, file=None, rate=None)


def _stack_bytes(threads: int) -> int:
    """Measure the memory that a session reserves but never touches: its threads' stacks."""
    reference_session(threads)  # Pages in the runtime, so that only the second session is measured.
    untouched_bytes = meter.writable_bytes() - meter.resident_bytes()
    _session = reference_session(threads)  # The name keeps it open.
    return max(0, meter.writable_bytes() - meter.resident_bytes() - untouched_bytes)


def _in_wall_time(step: StepSummary, wall_per_cpu: float) -> StepSummary:
    def scaled(cost: LayerCost) -> LayerCost:
        return replace(cost, seconds=cost.seconds * wall_per_cpu)

    layers = (
        replace(layer, mapped=scaled(layer.mapped), packed=layer.packed and scaled(layer.packed))
        for layer in step.layers
    )
    return replace(step, layers=tuple(layers))
