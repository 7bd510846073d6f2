"""Measures branch rates: how often each `when` is met on sample requests, within a memory budget.

Only the steps that a condition depends on are run. Samples are read from an .npz file a few at a
time, and pass through as many layers as fit, so neither the file nor the tree has to fit in memory.
"""

import math
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from shardpipe.api.control import Progress
from shardpipe.api.plan import OperationCall, input_tensor_id, step_tensor_id
from shardpipe.api.spec import PipelineSpec, Step
from shardpipe.api.summary import StepSummary
from shardpipe.api.tensor import TensorType
from shardpipe.api.value import Value
from shardpipe.arrays import DTYPES, Array, Arrays
from shardpipe.errors import DoesNotFitError, InputError
from shardpipe.graph.ir.prepared import PreparedGraph
from shardpipe.memory_model import Footprint
from shardpipe.models.cache import ModelCache
from shardpipe.models.sources import parse_source
from shardpipe.ops.window import is_window
from shardpipe.prepare.fetch_model import fetch_file
from shardpipe.profile import measurement_cache
from shardpipe.profile.meter import Budget
from shardpipe.profile.shapes import matches_shape
from shardpipe.profile.sliced_layer import SlicedLayer
from shardpipe.profile.span_runner import SpanRunner, last_uses, live_values, spans_that_fit
from shardpipe.runtime.errors import OutOfMemoryError
from shardpipe.runtime.programs.gate import matching_rows
from shardpipe.runtime.programs.registry import open_program
from shardpipe.runtime.session import Session
from shardpipe.spec.dag import StepGraph
from shardpipe.spec.validation import ordered_steps, upstream_steps
from shardpipe.units import format_bytes

MAX_SAMPLES = 200  # Enough for a rate within about 0.07. Live branch counts correct the rest.
_SAMPLES_FRACTION = 0.2  # Samples get this much of the free memory, and layers the rest.


class _Rates(Value, frozen=True):
    by_step: dict[str, float]


@dataclass(frozen=True)
class BranchRateProfiler:
    cache: ModelCache
    spec: PipelineSpec
    step_graph: StepGraph
    summaries: Mapping[str, StepSummary]
    threads: int
    budget: Budget
    report: Callable[[Progress], None]

    def rates(self, uri: str, key: object) -> dict[str, float]:
        """Return the rates of steps with `when` and no `rate`. `key` is the steps' cache key."""
        digest = fetch_file(self.cache, uri, self.report)
        file = measurement_cache.measurement_file(self.cache, "rates", key, digest)
        if not (cached := measurement_cache.load(file, _Rates)):
            try:
                with self.cache.hold(digest):
                    samples = _read_samples(self.cache.original(digest), self.step_graph.inputs)
                    cached = _Rates(self._measure(samples))
            except (OutOfMemoryError, MemoryError) as error:
                raise DoesNotFitError(
                    f"The samples need more than the {format_bytes(self.budget.memory_bytes)} that "
                    "a node has for measuring. Add memory, or give rate in place of samples."
                ) from error
            except InputError as error:
                raise InputError(f"spec.samples, {parse_source(uri).name}: {error}") from error
            measurement_cache.save(file, cached)
        stated = {step.name for step in self.spec.all_steps if step.rate is not None}
        return {name: rate for name, rate in cached.by_step.items() if name not in stated}

    def _measure(self, samples: Iterator[Arrays]) -> dict[str, float]:
        steps = _before_windows(ordered_steps(self.spec))
        deciding = _condition_inputs(steps)
        budget_bytes = int(_SAMPLES_FRACTION * self.budget.free_bytes())
        samples_at_once = max(1, budget_bytes // self._sample_bytes(deciding))
        count, reached = 0, Counter[str]()
        while requests := list(islice(samples, samples_at_once)):
            self.report(Progress("Running the samples", count))
            count += len(requests)
            taken: dict[str, set[int]] = {}  # By step, the indices of the requests that it runs on.
            for step in steps:
                upstream = (taken[name] for name in upstream_steps(step))
                reaching = set(range(len(requests))).intersection(*upstream)
                taken[step.name] = {i for i in reaching if _is_selected(step, requests[i])}
                reached[step.name] += len(taken[step.name])
                if step.name in deciding and taken[step.name]:
                    self._run(step, [requests[index] for index in taken[step.name]])
        return {step.name: reached[step.name] / count for step in steps if step.when}

    def _sample_bytes(self, steps: set[str]) -> int:
        """Size one sample's tensors: those between steps, and those between a step's layers."""
        between, within = 1, 0  # Never 0 in total, since the caller divides by it.
        for step in (self.summaries[name] for name in steps):
            names = (t.name for t in (*step.signature.inputs, *step.signature.outputs))
            between += sum(step.tensors[name].size_bytes for name in names if name in step.tensors)
            within = max(within, Footprint(step, packed=False).running_bytes(0, len(step.layers)))
        return between + within

    def _run(self, step: Step, requests: Sequence[Arrays]) -> None:
        """Add the step's outputs to each request."""
        summary, graph = self.summaries[step.name], self.step_graph
        values = [graph.ungated_inputs(step.name, request) for request in requests]
        if step.op or summary.signature.digest is None:
            with self.budget.enforced():
                run = open_program(self.cache, OperationCall(step, summary.signature.digest), 1)
                values = list(map(run, values))
        else:
            directory = self.cache.directory(summary.signature.digest)
            runner = SpanRunner(PreparedGraph.load(directory), directory, self.threads, self.budget)
            _run_layers(runner, summary, values)
        names = [tensor.name for tensor in summary.signature.outputs]
        for request, outputs in zip(requests, values, strict=True):
            request.update({step_tensor_id(step.name, name): outputs[name] for name in names})


def _run_layers(runner: SpanRunner, step: StepSummary, values: list[Arrays]) -> None:
    """Run a model in spans that fit, replacing each request in `values` with its outputs."""
    last_use = last_uses(step.layers, step.signature.outputs)
    footprint = Footprint(step, packed=False)
    start = 0
    while start < len(step.layers):
        free_bytes = (1 - _SAMPLES_FRACTION) * runner.budget.free_bytes()
        count = len(list(spans_that_fit(footprint, start, free_bytes)))  # How many layers fit.
        layers = step.layers[start : start + max(count, 1)]
        span = runner.graph.span(layers[0].start, layers[-1].stop)
        sliced = None if count else SlicedLayer(runner, span, step.tensors)
        with runner.model(span, step.tensors) as file, runner.budget.enforced():
            in_slices = sliced.outputs if sliced and sliced.slices else None
            run = in_slices or Session(file, runner.threads, False)
            for index, inputs in enumerate(values):
                # Copy, since an output would keep its session's whole arena alive.
                outputs = {name: np.array(array) for name, array in run(inputs).items()}
                values[index] = live_values(inputs | outputs, last_use, span.stop)
            del run
        start += len(layers)


def _before_windows(steps: Sequence[Step]) -> list[Step]:
    """Drop the steps downstream of a window: samples are not a sequence, so can't give a rate."""
    kept: dict[str, Step] = {}
    for step in steps:
        if all(name in kept and not is_window(kept[name]) for name in upstream_steps(step)):
            kept[step.name] = step
    return list(kept.values())


def _condition_inputs(steps: Sequence[Step]) -> set[str]:
    """Name the steps whose outputs some condition depends on."""
    needed = {step.when.argmax.partition(".")[0] for step in steps if step.when}
    for step in reversed(steps):
        if step.name in needed:
            needed.update(upstream_steps(step))
    return needed


def _is_selected(step: Step, request: Arrays) -> bool:
    return not step.when or bool(matching_rows(request[step.when.argmax], step.when.classes).any())


def _read_samples(file: Path, inputs: Sequence[TensorType]) -> Iterator[Arrays]:
    """Yield requests by tensor id, at even intervals, since the file may be sorted by class."""
    try:
        with zipfile.ZipFile(file) as archive, ExitStack() as stack:
            readers = {
                t.name: _ArrayReader(stack.enter_context(_open_array(archive, t.name)), t)
                for t in inputs
            }
            counts = {name: reader.count for name, reader in readers.items()}
            count = min(counts.values(), default=0)
            if not count:
                raise InputError("It holds no samples.")
            if len(set(counts.values())) > 1:
                raise InputError(f"Its arrays must hold equally many samples, not {counts}.")
            taken = min(count, MAX_SAMPLES)
            for index in range(taken):
                row = index * count // taken
                yield {input_tensor_id(name): reader.read(row) for name, reader in readers.items()}
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, NotImplementedError) as error:
        raise InputError(f"It is not a file as numpy.savez writes it: {error}.") from error


