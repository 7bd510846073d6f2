"""A graph while it is rewritten: tasks tagged with a member, and where each tensor is so far.

Nothing is moved until it is asked for. `fetch` then slices where the data lies and merges where it
is read, so parts that stay on their members from one layer to the next cost nothing.
"""

import math
from collections import ChainMap, Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Protocol

from shardpipe.api.graph_edits import (
    AddOperator,
    ComputeEdit,
    CopyOperator,
    Crop,
    InlineConstant,
    KeepOperators,
    Region,
    WeightSlice,
)
from shardpipe.api.graph_metadata import Attribute, GraphMetadata, TensorInfo
from shardpipe.api.tensor import Datatype

_TO_THE_END = 2**31 - 1
_SLICE_TAKES_INPUTS = 10


class TensorSharding(Protocol):
    """How a tensor of the source graph lies on the members, if not whole under its own name."""

    def fetch(self, draft: "GraphBuilder", member: int, region: Region) -> str:
        """Add what it takes for `member` to read that region, and give the name to read."""


@dataclass(frozen=True)
class Task:
    member: int
    instruction: ComputeEdit
    reads: tuple[str, ...]
    makes: tuple[str, ...]
    share: float = 1.0
    """How much of its source operators' work it does."""
    phase: int | None = None
    """Tasks of one phase run in the same round."""
    held_bytes: int = 0
    """Weights of its own, besides the constants that it reads."""


