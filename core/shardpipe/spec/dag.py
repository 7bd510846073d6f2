"""Connects the steps into a DAG, checks their types, and derives the pipeline's own signature."""

import difflib
import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from shardpipe.api.flow import ROWS, Flow, Gate, Window
from shardpipe.api.plan import input_tensor_id, step_tensor_id
from shardpipe.api.spec import Condition, PipelineSpec, Step
from shardpipe.api.summary import StepSignature
from shardpipe.api.tensor import TensorType
from shardpipe.api.value import Value, fingerprint
from shardpipe.arrays import Arrays
from shardpipe.errors import InputError
from shardpipe.ops.registry import OPERATIONS
from shardpipe.ops.window import is_window, window_of
from shardpipe.protocol.request import describe, shapes_match
from shardpipe.spec.validation import ordered_steps, upstream_steps

_MAX_NAMES_LISTED = 12


class StepGraph(Value, frozen=True):
    """The steps of a pipeline, connected by tensor ids, with the gates that conditions need."""

    inputs: tuple[TensorType, ...]
    outputs: tuple[TensorType, ...]
    flow: Flow
    step_inputs: dict[str, dict[str, str]]
    """For each step and each gate, the tensor id of each input, by the input's local name."""
    gates: dict[str, Gate]  # By name, which is `<step>:when`.

    def origin(self, tensor_id: str) -> str:
        """Trace a gate's output back to the tensor that it filters. Other ids are unchanged."""
        step, _, name = tensor_id.partition(".")
        return self.gates[step].passed[name] if step in self.gates else tensor_id

    def ungated_inputs(self, step: str, values: Arrays) -> Arrays:
        """Pick a step's inputs from values by tensor id, bypassing its gate."""
        return {name: values[self.origin(t)] for name, t in self.step_inputs[step].items()}


_StepOutputs = Mapping[str, Sequence[TensorType]]


class _Presence(NamedTuple):
    """What decides whether a tensor exists. Tensors of equal presence have the same rows."""

    decided_by: str = ""  # The nearest gate or window upstream. Empty if always present.
    rows: str | None = None  # The tensor id of that gate's row mask. A window has none.


class _BranchAnalysis:
    """Inserts gates and finds windows by forward dataflow analysis. Add upstream steps first."""

    def __init__(self) -> None:
        self.gates: dict[str, Gate] = {}
        self.windows: list[Window] = []
        self._presence: dict[str, _Presence] = {}  # By step: the presence of its outputs.
        self._lineages: dict[str, str] = {}
        """By step, a hash of all that determines its outputs. Windows use it as their id."""

    def add(self, step: Step, signature: StepSignature, inputs: dict[str, str]) -> dict[str, str]:
        """Add a step, and return its inputs' tensor ids, redirected through a gate if needed."""
        presences = {self._presence_of(tensor_id) for tensor_id in inputs.values()}
        presence = next(iter(presences), _Presence())
        # Inputs of mixed presence need a gate too. Otherwise a shard of this step that reads only
        # the present ones would run for a request that lacks the others.
        if step.when or len(presences) > 1:
            name = f"{step.name}:when"
            self.gates[name] = self._gate(step, signature, inputs)
            presence = _Presence(name, step_tensor_id(name, ROWS))
            inputs = {local: step_tensor_id(name, local) for local in inputs}

        upstream = [self._lineages[name] for name in upstream_steps(step)]
        settings = replace(step, model=None, file=None, rate=None)  # The digest covers files.
        lineage = self._lineages[step.name] = fingerprint(settings, signature.digest, upstream)
        if window := window_of(step):
            x, y = inputs["x"], step_tensor_id(step.name, "y")
            self.windows.append(Window(lineage, step.name, x, y, window.size, window.stride))
            presence = _Presence(step.name)
        self._presence[step.name] = presence
        return inputs

    def rows(self, tensor_ids: list[str]) -> dict[str, str]:
        """Map each tensor that is downstream of a gate to that gate's row mask, `ROWS`."""
        return {name: rows for name in tensor_ids if (rows := self._presence_of(name).rows)}

    def is_always_present(self, tensor_id: str) -> bool:
        return self._presence_of(tensor_id) == _Presence()

    def _presence_of(self, tensor_id: str) -> _Presence:
        return self._presence.get(tensor_id.partition(".")[0], _Presence())

    def _gate(self, step: Step, signature: StepSignature, inputs: Mapping[str, str]) -> Gate:
        scores = [step.when.argmax] if step.when else []
        return Gate(
            step.name,
            passed=dict(inputs),
            whole=tuple(tensor.name for tensor in signature.inputs if _has_fixed_rows(tensor)),
            rows=self.rows([*inputs.values(), *scores]),
            scores=step.when.argmax if step.when else None,
            classes=step.when.classes if step.when else (),
        )


