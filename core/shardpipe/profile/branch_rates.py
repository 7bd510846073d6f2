"""Measuring on sample requests how often each condition is met, within a memory budget.

Only the steps that a condition depends on are run. A few samples at a time pass through as many
layers as fit at once, so a tree need not fit the node that measures it.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice, takewhile

import numpy as np

from shardpipe.api.control import Progress
from shardpipe.api.plan import OperationCall, input_tensor_id, step_tensor_id
from shardpipe.api.spec import PipelineSpec, Step
from shardpipe.api.summary import StepSummary
from shardpipe.api.value import Value
from shardpipe.arrays import Arrays
from shardpipe.errors import DoesNotFitError, InputError
from shardpipe.graph.ir.prepared import PreparedGraph
from shardpipe.memory_model import CODE_BYTES, Footprint
from shardpipe.models.cache import ModelCache
from shardpipe.models.sources import parse_source
from shardpipe.prepare.fetch_model import fetch_file
from shardpipe.profile import measurement_cache
from shardpipe.profile.memory_meter import Budget
from shardpipe.profile.operator_trials import Bench, last_readers, still_needed
from shardpipe.profile.sample_file import read_samples
from shardpipe.profile.sliced_layer import SlicedLayer
from shardpipe.runtime.errors import OutOfMemoryError
from shardpipe.runtime.gate import meeting_rows
from shardpipe.runtime.programs import open_program
from shardpipe.runtime.session import Session
from shardpipe.spec.dag import StepGraph
from shardpipe.spec.validation import ordered_steps, upstream_steps
from shardpipe.units import format_bytes

_SAMPLES_SHARE = 0.2
"""Of the room. The rest is for the layers."""


class _Rates(Value, frozen=True):
    by_step: dict[str, float]


@dataclass(frozen=True)
class Sampling:
    cache: ModelCache
    spec: PipelineSpec
    step_graph: StepGraph
    summaries: Mapping[str, StepSummary]
    threads: int
    budget: Budget
    report: Callable[[Progress], None]

    def rates(self, uri: str, key: object) -> dict[str, float]:
        """For the steps with `when` and without `rate`. `key` stands for the steps in the cache."""
        digest = fetch_file(self.cache, uri, self.report)
        file = measurement_cache.measurement_file(self.cache, "rates", key, digest)
        if not (known := measurement_cache.load(file, _Rates)):
            try:
                with self.cache.hold(digest):
                    samples = read_samples(self.cache.original(digest), self.step_graph.inputs)
                    known = _Rates(self._measure(samples))
            except (OutOfMemoryError, MemoryError) as error:
                raise DoesNotFitError(
                    f"The samples need more than the {format_bytes(self.budget.memory_bytes)} that "
                    "a node has for measuring. Add memory, or give rate in place of samples."
                ) from error
            except InputError as error:
                raise InputError(f"spec.samples, {parse_source(uri).name}: {error}") from error
            measurement_cache.save(file, known)
        stated = {step.name for step in self.spec.all_steps if step.rate is not None}
        return {name: rate for name, rate in known.by_step.items() if name not in stated}

    def _measure(self, samples: Iterator[Arrays]) -> dict[str, float]:
        steps = _before_windows(ordered_steps(self.spec))
        deciding = _deciding(steps)
        size = max(1, int(_SAMPLES_SHARE * self.budget.room_bytes()) // self._held_bytes(deciding))
        count, reached = 0, Counter[str]()
        while requests := [_on_wires(sample) for sample in islice(samples, size)]:
            self.report(Progress("Running the samples", count))
            count += len(requests)
            taken: dict[str, set[int]] = {}
            for step in steps:
                fed = set(range(len(requests))).intersection(
                    *(taken[f] for f in upstream_steps(step))
                )
                taken[step.name] = {index for index in fed if _meets(step, requests[index])}
                reached[step.name] += len(taken[step.name])
                if step.name in deciding and taken[step.name]:
                    self._run(step, [requests[index] for index in taken[step.name]])
        return {step.name: reached[step.name] / count for step in steps if step.when}

    def _held_bytes(self, steps: set[str]) -> int:
        """For one sample: what passes between steps, and between the layers of one."""
        between, within = 1, 0
        for step in (self.summaries[name] for name in steps):
            ends = (
                step.tensors.get(t.name) for t in (*step.signature.inputs, *step.signature.outputs)
            )
            between += sum(tensor.size_bytes for tensor in ends if tensor)
            within = max(within, Footprint(step, False).running_bytes(0, len(step.layers)))
        return between + within

    def _run(self, step: Step, requests: Sequence[Arrays]) -> None:
        """Add the step's outputs to each request."""
        summary, fed = self.summaries[step.name], self.step_graph.step_inputs[step.name]
        wires = {own: self.step_graph.origin(wire) for own, wire in fed.items()}
        values = [{own: request[wire] for own, wire in wires.items()} for request in requests]
        if step.op or summary.signature.digest is None:
            with self.budget.enforced():
                run = open_program(self.cache, OperationCall(step, summary.signature.digest), 1)
                values = list(map(run, values))
        else:
            directory = self.cache.directory(summary.signature.digest)
            bench = Bench(PreparedGraph.load(directory), directory, self.threads, self.budget)
            _through_layers(bench, summary, values)
        for request, made in zip(requests, values, strict=True):
            request.update(
                {step_tensor_id(step.name, t.name): made[t.name] for t in summary.signature.outputs}
            )


def _through_layers(bench: Bench, step: StepSummary, values: list[Arrays]) -> None:
    """Replace each of the step's inputs in `values` with its outputs."""
    needed_until, footprint = (
        last_readers(step.layers, step.signature.outputs),
        Footprint(step, False),
    )
    first = 0
    while first < len(step.layers):
        limit_bytes = (1 - _SAMPLES_SHARE) * bench.budget.room_bytes() + CODE_BYTES
        count = len(list(takewhile(limit_bytes.__ge__, footprint.added_bytes_from(first))))
        layers = step.layers[first : first + max(count, 1)]
        span = bench.graph.span(layers[0].start, layers[-1].stop)
        sliced = None if count else SlicedLayer(bench, span, step.tensors)
        with bench.built(span, step.tensors) as file, bench.budget.enforced():
            run = (
                sliced.outputs if sliced and sliced.pieces else Session(file, bench.threads, False)
            )
            for index, own in enumerate(values):
                # An output would keep the whole of its session's arena alive.
                made = {name: np.array(array) for name, array in run(own).items()}
                values[index] = still_needed(own | made, needed_until, span.stop)
            del run
        first += len(layers)


def _before_windows(steps: Sequence[Step]) -> list[Step]:
    """Samples are no stream, so they say nothing of what follows a window."""
    kept: dict[str, Step] = {}
    for step in steps:
        if all(name in kept and kept[name].op != "window" for name in upstream_steps(step)):
            kept[step.name] = step
    return list(kept.values())


def _deciding(steps: Sequence[Step]) -> set[str]:
    """Those whose outputs some condition depends on."""
    needed = {step.when.argmax.partition(".")[0] for step in steps if step.when}
    for step in reversed(steps):
        if step.name in needed:
            needed.update(upstream_steps(step))
    return needed


def _on_wires(sample: Arrays) -> Arrays:
    return {input_tensor_id(name): array for name, array in sample.items()}


def _meets(step: Step, request: Arrays) -> bool:
    return not step.when or bool(meeting_rows(request[step.when.argmax], step.when.classes).any())
