"""Which tensor feeds which step, and what the pipeline as a whole takes and gives."""

import difflib
import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

from shardpipe.api.flow import ROWS, Flow, Gate
from shardpipe.api.plan import input_tensor_id, step_tensor_id
from shardpipe.api.spec import Condition, PipelineSpec, Step
from shardpipe.api.summary import StepSignature
from shardpipe.api.tensor import TensorType
from shardpipe.api.value import Value
from shardpipe.errors import InputError
from shardpipe.spec.conditions import BranchAnalysis
from shardpipe.spec.validation import ordered_steps

_NAMES_LISTED = 12
_ANY_TYPE = ("window", "opticalFlow")


class StepGraph(Value, frozen=True):
    inputs: tuple[TensorType, ...]
    outputs: tuple[TensorType, ...]
    flow: Flow
    step_inputs: dict[str, dict[str, str]]
    """For each step and each gate, the wire names of its inputs by their own names."""
    gates: dict[str, Gate]
    """By the name that each has as a step."""

    def origin(self, wire: str) -> str:
        """What a gate passes on as this wire. Any other wire is its own origin."""
        step, _, name = wire.partition(".")
        return self.gates[step].passed[name] if step in self.gates else wire


_Outputs = Mapping[str, Sequence[TensorType]]
"""By step."""


def build_step_graph(spec: PipelineSpec, signatures: Mapping[str, StepSignature]) -> StepGraph:
    """Join the steps, or say which name, type or shape is wrong."""
    made = {name: signature.outputs for name, signature in signatures.items()}
    inputs = _pipeline_inputs(spec, signatures)
    branching = BranchAnalysis()
    step_inputs: dict[str, dict[str, str]] = {}
    for step in ordered_steps(spec):
        signature = signatures[step.name]
        fed = _feeds(step, signature, made)
        if step.size:
            made[step.name] = (_stacked(fed.get("x") or inputs["x"], step.size),)
        if step.when:
            _check_condition(step.name, step.when, made)
        wires = {t.name: step.inputs.get(t.name, input_tensor_id(t.name)) for t in signature.inputs}
        step_inputs[step.name] = branching.add(step, signature, wires)
    step_inputs |= {name: {w: w for w in gate.tensor_ids} for name, gate in branching.gates.items()}

    sources = _named_outputs(spec) or _unread_outputs(spec, made)
    outputs = tuple(_output(name, wires, made, branching) for name, wires in sources.items())
    flow = Flow(
        sources,
        rows=branching.rows([source for wires in sources.values() for source in wires]),
        decisions={g.step: step_tensor_id(n, ROWS) for n, g in branching.gates.items() if g.scores},
        windows=tuple(branching.windows),
    )
    return StepGraph(tuple(inputs.values()), outputs, flow, step_inputs, branching.gates)


def _pipeline_inputs(
    spec: PipelineSpec, signatures: Mapping[str, StepSignature]
) -> dict[str, TensorType]:
    inputs: dict[str, TensorType] = {}
    first_readers: dict[str, str] = {}
    # A window takes any type, so it has a say only where it is the sole reader.
    for step in sorted(spec.all_steps, key=lambda step: step.op == "window"):
        for tensor in signatures[step.name].inputs:
            name = tensor.name
            if name not in step.inputs and not (step.op == "window" and name in inputs):
                first_reader = first_readers.setdefault(name, step.name)
                inputs[name] = _share(inputs.get(name, tensor), first_reader, tensor, step.name)
    return inputs


def _feeds(step: Step, signature: StepSignature, made: _Outputs) -> dict[str, TensorType]:
    """What other steps give it, by the names of its inputs."""
    wanted, fed = {tensor.name: tensor for tensor in signature.inputs}, {}
    for name, source in step.inputs.items():
        if name not in wanted:
            raise InputError(
                f"Step {step.name!r} has no input {name!r}. {_hint(name, wanted, 'inputs')}"
            )
        reader = f"Input {name!r} of step {step.name!r}"
        given = fed[name] = _find(source, made, reader)
        if step.op not in _ANY_TYPE and not _compatible(given, wanted[name]):
            raise InputError(
                f"{reader} takes {_describe(wanted[name])}, but {source!r} is {_describe(given)}."
            )
    return fed


def _stacked(value: TensorType, size: int) -> TensorType:
    return TensorType("y", value.datatype, None if value.shape is None else (size, *value.shape))


def _check_condition(step: str, when: Condition, made: _Outputs) -> None:
    reader = f"when.argmax of step {step!r}"
    scores = _find(when.argmax, made, reader)
    if scores.datatype == "BYTES" or scores.shape == ():
        raise InputError(f"{reader} needs scores, but {when.argmax!r} is {_describe(scores)}.")
    axes = scores.shape and (scores.shape[1:] or scores.shape)
    sizes = [axis for axis in axes or () if isinstance(axis, int)]
    if axes and len(sizes) == len(axes) and max(when.classes) >= math.prod(sizes):
        raise InputError(
            f"when.in of step {step!r} has {max(when.classes)}, but {when.argmax!r} has only "
            f"{math.prod(sizes)} scores a row. They are counted from 0."
        )


