"""The instructions from which a node builds its piece of a rewritten graph."""

from msgspec import field

from shardpipe.api.sketch import Attribute
from shardpipe.api.tensor import Datatype
from shardpipe.api.value import Value

Region = tuple[tuple[int, int, int], ...]
"""A box in a tensor, as sorted (axis, start, stop). Axes count from the end; () is all of it."""


class Unchanged(Value, frozen=True, array_like=True, tag="run"):
    """The operators start..stop-1 of the prepared graph."""

    start: int
    stop: int
    renamed: dict[str, str] = field(default_factory=dict)
    """What they read in place of some of their inputs."""


class Changed(Value, frozen=True, array_like=True, tag="copy"):
    """An operator of the prepared graph, on other tensors."""

    index: int
    inputs: tuple[str, ...]
    output: str
    attributes: dict[str, Attribute | None] = field(default_factory=dict)
    """In place of its own. None removes one."""


class Added(Value, frozen=True, array_like=True, tag="new"):
    kind: str
    inputs: tuple[str, ...]
    output: str
    attributes: dict[str, Attribute] = field(default_factory=dict)


class WeightSlice(Value, frozen=True, array_like=True, tag="slice"):
    name: str
    constant: str
    region: Region


class Numbers(Value, frozen=True, array_like=True, tag="numbers"):
    name: str
    datatype: Datatype
    shape: tuple[int, ...]
    values: tuple[int | float, ...]


class Crop(Value, frozen=True, array_like=True, tag="crop"):
    """The input `name` is only this region of its wire. Whoever sends it cuts that out."""

    name: str
    region: Region


Instruction = Unchanged | Changed | Added | WeightSlice | Numbers | Crop
