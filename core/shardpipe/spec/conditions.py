"""Which steps need a gate before them, and which rows and windows each tensor depends on."""

from collections.abc import Mapping
from typing import NamedTuple

from msgspec.structs import replace

from shardpipe.api.flow import ROWS, Gate, Window
from shardpipe.api.plan import step_tensor_id
from shardpipe.api.spec import Step
from shardpipe.api.summary import StepSignature
from shardpipe.api.tensor import TensorType
from shardpipe.api.value import fingerprint
from shardpipe.spec.validation import upstream_steps


class _Scope(NamedTuple):
    """Tensors of one scope are present together, and for the same rows."""

    name: str = ""
    rows: str | None = None


class BranchAnalysis:
    """Takes the steps one by one, each after those that feed it."""

    def __init__(self) -> None:
        self.gates: dict[str, Gate] = {}
        """By the name that each has as a step."""
        self.windows: list[Window] = []
        self._scopes: dict[str, _Scope] = {}
        self._lineages: dict[str, str] = {}

    def add(self, step: Step, signature: StepSignature, wires: dict[str, str]) -> dict[str, str]:
        """Given the wires that the spec names for its inputs, those that it is to read."""
        scopes = {self._scope(wire) for wire in wires.values()}
        scope = next(iter(scopes), _Scope())
        # Without a gate, a shard that reads only the inputs which are present would still run.
        if step.when or len(scopes) > 1:
            name = f"{step.name}:when"
            self.gates[name] = self._gate(step, signature, wires)
            scope = _Scope(name, step_tensor_id(name, ROWS))
            wires = {own: step_tensor_id(name, own) for own in wires}

        upstream = [self._lineages[feeder] for feeder in upstream_steps(step)]
        settings = replace(step, model=None, file=None, rate=None)
        lineage = self._lineages[step.name] = fingerprint(settings, signature.digest, upstream)
        if step.size:
            output = step_tensor_id(step.name, "y")
            self.windows.append(
                Window(lineage, step.name, wires["x"], output, step.size, step.stride or 1)
            )
            scope = _Scope(step.name)
        self._scopes[step.name] = scope
        return wires

    def rows(self, wires: list[str]) -> dict[str, str]:
        """For those that have passed a gate, that gate's `ROWS`."""
        return {wire: rows for wire in wires if (rows := self._scope(wire).rows)}

    def is_certain(self, wire: str) -> bool:
        """Whether every request has it."""
        return self._scope(wire) == _Scope()

    def _scope(self, wire: str) -> _Scope:
        return self._scopes.get(wire.partition(".")[0], _Scope())

    def _gate(self, step: Step, signature: StepSignature, wires: Mapping[str, str]) -> Gate:
        scores = [step.when.argmax] if step.when else []
        return Gate(
            step.name,
            passed=dict(wires),
            whole=tuple(tensor.name for tensor in signature.inputs if _has_fixed_rows(tensor)),
            rows=self.rows([*wires.values(), *scores]),
            scores=step.when.argmax if step.when else None,
            classes=step.when.classes if step.when else (),
        )


def _has_fixed_rows(tensor: TensorType) -> bool:
    first = tensor.shape[0] if tensor.shape else None
    return isinstance(first, int) and first > 1
