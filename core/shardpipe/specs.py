"""The rules of a spec that its types can't state."""

import graphlib
from collections.abc import Callable
from typing import Any

from shardpipe.api.spec import Operation, PipelineSpec, Step
from shardpipe.documents import convert, suggestion
from shardpipe.errors import InputError
from shardpipe.units import MIB, format_bytes, parse_bytes, parse_cores, parse_seconds

MIN_WORKER_BYTES = 128 * MIB
"""A worker and the child that prepares its shards need about this before any weight."""

SETTINGS: dict[Operation, tuple[str, ...]] = {
    "image": ("width", "height", "resize", "mean", "std", "color", "layout", "decode_memory"),
    "labels": ("file", "names", "top", "softmax"),
}


def parse_spec(document: object) -> PipelineSpec:
    spec = convert(document, PipelineSpec, "spec")
    if (spec.model is None) == (not spec.steps):
        raise InputError("spec: give either model or steps.")
    names = [step.name for step in spec.all_steps]
    for step in spec.steps:
        if names.count(step.name) > 1:
            raise InputError(f"spec.steps: two steps are named {step.name!r}.")
        _check_settings(step)
        for name, source in step.inputs.items():
            _check_source(source, names, f"Input {name!r} of step {step.name!r}")
    for name, sources in spec.outputs.items():
        for source in (sources,) if isinstance(sources, str) else sources:
            _check_source(source, names, f"Output {name!r}")
    ordered_steps(spec)
    _check_quantities(spec)
    return spec


def ordered_steps(spec: PipelineSpec) -> tuple[Step, ...]:
    """Each step after those that feed it."""
    steps = {step.name: step for step in spec.all_steps}
    feeders = {
        name: [source.partition(".")[0] for source in step.inputs.values()]
        for name, step in steps.items()
    }
    try:
        order = graphlib.TopologicalSorter(feeders).static_order()
        return tuple(steps[name] for name in order if name in steps)
    except graphlib.CycleError as error:
        cycle = " -> ".join(error.args[1])
        raise InputError(f"spec.steps: these feed each other in a cycle: {cycle}.") from error


def _check_settings(step: Step) -> None:
    if (step.model is None) == (step.op is None):
        raise InputError(f"Step {step.name!r}: give either model or op.")
    for operation, settings in SETTINGS.items():
        for setting in settings:
            if operation != step.op and getattr(step, setting) is not None:
                raise InputError(f"Step {step.name!r}: {setting} is only for op: {operation}.")
    if step.op == "labels" and (step.file is None) == (step.names is None):
        raise InputError(f"Step {step.name!r}: give either file or names.")


def _check_source(source: str, steps: list[str], reader: str) -> None:
    step, _, tensor = source.partition(".")
    if not tensor:
        raise InputError(f"{reader} is {source!r}, but must have the form step.output.")
    if step not in steps:
        raise InputError(f"{reader} names no step: {step!r}. {suggestion(step, steps)}")


def _check_quantities(spec: PipelineSpec) -> None:
    if spec.max_latency is not None:
        _positive(parse_seconds, spec.max_latency, "maxLatency")
    if spec.nodes.cpu is not None:
        _positive(parse_cores, spec.nodes.cpu, "nodes.cpu")
    if spec.nodes.memory is not None:
        memory_bytes = _positive(parse_bytes, spec.nodes.memory, "nodes.memory")
        if memory_bytes < MIN_WORKER_BYTES:
            raise InputError(
                f"spec.nodes.memory: {spec.nodes.memory} is {format_bytes(memory_bytes)}, but a "
                f"worker needs {format_bytes(MIN_WORKER_BYTES)} before any weight. "
                "Give a size such as 600Mi."
            )


def _positive(parse: Callable[[Any], float], text: object, field: str) -> float:
    try:
        value = parse(text)
    except InputError as error:
        raise InputError(f"spec.{field}: {error}") from error
    if value <= 0:
        raise InputError(f"spec.{field}: {text} must be above zero.")
    return value
