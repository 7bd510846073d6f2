"""The protocol that every built-in operation implements."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import ClassVar, Self

from shardpipe.api.spec import Step
from shardpipe.api.tensor import TensorType
from shardpipe.arrays import Arrays

TensorFunction = Callable[[Arrays], Arrays]
InputsAndOutputs = tuple[tuple[TensorType, ...], tuple[TensorType, ...]]


@dataclass(frozen=True)
class Operation(ABC):
    """A built-in operation with the settings of one step.

    A subclass is a frozen dataclass. Its fields are the `Step` fields that it reads, with their
    defaults, and its `__post_init__` raises InputError for values that contradict each other.
    Every process imports every subclass, so import heavy libraries only inside the methods.
    """

    step_name: str
    accepts_any_type: ClassVar[bool] = False
    """Whether another step may feed it a type other than the one in its signature."""

    @classmethod
    def step_fields(cls) -> tuple[str, ...]:
        return tuple(field.name for field in fields(cls) if field.name != "step_name")

    @classmethod
    def check_required(cls, step: Step) -> None:
        """Raise InputError if the step lacks a required field. Called when a spec is parsed."""
        return

    @classmethod
    def from_step(cls, step: Step) -> Self:
        values = {name: getattr(step, name) for name in cls.step_fields()}
        return cls(step.name, **{name: v for name, v in values.items() if v is not None})

    def signature(self) -> InputsAndOutputs:
        """Return the inputs and outputs. The default is `x` to `y`, both of any shape."""
        return (TensorType("x", "FP32", None),), (TensorType("y", "FP32", None),)

    def reserve_bytes(self) -> int:
        """The least working memory to plan for, since a request may need more than the sample."""
        return 0

    def sample_inputs(self) -> Arrays:
        """Return typical values for the inputs for which random values would not do."""
        return {}

    @abstractmethod
    def open(self, file: Path | None) -> TensorFunction:
        """Return the function, which raises InputError for a bad request.

        `file` is the local copy of the step's `file`, if it has one.
        """