def _output(
    name: str, sources: Sequence[str], made: _Outputs, branching: BranchAnalysis
) -> TensorType:
    if not sources:
        raise InputError(f"Output {name!r} has no source. Give one, as step.output.")
    first, *others = (_find(source, made, f"Output {name!r}") for source in sources)
    if certain := next(filter(branching.is_certain, sources[:-1]), None):
        raise InputError(
            f"Output {name!r} has {len(sources)} sources, but every request has {certain!r}, so "
            "those after it would never count. Give its step a when, or name it last."
        )
    shape = first.shape
    for source, other in zip(sources[1:], others, strict=True):
        if other.datatype != first.datatype:
            raise InputError(
                f"The sources of output {name!r} must be of one type, but {sources[0]!r} is "
                f"{first.datatype} and {source!r} is {other.datatype}."
            )
        if shape is None or other.shape is None or len(shape) != len(other.shape):
            shape = None
        else:
            shape = tuple(a if a == b else None for a, b in zip(shape, other.shape, strict=True))
    return TensorType(name, first.datatype, shape)


def _share(known: TensorType, known_step: str, other: TensorType, other_step: str) -> TensorType:
    """The type of a pipeline input that suits both of the steps that read it."""
    if not _compatible(known, other):
        raise InputError(
            f"Steps {known_step!r} and {other_step!r} share the pipeline's input {known.name!r}, "
            f"but one takes {_describe(known)} and the other {_describe(other)}. "
            "Feed one of them from a step, or rename the input in one model."
        )
    if known.shape is None or other.shape is None:
        return other if known.shape is None else known
    axes = zip(known.shape, other.shape, strict=True)
    shape = tuple(b if isinstance(b, int) or a is None else a for a, b in axes)
    return TensorType(known.name, known.datatype, shape)


def _named_outputs(spec: PipelineSpec) -> dict[str, tuple[str, ...]]:
    return {n: (given,) if isinstance(given, str) else given for n, given in spec.outputs.items()}


def _unread_outputs(spec: PipelineSpec, made: _Outputs) -> dict[str, tuple[str, ...]]:
    read = {source for step in spec.all_steps for source in step.inputs.values()}
    unread = {
        source: tensor.name
        for step in spec.all_steps
        for tensor in made[step.name]
        if (source := step_tensor_id(step.name, tensor.name)) not in read
    }
    uses = Counter(unread.values())
    # An own name may hold a dot, and so clash with another output's wire name too.
    return {
        source if uses[name] > 1 or name in unread else name: (source,)
        for source, name in unread.items()
    }


def _find(source: str, made: _Outputs, reader: str) -> TensorType:
    step, dot, name = source.partition(".")
    if not dot:
        every = [step_tensor_id(s, t.name) for s, outputs in made.items() for t in outputs]
        raise InputError(
            f"{reader} comes from {source!r}, which is not of the form step.output. "
            f"{_hint(source, every, 'choices')}"
        )
    if step not in made:
        raise InputError(
            f"{reader} comes from {source!r}, but there is no step {step!r}. "
            f"{_hint(step, made, 'steps')}"
        )
    outputs = {tensor.name: tensor for tensor in made[step]}
    if name not in outputs:
        raise InputError(
            f"{reader} comes from {source!r}, but step {step!r} has no output {name!r}. "
            f"{_hint(name, outputs, 'outputs')}"
        )
    return outputs[name]


def _compatible(a: TensorType, b: TensorType) -> bool:
    if a.datatype != b.datatype:
        return False
    if a.shape is None or b.shape is None:
        return True
    return len(a.shape) == len(b.shape) and all(
        x == y or not (isinstance(x, int) and isinstance(y, int))
        for x, y in zip(a.shape, b.shape, strict=True)
    )


def _describe(tensor: TensorType) -> str:
    if tensor.shape is None:
        return f"{tensor.datatype} of any shape"
    axes = ", ".join("?" if axis is None else str(axis) for axis in tensor.shape)
    return f"{tensor.datatype} [{axes}]"


def _hint(wrong: str, right: Collection[str], kind: str) -> str:
    names = list(right)
    if not names:
        return f"It has no {kind}."
    listed = ", ".join(map(repr, names[:_NAMES_LISTED]))
    if len(names) > _NAMES_LISTED:
        listed += f" and {len(names) - _NAMES_LISTED} more"
    close = difflib.get_close_matches(wrong, names, n=1)
    return (f"Did you mean {close[0]!r}? " if close else "") + f"The {kind} are {listed}."