def _open_array(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    if f"{name}.npy" not in archive.namelist():
        held = ", ".join(repr(member.removesuffix(".npy")) for member in archive.namelist()[:12])
        raise InputError(
            f"It has no array for the input {name!r}, only {held or 'nothing'}. "
            f"Name each after its input: numpy.savez(file, {name}=...)."
        )
    return archive.open(f"{name}.npy")


class _ArrayReader:
    """Reads one input's array. The first axis indexes the samples, and may be the batch axis."""

    def __init__(self, file: IO[bytes], tensor: TensorType) -> None:
        is_version_1 = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
        shape, is_fortran_order, self._dtype = read_header(file)
        self._file, self._start, self._target_dtype = file, file.tell(), DTYPES[tensor.datatype]
        subject = f"Its array {tensor.name!r}, {self._dtype} {list(shape)},"
        # The numpy kinds to accept: text for BYTES, any number for floats, else no floats.
        kinds = {"O": "SU", "f": "biuf"}.get(self._target_dtype.kind, "biu")
        if self._dtype.kind not in kinds:
            remedy = "bytes or str, not objects" if kinds == "SU" else str(self._target_dtype)
            raise InputError(f"{subject} can't be {tensor.datatype}. Save it as {remedy}.")
        if is_fortran_order:
            raise InputError(f"{subject} is stored by column. Save numpy.ascontiguousarray of it.")
        fitting = [s for s in ((1, *shape[1:]), shape[1:]) if shape and matches_shape(tensor, s)]
        if not fitting:
            raise InputError(
                f"{subject} is no stack of samples for an input of {list(tensor.shape or ())}."
            )
        self.count, self._shape = shape[0], fitting[0]

    def read(self, index: int) -> Array:
        size_bytes = math.prod(self._shape) * self._dtype.itemsize
        self._file.seek(self._start + index * size_bytes)
        sample = np.frombuffer(self._file.read(size_bytes), self._dtype).reshape(self._shape)
        if sample.dtype.kind == "U":
            sample = np.char.encode(sample)
        return sample.astype(self._target_dtype)
