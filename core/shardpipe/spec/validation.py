"""The rules of a spec that its types can't state."""

import graphlib
from collections.abc import Callable
from typing import Any
from urllib.parse import urlsplit

from shardpipe.api.spec import OperationName, PipelineSpec, Step
from shardpipe.errors import InputError
from shardpipe.spec.yaml_loader import convert, suggestion
from shardpipe.units import MIB, format_bytes, parse_bytes, parse_cores, parse_seconds
from shardpipe.video.address import kind_of
from shardpipe.video.budget import check_captures

MIN_WORKER_BYTES = 128 * MIB
"""A worker and the child that prepares its shards need about this before any weight."""

SETTINGS: dict[OperationName, tuple[str, ...]] = {
    "image": ("width", "height", "resize", "mean", "std", "color", "layout", "decode_memory"),
    "labels": ("file", "names", "top", "softmax"),
    "window": ("size", "stride"),
    "pyramid": ("levels",),
}


def parse_spec(document: object) -> PipelineSpec:
    spec = convert(document, PipelineSpec, "spec")
    if (spec.model is None) == (not spec.steps):
        raise InputError("spec: give either model or steps.")
    names = [step.name for step in spec.steps or spec.all_steps]
    for step in spec.steps:
        if names.count(step.name) > 1:
            raise InputError(f"spec.steps: two steps are named {step.name!r}.")
        _check_settings(step)
        for name, source in step.inputs.items():
            _check_source(source, names, f"Input {name!r} of step {step.name!r}")
        if step.when:
            _check_source(step.when.argmax, names, f"when.argmax of step {step.name!r}")
    if all(step.op == "window" for step in spec.all_steps):
        raise InputError("spec.steps: windows alone leave the nodes nothing to do. Add a model.")
    for name, sources in spec.outputs.items():
        for source in (sources,) if isinstance(sources, str) else sources:
            _check_source(source, names, f"Output {name!r}")
    if spec.samples and not any(step.when for step in spec.steps):
        raise InputError("spec.samples is only for a pipeline that has a step with when.")
    ordered_steps(spec)
    _check_quantities(spec)
    _check_cameras(spec)
    return spec


def ordered_steps(spec: PipelineSpec) -> tuple[Step, ...]:
    """Each step after those that feed it."""
    steps = {step.name: step for step in spec.all_steps}
    try:
        order = graphlib.TopologicalSorter(
            {n: upstream_steps(s) for n, s in steps.items()}
        ).static_order()
        return tuple(steps[name] for name in order if name in steps)
    except graphlib.CycleError as error:
        cycle = " -> ".join(error.args[1])
        raise InputError(f"spec.steps: these feed each other in a cycle: {cycle}.") from error


def upstream_steps(step: Step) -> list[str]:
    """The steps that make its inputs, or decide whether it runs."""
    sources = [*step.inputs.values(), *([step.when.argmax] if step.when else [])]
    return [source.partition(".")[0] for source in sources]


def _check_settings(step: Step) -> None:
    if (step.model is None) == (step.op is None):
        raise InputError(f"Step {step.name!r}: give either model or op.")
    for operation, settings in SETTINGS.items():
        for setting in settings:
            if operation != step.op and getattr(step, setting) is not None:
                raise InputError(f"Step {step.name!r}: {setting} is only for op: {operation}.")
    if step.op == "labels" and (step.file is None) == (step.names is None):
        raise InputError(f"Step {step.name!r}: give either file or names.")
    if step.op == "window" and step.size is None:
        raise InputError(f"Step {step.name!r}: give the window's size, such as size: 10.")
    if step.rate is not None and step.when is None:
        raise InputError(f"Step {step.name!r}: rate is only for a step with when.")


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


def _check_cameras(spec: PipelineSpec) -> None:
    names = [source.name for source in spec.sources]
    for source in spec.sources:
        if names.count(source.name) > 1:
            raise InputError(f"spec.sources: two sources are named {source.name!r}.")
        try:
            kind = kind_of(source.uri)
        except InputError as error:
            raise InputError(f"Source {source.name!r}: {error}") from None
        if source.password_secret and not (kind == "network" and urlsplit(source.uri).username):
            raise InputError(
                f"Source {source.name!r}: passwordSecret needs a user, as in rtsp://user@camera/."
            )
        if spec.nodes.memory is not None:
            check_captures(spec, source.node, parse_bytes(spec.nodes.memory), MIN_WORKER_BYTES)
    nodes = {source.node for source in spec.sources}
    if spec.nodes.max and len(nodes) > spec.nodes.max:
        raise InputError(
            f"The sources are on {len(nodes)} nodes, but at most {spec.nodes.max} may be used. "
            "Raise nodes.max."
        )


def _positive(parse: Callable[[Any], float], text: object, field: str) -> float:
    try:
        value = parse(text)
    except InputError as error:
        raise InputError(f"spec.{field}: {error}") from error
    if value <= 0:
        raise InputError(f"spec.{field}: {text} must be above zero.")
    return value
