"""Runs the same requests through real workers and through the reference, and reports the errors."""

import math
from dataclasses import dataclass

from rich.console import Console
from rich.table import Table
from rich.text import Text

from shardpipe import local
from shardpipe.api.control import Progress
from shardpipe.api.flow import SequenceInfo
from shardpipe.api.plan import Plan
from shardpipe.api.spec import PipelineSpec
from shardpipe.api.summary import StepSummary
from shardpipe.arrays import Arrays
from shardpipe.cli.inputs import request_for
from shardpipe.cli.render.plan_table import plan_table
from shardpipe.cli.render.progress import progress_display
from shardpipe.cli.target import NamedSpec
from shardpipe.models.cache import ModelCache, default_cache_root
from shardpipe.protocol.client import InferenceClient
from shardpipe.runtime.sample_inputs import probe_inputs
from shardpipe.verify.reference import INCOMPARABLE, Difference, ReferencePipeline, difference

_SAMPLES = 3  # Generated requests to compare.
_SAMPLES_FOR_TREES = 16  # More for a pipeline with conditions, to reach more of its branches.
_FP32_TOLERANCE = 1e-4
_FP16_TOLERANCE = (
    1e-2  # One rounding changes a value by up to 0.05%, and there may be one at every cut.
)


@dataclass(frozen=True)
class Comparison:
    plan: Plan
    requests: int
    differences: dict[str, Difference | None]
    """The largest difference for each output. None if the reference itself is not repeatable."""
    random_operators: list[str]
    has_fp16_model: bool
    unreached_steps: list[str]  # The steps whose condition no request met.

    @property
    def has_fp16_wire(self) -> bool:
        """Whether the wire format is fp16 and any tensor passes between workers."""
        plan = self.plan
        return plan.wire == "fp16" and any(plan.receivers(node.name) for node in plan.nodes)

    @property
    def default_tolerance(self) -> float:
        return _FP16_TOLERANCE if self.has_fp16_model or self.has_fp16_wire else _FP32_TOLERANCE

    @property
    def max_error(self) -> float:
        return max((error.relative for error in self.differences.values() if error), default=0)


def compare(pipeline: NamedSpec, arguments: list[str]) -> Comparison:
    spec, workers = pipeline.spec, local.LocalWorkers.for_spec(pipeline.spec)
    with progress_display() as show:
        with local.start(pipeline.name, workers, local.ListenAddress()) as running:
            rollout = running.serve(spec, show).rollout
            assert rollout
            requests = _requests(spec, rollout.plan, arguments)
            show(Progress("Running the split pipeline"))
            with InferenceClient.from_environment(f"127.0.0.1:{running.http_port}") as client:
                sequence = SequenceInfo("verify") if rollout.plan.flow.windows else None
                actual = [client.infer(pipeline.name, request, sequence) for request in requests]

        show(Progress("Running the whole model"))
        signatures = {step.name: step.signature for step in rollout.survey.summary.steps}
        reference = ReferencePipeline(spec, signatures, ModelCache(default_cache_root()))
        random = sorted({name for s in signatures.values() for name in s.random_operators})
        expected = [reference(request) for request in requests]
        unreached = [s for s in rollout.plan.flow.decisions if s not in reference.steps_run]
        reference.restart_sequence()
        repeated = [reference(request) for request in requests] if random else expected

    differences: dict[str, Difference | None] = {}
    for name in rollout.plan.flow.sources:
        if error := _max_difference(name, expected, actual):
            rerun_error = _max_difference(name, expected, repeated)
            differences[name] = None if rerun_error and rerun_error.relative else error
    has_fp16_model = any(map(_computes_in_fp16, rollout.survey.summary.steps))
    return Comparison(rollout.plan, len(requests), differences, random, has_fp16_model, unreached)


def _requests(spec: PipelineSpec, plan: Plan, arguments: list[str]) -> list[Arrays]:
    """Make requests to fill every window. The last of these counts as the first sample."""
    count = plan.flow.filling_requests
    if arguments:
        return [request_for(plan, arguments)] * count
    count += (_SAMPLES_FOR_TREES if plan.flow.decisions else _SAMPLES) - 1
    return [probe_inputs(spec, plan.inputs, seed) for seed in range(count)]


def _max_difference(name: str, expected: list[Arrays], actual: list[Arrays]) -> Difference | None:
    """Compare one output over all responses. Returns None if no response has it."""
    differences = (
        difference(a[name], b[name]) if name in a and name in b else INCOMPARABLE
        for a, b in zip(expected, actual, strict=True)
        if name in a or name in b
    )
    return max(differences, default=None)


def _computes_in_fp16(step: StepSummary) -> bool:
    """Tell whether a step has fp16 activations, and not merely weights stored as fp16."""
    metadata = step.metadata
    return metadata is not None and any(
        tensor.datatype == "FP16" and name not in metadata.constants
        for name, tensor in metadata.tensors.items()
    )


def print_comparison(comparison: Comparison, tolerance: float) -> None:
    console = Console(markup=False, highlight=False)
    table = Table("output", "largest value", "largest error", "share", "", box=None, pad_edge=False)
    for name, error in comparison.differences.items():
        if error is None:
            table.add_row(Text(name), "", "", "", "random")
            continue
        figures = (error.largest_value, error.absolute, error.relative)
        cells = (f"{figure:.3g}" if math.isfinite(figure) else "" for figure in figures)
        table.add_row(Text(name), *cells, "ok" if error.relative <= tolerance else "DIFFERS")
    console.print(plan_table(comparison.plan), "", table, "", sep="\n")
    for sentence in _verdict(comparison, tolerance):
        console.print(sentence, soft_wrap=True)


def _verdict(comparison: Comparison, tolerance: float) -> list[str]:
    sentences = []
    if random := [name for name, error in comparison.differences.items() if error is None]:
        sentences.append(
            f"The pipeline answers, but {', '.join(random)} can't be compared: the model has "
            f"random operators ({', '.join(comparison.random_operators)}), so even the whole "
            "model gives another result on every run."
        )
    if comparison.max_error > tolerance:
        sentences.append(
            f"Failed: the largest error is {comparison.max_error:.3g} of the largest value, "
            f"above {tolerance:g}."
        )
    elif len(random) < len(comparison.differences):
        sentences.append(
            f"Passed: the largest error is {comparison.max_error:.3g} of the largest value, within "
            f"{tolerance:g}, over {comparison.requests} request{'s' * (comparison.requests > 1)}."
        )
    if comparison.unreached_steps:
        sentences.append(
            f"No request took the way to {', '.join(comparison.unreached_steps)}. "
            "Give one that does with --input."
        )
    if comparison.has_fp16_wire:
        sentences.append("That includes rounding to fp16 between workers. --wire exact has none.")
    if comparison.has_fp16_model:
        sentences.append("The model computes in fp16, and a cut changes where it rounds.")
    if set(comparison.plan.splits) <= {"replicate"}:
        sentences.append("This plan cuts no model. To try cuts, add --splits pipeline.")
    return sentences
