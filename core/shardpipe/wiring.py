"""Which tensor feeds which step, and what the pipeline as a whole takes and gives."""

import difflib
from collections import Counter
from collections.abc import Collection, Mapping

from shardpipe.api.plan import input_wire, step_wire
from shardpipe.api.spec import PipelineSpec
from shardpipe.api.summary import Outline
from shardpipe.api.tensor import TensorType
from shardpipe.api.value import Value
from shardpipe.errors import InputError

_NAMES_LISTED = 12


class Wiring(Value, frozen=True):
    inputs: tuple[TensorType, ...]
    outputs: tuple[TensorType, ...]
    output_sources: dict[str, str]
    """The wire name of each output."""
    step_inputs: dict[str, dict[str, str]]
    """For each step, the wire names of its inputs by their own names."""


def wire(spec: PipelineSpec, outlines: Mapping[str, Outline]) -> Wiring:
    """Join the steps, or say which name, type or shape is wrong."""
    inputs: dict[str, TensorType] = {}
    first_readers: dict[str, str] = {}
    step_inputs: dict[str, dict[str, str]] = {}
    for step in spec.all_steps:
        wanted = {tensor.name: tensor for tensor in outlines[step.name].inputs}
        for name in step.inputs:
            if name not in wanted:
                raise InputError(
                    f"Step {step.name!r} has no input {name!r}. {_hint(name, wanted, 'inputs')}"
                )
        wires = step_inputs[step.name] = {}
        for name, tensor in wanted.items():
            if name in step.inputs:
                wires[name] = _feed(step.name, tensor, step.inputs[name], outlines)
                continue
            first_reader = first_readers.setdefault(name, step.name)
            inputs[name] = _share(inputs.get(name, tensor), first_reader, tensor, step.name)
            wires[name] = input_wire(name)

    read = {source for wires in step_inputs.values() for source in wires.values()}
    sources = _named_outputs(spec) or _unread_outputs(spec, outlines, read)
    outputs = []
    for name, source in sources.items():
        made = _find(source, outlines, f"Output {name!r}")
        outputs.append(TensorType(name, made.datatype, made.shape))
    return Wiring(tuple(inputs.values()), tuple(outputs), sources, step_inputs)


def _feed(step: str, wanted: TensorType, source: str, outlines: Mapping[str, Outline]) -> str:
    reader = f"Input {wanted.name!r} of step {step!r}"
    made = _find(source, outlines, reader)
    if not _compatible(made, wanted):
        raise InputError(
            f"{reader} takes {_describe(wanted)}, but {source!r} is {_describe(made)}."
        )
    return source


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


def _named_outputs(spec: PipelineSpec) -> dict[str, str]:
    sources = {}
    for name, given in spec.outputs.items():
        listed = (given,) if isinstance(given, str) else given
        if len(listed) != 1:
            raise InputError(
                f"Output {name!r} has {len(listed)} sources, {list(listed)}, but every step runs "
                "for every request. Give each output exactly one."
            )
        sources[name] = listed[0]
    return sources


def _unread_outputs(
    spec: PipelineSpec, outlines: Mapping[str, Outline], read: Collection[str]
) -> dict[str, str]:
    unread = {
        source: tensor.name
        for step in spec.all_steps
        for tensor in outlines[step.name].outputs
        if (source := step_wire(step.name, tensor.name)) not in read
    }
    uses = Counter(unread.values())
    # An own name may hold a dot, and so clash with another output's wire name too.
    return {
        source if uses[name] > 1 or name in unread else name: source
        for source, name in unread.items()
    }


def _find(source: str, outlines: Mapping[str, Outline], reader: str) -> TensorType:
    step, dot, name = source.partition(".")
    if not dot:
        every = [step_wire(s, t.name) for s, outline in outlines.items() for t in outline.outputs]
        raise InputError(
            f"{reader} comes from {source!r}, which is not of the form step.output. "
            f"{_hint(source, every, 'choices')}"
        )
    if step not in outlines:
        raise InputError(
            f"{reader} comes from {source!r}, but there is no step {step!r}. "
            f"{_hint(step, outlines, 'steps')}"
        )
    made = {tensor.name: tensor for tensor in outlines[step].outputs}
    if name not in made:
        raise InputError(
            f"{reader} comes from {source!r}, but step {step!r} has no output {name!r}. "
            f"{_hint(name, made, 'outputs')}"
        )
    return made[name]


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