def _has_fixed_rows(tensor: TensorType) -> bool:
    """Tell whether axis 0 has a fixed size above 1, so that a gate can't pass only some rows."""
    first = tensor.shape[0] if tensor.shape else None
    return isinstance(first, int) and first > 1


def build_step_graph(spec: PipelineSpec, signatures: Mapping[str, StepSignature]) -> StepGraph:
    """Connect the steps. Raises InputError for a wrong name, type or shape."""
    produced = {name: signature.outputs for name, signature in signatures.items()}
    inputs = _pipeline_inputs(spec, signatures)
    branches = _BranchAnalysis()
    step_inputs: dict[str, dict[str, str]] = {}
    for step in ordered_steps(spec):
        signature = signatures[step.name]
        connected = _connected_inputs(step, signature, produced)
        if window := window_of(step):
            produced[step.name] = (window.output_type(connected.get("x") or inputs["x"]),)
        if step.when:
            _check_condition(step.name, step.when, produced)
        ids = {t.name: step.inputs.get(t.name, input_tensor_id(t.name)) for t in signature.inputs}
        step_inputs[step.name] = branches.add(step, signature, ids)
    # A gate's inputs are named by their tensor ids.
    step_inputs |= {name: {t: t for t in gate.tensor_ids} for name, gate in branches.gates.items()}

    named = {name: (ids,) if isinstance(ids, str) else ids for name, ids in spec.outputs.items()}
    output_ids = named or _unread_outputs(spec, produced)
    outputs = tuple(_output_type(name, ids, produced, branches) for name, ids in output_ids.items())
    flow = Flow(
        output_ids,
        rows=branches.rows([tensor_id for ids in output_ids.values() for tensor_id in ids]),
        decisions={g.step: step_tensor_id(n, ROWS) for n, g in branches.gates.items() if g.scores},
        windows=tuple(branches.windows),
    )
    return StepGraph(tuple(inputs.values()), outputs, flow, step_inputs, branches.gates)


def _pipeline_inputs(
    spec: PipelineSpec, signatures: Mapping[str, StepSignature]
) -> dict[str, TensorType]:
    inputs: dict[str, TensorType] = {}
    first_readers: dict[str, str] = {}
    # A window accepts any type, so it sets an input's type only if no other step reads it.
    for step in sorted(spec.all_steps, key=is_window):
        for tensor in signatures[step.name].inputs:
            name = tensor.name
            if name not in step.inputs and not (is_window(step) and name in inputs):
                first_reader = first_readers.setdefault(name, step.name)
                inputs[name] = _unify(inputs.get(name, tensor), first_reader, tensor, step.name)
    return inputs


def _connected_inputs(
    step: Step, signature: StepSignature, produced: _StepOutputs
) -> dict[str, TensorType]:
    """Check the inputs that other steps feed, and return their actual types by input name."""
    declared, connected = {tensor.name: tensor for tensor in signature.inputs}, {}
    accepts_any_type = step.op and OPERATIONS[step.op].accepts_any_type
    for name, tensor_id in step.inputs.items():
        if name not in declared:
            raise InputError(
                f"Step {step.name!r} has no input {name!r}. {_hint(name, declared, 'inputs')}"
            )
        reader = f"Input {name!r} of step {step.name!r}"
        given = connected[name] = _resolve(tensor_id, produced, reader)
        if not accepts_any_type and not _compatible(given, declared[name]):
            raise InputError(
                f"{reader} takes {describe(declared[name])}, "
                f"but {tensor_id!r} is {describe(given)}."
            )
    return connected


def _check_condition(step: str, when: Condition, produced: _StepOutputs) -> None:
    reader = f"when.argmax of step {step!r}"
    scores = _resolve(when.argmax, produced, reader)
    if scores.datatype == "BYTES" or scores.shape == ():
        raise InputError(f"{reader} needs scores, but {when.argmax!r} is {describe(scores)}.")
    row_shape = scores.shape and (scores.shape[1:] or scores.shape)  # A vector is one row.
    sizes = [size for size in row_shape or () if isinstance(size, int)]
    if row_shape and len(sizes) == len(row_shape) and max(when.classes) >= math.prod(sizes):
        raise InputError(
            f"when.in of step {step!r} has {max(when.classes)}, but {when.argmax!r} has only "
            f"{math.prod(sizes)} scores a row. They are counted from 0."
        )


