"""The built-in operations. Each is a module, imported when a step first names it."""

import importlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Protocol, cast

from shardpipe.api.spec import Step
from shardpipe.api.tensor import TensorType
from shardpipe.arrays import Arrays

Signature = tuple[tuple[TensorType, ...], tuple[TensorType, ...]]


class _Operation(Protocol):
    """What the module of an operation defines. That of `window` has only what describes it."""

    def signature(self, step: Step) -> Signature: ...
    def open_operation(self, step: Step, file: Path | None) -> Callable[[Arrays], Arrays]: ...
    def sample_inputs(self, step: Step) -> Arrays: ...
    def reserve_bytes(self, step: Step) -> int: ...


def signature(step: Step) -> Signature:
    """Its inputs and outputs. Raises InputError for settings that contradict each other."""
    return _module(step).signature(step)


def open_operation(step: Step, file: Path | None) -> Callable[[Arrays], Arrays]:
    """`file` is the fetched `step.file`. The result raises InputError for a bad request."""
    return _module(step).open_operation(step, file)


def sample_inputs(step: Step) -> Arrays:
    """A typical request, for those inputs whose typical value the step alone tells."""
    return _module(step).sample_inputs(step)


def reserve_bytes(step: Step) -> int:
    """The working memory of the costliest request that it accepts, which no sample shows."""
    return _module(step).reserve_bytes(step)


def _module(step: Step) -> _Operation:
    name = re.sub("(?=[A-Z])", "_", step.op or "").lower()
    return cast(_Operation, importlib.import_module(f"{__name__}.{name}"))
