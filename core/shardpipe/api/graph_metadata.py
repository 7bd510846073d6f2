"""Graph metadata: enough of a model's graph to rewrite it without onnx or the weights."""

import math

from msgspec import field

from shardpipe.api.sparse import SparseFormat, SparsityPattern
from shardpipe.api.tensor import Datatype, TensorType
from shardpipe.api.value import Value

Attribute = int | float | str | tuple[int, ...]

_ITEM_BYTES = {"8": 1, "16": 2, "32": 4, "64": 8}  # By the bits that end a datatype's name.


class OperatorInfo(Value, frozen=True, array_like=True):
    kind: str
    """The ONNX op type: `Conv`, or `domain.Name` outside the standard domain."""
    inputs: tuple[str, ...]
    """The inputs by position ("" if omitted), then the values that subgraphs capture."""
    outputs: tuple[str, ...]
    attributes: dict[str, Attribute] = field(default_factory=dict)
    """The attributes that the model sets explicitly and that have an `Attribute` type."""

    def integer(self, name: str, default: int) -> int:
        value = self.attributes.get(name)
        return value if isinstance(value, int) else default

    def integers(self, name: str, default: tuple[int, ...]) -> tuple[int, ...]:
        value = self.attributes.get(name)
        return value if isinstance(value, tuple) else default


class TensorInfo(Value, frozen=True, array_like=True):
    datatype: Datatype
    shape: tuple[int, ...]
    """The shape for the typical request."""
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
    """A weight, or a value that is computed from weights alone."""

    weights: tuple[str, ...]
    """The weights that the constant is computed from, as keys of `StepSummary.weights`."""
    first_axis: int | None = None
    """The axis, counted from the end, whose slices are byte ranges on disk.

    None if the constant can't be sliced without loading all of it.
    """
    values: tuple[int | float, ...] | None = None
    """The flattened elements, if there are only a few."""


class GraphMetadata(Value, frozen=True):
    opset: int
    operators: tuple[OperatorInfo, ...]
    """The operators, numbered as in the prepared graph."""
    tensors: dict[str, TensorInfo]
    """Activations and constants, except those of unknown type or shape, or that can't be sent."""
    constants: dict[str, ConstantInfo]
    pruned: dict[int, SparsityPattern] = field(default_factory=dict)
    """The pattern of each pruned weight, by operator index."""
    sparse: dict[int, SparseFormat] = field(default_factory=dict)
    """The pruned weights that are stored as blocks, by operator index. Set by the planner."""