def _output_type(
    name: str, tensor_ids: Sequence[str], produced: _StepOutputs, branches: _BranchAnalysis
) -> TensorType:
    """Type an output. Each of its rows comes from the first of `tensor_ids` that has that row."""
    if not tensor_ids:
        raise InputError(f"Output {name!r} has no source. Give one, as step.output.")
    first, *others = (_resolve(tensor_id, produced, f"Output {name!r}") for tensor_id in tensor_ids)
    if always := next(filter(branches.is_always_present, tensor_ids[:-1]), None):
        raise InputError(
            f"Output {name!r} has {len(tensor_ids)} sources, but every request has {always!r}, so "
            "those after it would never count. Give its step a when, or name it last."
        )
    shape = first.shape
    for tensor_id, other in zip(tensor_ids[1:], others, strict=True):
        if other.datatype != first.datatype:
            raise InputError(
                f"The sources of output {name!r} must be of one type, but {tensor_ids[0]!r} is "
                f"{first.datatype} and {tensor_id!r} is {other.datatype}."
            )
        if shape is None or other.shape is None or len(shape) != len(other.shape):
            shape = None
        else:
            shape = tuple(a if a == b else None for a, b in zip(shape, other.shape, strict=True))
    return TensorType(name, first.datatype, shape)


def _unify(known: TensorType, known_step: str, other: TensorType, other_step: str) -> TensorType:
    """Merge two steps' types for one input. On each axis, prefer a size, then a name, to None."""
    if not _compatible(known, other):
        raise InputError(
            f"Steps {known_step!r} and {other_step!r} share the pipeline's input {known.name!r}, "
            f"but one takes {describe(known)} and the other {describe(other)}. "
            "Feed one of them from a step, or rename the input in one model."
        )
    if known.shape is None or other.shape is None:
        return other if known.shape is None else known
    axes = zip(known.shape, other.shape, strict=True)
    shape = tuple(b if isinstance(b, int) or a is None else a for a, b in axes)
    return TensorType(known.name, known.datatype, shape)


def _unread_outputs(spec: PipelineSpec, produced: _StepOutputs) -> dict[str, tuple[str, ...]]:
    """Make an output of each tensor that no step reads, under its local name if that is unique."""
    read = {tensor_id for step in spec.all_steps for tensor_id in step.inputs.values()}
    unread = {
        tensor_id: tensor.name
        for step in spec.all_steps
        for tensor in produced[step.name]
        if (tensor_id := step_tensor_id(step.name, tensor.name)) not in read
    }
    name_counts = Counter(unread.values())
    # A local name may contain a dot, so it can also collide with another output's tensor id.
    return {
        tensor_id if name_counts[name] > 1 or name in unread else name: (tensor_id,)
        for tensor_id, name in unread.items()
    }


def _resolve(tensor_id: str, produced: _StepOutputs, reader: str) -> TensorType:
    step, dot, name = tensor_id.partition(".")
    if not dot:
        choices = [step_tensor_id(s, t.name) for s, outputs in produced.items() for t in outputs]
        raise InputError(
            f"{reader} comes from {tensor_id!r}, which is not of the form step.output. "
            f"{_hint(tensor_id, choices, 'choices')}"
        )
    if step not in produced:
        raise InputError(
            f"{reader} comes from {tensor_id!r}, but there is no step {step!r}. "
            f"{_hint(step, produced, 'steps')}"
        )
    outputs = {tensor.name: tensor for tensor in produced[step]}
    if name not in outputs:
        raise InputError(
            f"{reader} comes from {tensor_id!r}, but step {step!r} has no output {name!r}. "
            f"{_hint(name, outputs, 'outputs')}"
        )
    return outputs[name]


def _compatible(a: TensorType, b: TensorType) -> bool:
    return a.datatype == b.datatype and shapes_match(a.shape, b.shape)


def _hint(wrong: str, valid: Collection[str], kind: str) -> str:
    names = list(valid)
    if not names:
        return f"It has no {kind}."
    listed = ", ".join(map(repr, names[:_MAX_NAMES_LISTED]))
    if len(names) > _MAX_NAMES_LISTED:
        listed += f" and {len(names) - _MAX_NAMES_LISTED} more"
    close = difflib.get_close_matches(wrong, names, n=1)
    return (f"Did you mean {close[0]!r}? " if close else "") + f"The {kind} are {listed}."
