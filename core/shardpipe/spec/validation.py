"""Parses a pipeline's spec, and checks the rules that its types can't express."""

import graphlib
from urllib.parse import urlsplit

from shardpipe.api.spec import PipelineSpec, Step
from shardpipe.errors import InputError
from shardpipe.ops.registry import OPERATIONS
from shardpipe.ops.window import is_window
from shardpipe.spec.yaml_loader import convert, parse_positive, suggestion
from shardpipe.units import MIB, format_bytes, parse_bytes, parse_cores, parse_seconds
from shardpipe.video.source import check_capture_memory, video_kind

MIN_WORKER_BYTES = 128 * MIB
"""About what a worker and the child that prepares its shards need before loading any weights."""

OP_FIELDS = {name: fields for name, kind in OPERATIONS.items() if (fields := kind.step_fields())}
"""The `Step` fields of each operation that has any."""


def parse_spec(document: object) -> PipelineSpec:
    spec = convert(document, PipelineSpec, "spec")
    if (spec.model is None) == (not spec.steps):
        raise InputError("spec: give either model or steps.")
    names = [step.name for step in spec.steps or spec.all_steps]
    for step in spec.steps:
        if names.count(step.name) > 1:
            raise InputError(f"spec.steps: two steps are named {step.name!r}.")
        _check_step(step)
        for name, tensor_id in step.inputs.items():
            _check_tensor_id(tensor_id, names, f"Input {name!r} of step {step.name!r}")
        if step.when:
            _check_tensor_id(step.when.argmax, names, f"when.argmax of step {step.name!r}")
    if all(is_window(step) for step in spec.all_steps):
        raise InputError("spec.steps: windows alone leave the nodes nothing to do. Add a model.")
    for name, tensor_ids in spec.outputs.items():
        for tensor_id in (tensor_ids,) if isinstance(tensor_ids, str) else tensor_ids:
            _check_tensor_id(tensor_id, names, f"Output {name!r}")
    if spec.samples and not any(step.when for step in spec.steps):
        raise InputError("spec.samples is only for a pipeline that has a step with when.")
    ordered_steps(spec)  # Raises for a cycle.
    _check_quantities(spec)
    _check_sources(spec)
    return spec


def ordered_steps(spec: PipelineSpec) -> tuple[Step, ...]:
    """Sort the steps topologically. Raises InputError for a cycle."""
    steps = {step.name: step for step in spec.all_steps}
    sorter = graphlib.TopologicalSorter({name: upstream_steps(s) for name, s in steps.items()})
    try:
        return tuple(steps[name] for name in sorter.static_order() if name in steps)
    except graphlib.CycleError as error:
        cycle = " -> ".join(error.args[1])
        raise InputError(f"spec.steps: these feed each other in a cycle: {cycle}.") from error


def upstream_steps(step: Step) -> list[str]:
    """Name the steps that produce a step's inputs or the scores for its condition."""
    tensor_ids = [*step.inputs.values(), *([step.when.argmax] if step.when else [])]
    return [tensor_id.partition(".")[0] for tensor_id in tensor_ids]


def _check_step(step: Step) -> None:
    if (step.model is None) == (step.op is None):
        raise InputError(f"Step {step.name!r}: give either model or op.")
    for operation, fields in OP_FIELDS.items():
        for field in fields:
            if operation != step.op and getattr(step, field) is not None:
                raise InputError(f"Step {step.name!r}: {field} is only for op: {operation}.")
    if step.op:
        OPERATIONS[step.op].check_required(step)
    if step.rate is not None and step.when is None:
        raise InputError(f"Step {step.name!r}: rate is only for a step with when.")


def _check_tensor_id(tensor_id: str, steps: list[str], reader: str) -> None:
    step, _, tensor = tensor_id.partition(".")
    if not tensor:
        raise InputError(f"{reader} is {tensor_id!r}, but must have the form step.output.")
    if step not in steps:
        raise InputError(f"{reader} names no step: {step!r}. {suggestion(step, steps)}")


def _check_quantities(spec: PipelineSpec) -> None:
    if spec.max_latency is not None:
        parse_positive(parse_seconds, spec.max_latency, "spec.maxLatency")
    if spec.nodes.cpu is not None:
        parse_positive(parse_cores, spec.nodes.cpu, "spec.nodes.cpu")
    if spec.nodes.memory is not None:
        memory_bytes = parse_positive(parse_bytes, spec.nodes.memory, "spec.nodes.memory")
        if memory_bytes < MIN_WORKER_BYTES:
            raise InputError(
                f"spec.nodes.memory: {spec.nodes.memory} is {format_bytes(memory_bytes)}, but a "
                f"worker needs {format_bytes(MIN_WORKER_BYTES)} before any weight. "
                "Give a size such as 600Mi."
            )


def _check_sources(spec: PipelineSpec) -> None:
    names = [source.name for source in spec.sources]
    for source in spec.sources:
        if names.count(source.name) > 1:
            raise InputError(f"spec.sources: two sources are named {source.name!r}.")
        try:
            kind = video_kind(source.uri)
        except InputError as error:
            raise InputError(f"Source {source.name!r}: {error}") from None
        if source.password_secret and not (kind == "network" and urlsplit(source.uri).username):
            raise InputError(
                f"Source {source.name!r}: passwordSecret needs a user, as in rtsp://user@camera/."
            )
        if (memory := spec.nodes.memory) is not None:
            check_capture_memory(spec, source.node, parse_bytes(memory), MIN_WORKER_BYTES)
    nodes = {source.node for source in spec.sources}
    if spec.nodes.max and len(nodes) > spec.nodes.max:
        raise InputError(
            f"The sources are on {len(nodes)} nodes, but at most {spec.nodes.max} may be used. "
            "Raise nodes.max."
        )
