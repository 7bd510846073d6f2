"""A model's graph in brief: enough to rewrite it where there is neither onnx nor a weight."""

import math

from msgspec import field

from shardpipe.api.sparse import SparseFormat, SparsityPattern
from shardpipe.api.tensor import Datatype, TensorType
from shardpipe.api.value import Value

Attribute = int | float | str | tuple[int, ...]

_ITEM_BYTES = {"8": 1, "16": 2, "32": 4, "64": 8}


class OperatorInfo(Value, frozen=True, array_like=True):
    kind: str
    """`Conv`, or `domain.Name` outside the standard operators."""
    inputs: tuple[str, ...]
    """By position, with "" for one left out. What its bodies take from outside comes last."""
    outputs: tuple[str, ...]
    attributes: dict[str, Attribute] = field(default_factory=dict)
    """Only those that the model states, and that are of these types."""

    def integer(self, name: str, default: int) -> int:
        value = self.attributes.get(name)
        return value if isinstance(value, int) else default

    def integers(self, name: str, default: tuple[int, ...]) -> tuple[int, ...]:
        value = self.attributes.get(name)
        return value if isinstance(value, tuple) else default


class TensorInfo(Value, frozen=True, array_like=True):
    datatype: Datatype
    shape: tuple[int, ...]
    """For the typical request."""
    fixed: tuple[bool, ...] | None
    """Which axes have that size for every request. None if not even the rank is certain."""

    @property
    def size_bytes(self) -> int:
        return math.prod(self.shape) * _ITEM_BYTES.get(self.datatype.lstrip("FINPTU"), 1)

    def is_fixed(self, axis: int) -> bool:
        return self.fixed is not None and self.fixed[axis]

    def type(self, name: str) -> TensorType:
        if self.fixed is None:
            return TensorType(name, self.datatype, None)
        if all(self.fixed):
            return TensorType(name, self.datatype, self.shape)
        axes = zip(self.shape, self.fixed, strict=True)
        return TensorType(name, self.datatype, tuple(s if fixed else None for s, fixed in axes))


class ConstantInfo(Value, frozen=True, array_like=True):
    """A weight, or something that is computed from weights alone."""

    weights: tuple[str, ...]
    """Keys of `StepSummary.weights`: what it is made from."""
    first_axis: int | None = None
    """The axis, counted from the end, whose slices are byte ranges on disk.

    None if no slice of it can be made without all of it in memory.
    """
    values: tuple[int | float, ...] | None = None
    """Flat, if they are few."""


class GraphMetadata(Value, frozen=True):
    opset: int
    operators: tuple[OperatorInfo, ...]
    """Numbered as in the prepared graph."""
    tensors: dict[str, TensorInfo]
    """Constants too. A value is missing if its type or shape is unknown, or it can't be sent."""
    constants: dict[str, ConstantInfo]
    pruned: dict[int, SparsityPattern] = field(default_factory=dict)
    """By operator."""
    sparse: dict[int, SparseFormat] = field(default_factory=dict)
    """Those of them whose weights are kept as blocks. Only the planner fills this in."""