class GraphBuilder:
    """Any task may read any tensor by name: the cut sends it if another member made it."""

    def __init__(self, metadata: GraphMetadata, entry: int, outputs: Collection[str]) -> None:
        """What comes from outside the group is sliced on the member `entry`."""
        self.metadata = metadata
        self.outputs = outputs
        """What has to leave the group."""
        self.tasks: list[Task] = []
        self.tensors = ChainMap[str, TensorInfo]({}, metadata.tensors)
        self.spreads: dict[str, TensorSharding] = {}
        self.constants: dict[str, WeightSlice | InlineConstant] = {}
        self.makers: dict[str, int] = {}
        """The member that makes each tensor."""
        self.crops: dict[str, tuple[str, Crop]] = {}
        """Regions of tensors from outside the group, each with the name of the whole."""
        self.most_bytes: dict[str, int] = {}
        """For the tensors that a smaller request than the typical one can make larger."""
        self._entry = entry
        self._fetched: dict[tuple[str, int, Region], str] = {}
        self._numbers: dict[tuple[object, ...], str] = {}
        self._counts = Counter[str]()

    def fetch(self, name: str, member: int, region: Region = ()) -> str:
        """A region of any tensor or constant of the source graph, for `member` to read."""
        region = tuple(r for r in region if r[1:] != (0, self.tensors[name].shape[r[0]]))
        key = name, member, region
        if key not in self._fetched:
            if name in self.metadata.constants:
                found = self._slice_constant(name, member, region)
            elif name not in self.spreads:
                found = self.slice(name, region)
            elif whole := self._fetched.get((name, member, ())):
                found = self.slice(whole, region)
            else:
                found = self.spreads[name].fetch(self, member, region)
            self._fetched[key] = found
        return self._fetched[key]

    def fetch_directly(self, name: str, member: int, region: Region) -> str:
        """As `fetch`, but a tensor from outside the group is cropped by its sender."""
        tensor = self.tensors[name]
        part = part_of(tensor, region)
        if name in self.makers or name in self.spreads or part.shape == tensor.shape:
            return self.fetch(name, member, region)
        local = self.new(name, part)
        open_ended = (
            (axis, a, _TO_THE_END if b == tensor.shape[axis] else b) for axis, a, b in region
        )
        self.crops[local] = name, Crop(local, tuple(open_ended))
        return local

    def keep(
        self, operators: range, member: int, reads: Iterable[str], makes: Iterable[str]
    ) -> None:
        """Run source operators as they are, on whole tensors."""
        found = {name: self.fetch(name, member) for name in reads if name}
        renamed = {name: other for name, other in found.items() if other != name}
        run = KeepOperators(operators.start, operators.stop, renamed)
        self.append(Task(member, run, tuple(found.values()), tuple(makes)))

    def keep_operator(self, index: int, member: int) -> None:
        operator = self.metadata.operators[index]
        self.keep(range(index, index + 1), member, operator.inputs, operator.outputs)

    def copy(
        self,
        index: int,
        member: int,
        inputs: Sequence[str],
        result: TensorInfo,
        attributes: Mapping[str, Attribute | None] | None = None,
        share: float | None = None,
    ) -> str:
        """A source operator on other inputs. Its `share` defaults to that of the result."""
        source = self.metadata.operators[index].outputs[0]
        if share is None:
            share = math.prod(result.shape) / max(1, math.prod(self.tensors[source].shape))
        name = self.new(source, result)
        change = CopyOperator(index, tuple(inputs), name, dict(attributes or {}))
        self.append(Task(member, change, tuple(filter(None, inputs)), (name,), share))
        return name

    def add(
        self,
        kind: str,
        member: int,
        inputs: Sequence[str],
        result: TensorInfo,
        **attributes: Attribute,
    ) -> str:
        """A new operator, which has to suit `sketch.opset`. It costs a copy of its result."""
        name = self.new(kind, result)
        added = AddOperator(kind, tuple(inputs), name, attributes)
        self.append(Task(member, added, tuple(filter(None, inputs)), (name,)))
        return name

    @contextmanager
    def phase(self) -> Iterator[None]:
        """What is added meanwhile is one piece on each member. It reads what is fetched already."""
        start = len(self.tasks)
        yield
        self.tasks[start:] = [replace(task, phase=start) for task in self.tasks[start:]]

    def numbers(
        self,
        values: Sequence[int | float],
        datatype: Datatype = "INT64",
        shape: tuple[int, ...] | None = None,
    ) -> str:
        """A small constant: a vector, unless `shape` says otherwise."""
        shape = (len(values),) if shape is None else shape
        key = datatype, shape, *values
        if key not in self._numbers:
            name = self._numbers[key] = self.new(
                "n", TensorInfo(datatype, shape, (True,) * len(shape))
            )
            self.constants[name] = InlineConstant(name, datatype, shape, tuple(values))
        return self._numbers[key]

    def slice(self, name: str, region: Region, member: int | None = None) -> str:
        """Of a tensor that exists under that name. By default on the member that has it."""
        region = tuple(r for r in region if r[1:] != (0, self.tensors[name].shape[r[0]]))
        if not region:
            return name
        tensor = self.tensors[name]
        member = self.makers.get(name, self._entry) if member is None else member
        axes = tuple(_axis(tensor, axis) for axis, _, _ in region)
        starts = tuple(start for _, start, _ in region)
        # An input that is too long must fail as it does in the whole model, not lose its end.
        ends = tuple(_TO_THE_END if b == tensor.shape[axis] else b for axis, _, b in region)
        result = part_of(tensor, region)
        if self.metadata.opset < _SLICE_TAKES_INPUTS:
            return self.add("Slice", member, [name], result, starts=starts, ends=ends, axes=axes)
        return self.add("Slice", member, [name, *map(self.numbers, (starts, ends, axes))], result)

    def concat(self, names: Sequence[str], member: int, axis: int) -> str:
        if len(names) == 1:
            return names[0]
        first = self.tensors[names[0]]
        result = part_of(first, ((axis, 0, sum(self.tensors[n].shape[axis] for n in names)),))
        return self.add("Concat", member, names, result, axis=_axis(first, axis))

    def new(self, stem: str, tensor: TensorInfo) -> str:
        """A name for a tensor that a task is yet to make."""
        self._counts[stem] += 1
        name = f"{stem}~{self._counts[stem]}"
        if name in self.tensors or name in self.metadata.constants:
            return self.new(stem, tensor)
        self.tensors[name] = tensor
        return name

    def append(self, task: Task) -> None:
        self.tasks.append(task)
        self.makers |= dict.fromkeys(task.makes, task.member)

    def _slice_constant(self, name: str, member: int, region: Region) -> str:
        if not region or self.metadata.constants[name].first_axis is None:
            return self.slice(name, region, member)
        part = self.new(name, part_of(self.tensors[name], region))
        self.constants[part] = WeightSlice(part, name, region)
        return part


def part_of(tensor: TensorInfo, region: Region) -> TensorInfo:
    shape = list(tensor.shape)
    for axis, start, stop in region:
        shape[axis] = stop - start
    return TensorInfo(tensor.datatype, tuple(shape), tensor.fixed)


def _axis(tensor: TensorInfo, axis: int) -> int:
    """From the front where the rank is certain, as old opsets and the runtime's fusions want it."""
    return axis if tensor.fixed is None else axis + len(tensor.shape)
