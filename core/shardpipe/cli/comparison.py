"""Running the same requests through workers and through the oracle, and reporting the errors."""

import math
import os
from dataclasses import dataclass

from rich.console import Console
from rich.table import Table
from rich.text import Text

from shardpipe import local
from shardpipe.api.control import CLIENT_TOKEN_VARIABLE, Progress
from shardpipe.api.plan import Plan
from shardpipe.api.sequence import SequenceInfo
from shardpipe.api.spec import PipelineSpec
from shardpipe.api.summary import StepSummary
from shardpipe.arrays import Arrays
from shardpipe.cli.infer.inputs import read_inputs
from shardpipe.cli.render.plan_table import plan_table
from shardpipe.cli.render.progress import progress_display
from shardpipe.cli.target import Pipeline
from shardpipe.models.cache import ModelCache, default_cache_root
from shardpipe.protocol.client import InferenceClient
from shardpipe.runtime.sample_inputs import probe_inputs
from shardpipe.verify.reference import UNLIKE, Difference, ReferencePipeline, difference

_SAMPLES = 3
_SAMPLES_FOR_TREES = 16
_FP32_TOLERANCE = 1e-4
_FP16_TOLERANCE = 1e-2
"""One rounding moves a value by up to 0.0005 of itself, and there may be one at every cut."""


@dataclass(frozen=True)
class Comparison:
    plan: Plan
    requests: int
    differences: dict[str, Difference | None]
    """By output. None for one on which the whole model does not agree with itself."""
    random_operators: list[str]
    has_fp16_model: bool = False
    untried_steps: tuple[str, ...] = ()
    """Those with a condition that no request met."""

    @property
    def has_fp16_wire(self) -> bool:
        """Whether anything passes between workers to be rounded."""
        plan = self.plan
        return plan.wire == "fp16" and any(plan.receivers(node.name) for node in plan.nodes)

    @property
    def usual_tolerance(self) -> float:
        return _FP16_TOLERANCE if self.has_fp16_model or self.has_fp16_wire else _FP32_TOLERANCE

    @property
    def worst(self) -> float:
        return max((found.relative for found in self.differences.values() if found), default=0)


def compare(pipeline: Pipeline, given: list[str]) -> Comparison:
    spec = pipeline.spec
    with progress_display() as show:
        with local.start(pipeline.name, local.Workers.for_spec(spec), local.Listen()) as running:
            rollout = running.serve(spec, show).rollout
            assert rollout
            requests = _requests(spec, rollout.plan, given)
            show(Progress("Running the split pipeline"))
            url, token = f"127.0.0.1:{running.http_port}", os.environ.get(CLIENT_TOKEN_VARIABLE)
            with InferenceClient(url, token) as client:
                stream = SequenceInfo("verify") if rollout.plan.flow.windows else None
                answers = [client.infer(pipeline.name, request, stream) for request in requests]

        show(Progress("Running the whole model"))
        signatures = {step.name: step.signature for step in rollout.survey.summary.steps}
        oracle = ReferencePipeline(spec, signatures, ModelCache(default_cache_root()))
        random = sorted({name for o in signatures.values() for name in o.random_operators})
        expected = [oracle(request) for request in requests]
        untried = tuple(step for step in rollout.plan.flow.decisions if step not in oracle.ran)
        oracle.forget_stream()
        again = [oracle(request) for request in requests] if random else expected

    differences: dict[str, Difference | None] = {}
    for name in rollout.plan.flow.sources:
        if error := _largest_difference(name, expected, answers):
            noise = _largest_difference(name, expected, again)
            differences[name] = None if noise and noise.relative else error
    has_fp16_model = any(map(_computes_in_fp16, rollout.survey.summary.steps))
    return Comparison(rollout.plan, len(requests), differences, random, has_fp16_model, untried)


def _requests(spec: PipelineSpec, plan: Plan, given: list[str]) -> list[Arrays]:
    """Enough to fill every window."""
    count = plan.flow.filling_requests
    if given:
        return [read_inputs(given, [tensor.type for tensor in plan.inputs])] * count
    count += (_SAMPLES_FOR_TREES if plan.flow.decisions else _SAMPLES) - 1
    return [probe_inputs(spec, plan.inputs, seed) for seed in range(count)]


def _largest_difference(name: str, ones: list[Arrays], others: list[Arrays]) -> Difference | None:
    """None if no answer has that output."""
    pairs = zip(ones, others, strict=True)
    return max(
        (
            difference(a[name], b[name]) if name in a and name in b else UNLIKE
            for a, b in pairs
            if name in a or name in b
        ),
        default=None,
    )


def _computes_in_fp16(step: StepSummary) -> bool:
    """Weights that are only stored as fp16, and widened before use, don't count."""
    metadata = step.metadata
    return metadata is not None and any(
        tensor.datatype == "FP16" and name not in metadata.constants
        for name, tensor in metadata.tensors.items()
    )


def print_comparison(comparison: Comparison, tolerance: float) -> None:
    console = Console(markup=False, highlight=False)
    table = Table("output", "largest value", "largest error", "share", "", box=None, pad_edge=False)
    for name, found in comparison.differences.items():
        if found is None:
            table.add_row(Text(name), "", "", "", "random")
            continue
        figures = (found.largest_value, found.absolute, found.relative)
        cells = (f"{figure:.3g}" if math.isfinite(figure) else "" for figure in figures)
        table.add_row(Text(name), *cells, "ok" if found.relative <= tolerance else "DIFFERS")
    console.print(plan_table(comparison.plan), "", table, "", sep="\n")
    for sentence in _verdict(comparison, tolerance):
        console.print(sentence, soft_wrap=True)


def _verdict(comparison: Comparison, tolerance: float) -> list[str]:
    sentences = []
    if random := [name for name, found in comparison.differences.items() if found is None]:
        sentences.append(
            f"The pipeline answers, but {', '.join(random)} can't be compared: the model has "
            f"random operators ({', '.join(comparison.random_operators)}), so even the whole "
            "model gives another result on every run."
        )
    if comparison.worst > tolerance:
        sentences.append(
            f"Failed: the largest error is {comparison.worst:.3g} of the largest value, "
            f"above {tolerance:g}."
        )
    elif len(random) < len(comparison.differences):
        sentences.append(
            f"Passed: the largest error is {comparison.worst:.3g} of the largest value, within "
            f"{tolerance:g}, over {comparison.requests} request{'s' * (comparison.requests > 1)}."
        )
    if comparison.untried_steps:
        sentences.append(
            f"No request took the way to {', '.join(comparison.untried_steps)}. "
            "Give one that does with --input."
        )
    if comparison.has_fp16_wire:
        sentences.append("That includes rounding to fp16 between workers. --wire exact has none.")
    if comparison.has_fp16_model:
        sentences.append("The model computes in fp16, and a cut changes where it rounds.")
    if set(comparison.plan.splits) <= {"replicate"}:
        sentences.append("This plan cuts no model. To try cuts, add --splits pipeline.")
    return sentences
