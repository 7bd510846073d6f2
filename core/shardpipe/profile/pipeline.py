"""Profiling a whole pipeline on a typical request, within a memory budget."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from shardpipe.api.control import Progress
from shardpipe.api.plan import input_tensor_id, step_tensor_id
from shardpipe.api.spec import PipelineSpec, Step
from shardpipe.api.summary import LayerCost, PipelineSummary, StepSignature, StepSummary
from shardpipe.api.tensor import SizedTensor
from shardpipe.api.value import Value
from shardpipe.errors import DoesNotFitError, InputError
from shardpipe.models.cache import ModelCache
from shardpipe.profile import measurement_cache
from shardpipe.profile.branch_rates import Sampling
from shardpipe.profile.memory_meter import Budget, resident_bytes, writable_bytes
from shardpipe.profile.shapes import candidates, given_shapes
from shardpipe.profile.speed import SpeedMeasurement, measure_pace, reference_session
from shardpipe.profile.steps import measure_step
from shardpipe.profile.trial import RejectedSampleError
from shardpipe.runtime.sample_inputs import probe_inputs
from shardpipe.spec.dag import StepGraph, build_step_graph
from shardpipe.spec.validation import ordered_steps
from shardpipe.units import format_bytes

_SAMPLE_COPIES = 3
"""Making a sample takes room for wider numbers than it ends up holding."""


class _Profile(Value, frozen=True):
    summary: PipelineSummary
    cramped_at_bytes: int | None
    """The budget, if it was too small to measure every layer packed."""


def profile_pipeline(
    cache: ModelCache,
    spec: PipelineSpec,
    signatures: dict[str, StepSignature],
    memory_bytes: int,
    threads: int,
    report: Callable[[Progress], None],
) -> PipelineSummary:
    """Measure the fetched steps, unless that has been done. `memory_bytes` bounds this process.

    Meant for a process of its own: it limits the whole process's heap while a layer runs.
    """
    summary = _times_and_sizes(cache, spec, signatures, memory_bytes, threads, report)
    if spec.samples is None:
        return summary
    steps = {step.name: step for step in summary.steps}
    budget = Budget(memory_bytes, _stack_bytes(threads))
    sampling = Sampling(
        cache, spec, build_step_graph(spec, signatures), steps, threads, budget, report
    )
    return replace(summary, rates=sampling.rates(spec.samples, _keys(spec, signatures)))


def _times_and_sizes(
    cache: ModelCache,
    spec: PipelineSpec,
    signatures: dict[str, StepSignature],
    memory_bytes: int,
    threads: int,
    report: Callable[[Progress], None],
) -> PipelineSummary:
    step_graph = build_step_graph(spec, signatures)
    requests = candidates(step_graph.inputs, given_shapes(spec, signatures))
    steps = ordered_steps(spec)
    file = measurement_cache.measurement_file(cache, "profile", _keys(spec, signatures), threads)
    known = measurement_cache.load(file, _Profile)
    if known and memory_bytes <= (known.cramped_at_bytes or memory_bytes):
        return known.summary

    pace = measure_pace(cache, threads)
    budget = Budget(memory_bytes, _stack_bytes(threads))
    run = _Run(cache, spec, signatures, step_graph, threads, pace, budget, report)
    measured = run.on_first_of(requests)
    summary = PipelineSummary(
        tuple(_in_wall_time(step, pace.stretch) for step in measured), pace.speed
    )
    cramped = any(
        layer.packed is None
        for step, result in zip(steps, measured, strict=True)
        if step.model
        for layer in result.layers
    )
    measurement_cache.save(file, _Profile(summary, memory_bytes if cramped else None))
    return summary


@dataclass(frozen=True)
class _Run:
    cache: ModelCache
    spec: PipelineSpec
    signatures: Mapping[str, StepSignature]
    step_graph: StepGraph
    threads: int
    pace: SpeedMeasurement
    budget: Budget
    report: Callable[[Progress], None]

    def on_first_of(self, requests: Sequence[Sequence[SizedTensor]]) -> list[StepSummary]:
        """Measure the steps on the first request that all of them accept."""
        causes = []
        for request in requests:
            try:
                return self._on(request)
            except RejectedSampleError as error:
                causes.append(str(error))
            except DoesNotFitError as error:
                if not causes:
                    raise
                # A guess that is only tried for want of a better one says nothing about memory.
                causes.append(str(error))
        shapes = ", ".join(f"{t.type.name} {list(t.typical_shape)}" for t in requests[0])
        raise InputError(
            f"The pipeline does not run on sample inputs of the shapes {shapes}. {causes[0]}\n"
            "If those shapes are the cause, give others with --shape NAME=1,3,224,224, "
            "or in the model's `shapes`."
        )

    def _on(self, request: Sequence[SizedTensor]) -> list[StepSummary]:
        self._check_fit(request)
        values = {
            input_tensor_id(n): array for n, array in probe_inputs(self.spec, request).items()
        }
        summaries = []
        for step in ordered_steps(self.spec):
            advance = self._progress(step)
            advance(0)
            # Every step is measured, whatever its condition makes of the sample.
            wires = self.step_graph.step_inputs[step.name]
            inputs = {own: values[self.step_graph.origin(name)] for own, name in wires.items()}
            summary, outputs = measure_step(
                self.cache,
                step,
                self.signatures[step.name],
                inputs,
                self.threads,
                self.pace,
                self.budget,
                advance,
            )
            advance(1)
            summaries.append(summary)
            values |= {step_tensor_id(step.name, name): array for name, array in outputs.items()}
        return summaries

    def _check_fit(self, request: Sequence[SizedTensor]) -> None:
        request_bytes = sum(tensor.size_bytes for tensor in request)
        if _SAMPLE_COPIES * request_bytes >= self.budget.room_bytes():
            raise DoesNotFitError(
                f"A node has {format_bytes(self.budget.memory_bytes)} for measuring, but the "
                f"runtime takes {format_bytes(resident_bytes())}, and each copy of a request "
                f"{format_bytes(request_bytes)}. Add memory, or give smaller input shapes."
            )

    def _progress(self, step: Step) -> Callable[[float], None]:
        """Reports a share of the work, in whole percent."""
        reported = -1

        def advance(share: float) -> None:
            nonlocal reported
            if (percent := round(100 * share)) > reported:
                reported = percent
                self.report(Progress(f"Profiling {step.name}", percent, 100))

        return advance


def _keys(
    spec: PipelineSpec, signatures: Mapping[str, StepSignature]
) -> list[tuple[Step, StepSignature]]:
    return [(_settings(step), signatures[step.name]) for step in ordered_steps(spec)]


def _settings(step: Step) -> Step:
    """Without where its files came from, for which their digest stands, and its stated rate."""
    model = step.model and replace(step.model, uri="", sha256=None, token_secret=None)
    return replace(step, model=model, file=None, rate=None)


def _stack_bytes(threads: int) -> int:
    """What a session reserves but never touches. The first also pages in the runtime's code."""
    reference_session(threads)
    untouched_bytes = writable_bytes() - resident_bytes()
    _session = reference_session(threads)
    return max(0, writable_bytes() - resident_bytes() - untouched_bytes)


def _in_wall_time(step: StepSummary, stretch: float) -> StepSummary:
    def stretched(cost: LayerCost) -> LayerCost:
        return replace(cost, seconds=cost.seconds * stretch)

    layers = tuple(
        replace(
            layer, mapped=stretched(layer.mapped), packed=layer.packed and stretched(layer.packed)
        )
        for layer in step.layers
    )
    return replace(step, layers=layers)
