"""`GraphBuilder`: a graph being rewritten, as tasks assigned to the members of a group.

A source tensor or operator is one of the original graph. A region is (axis, start, stop) triples.

Data moves lazily. `fetch` slices a tensor where it lies and merges it where it is read, so tiles
that stay on their members from one layer to the next cost nothing.
"""

import math
from collections import ChainMap, Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Protocol

from shardpipe.api import graph_edits
from shardpipe.api.graph_edits import Region
from shardpipe.api.graph_metadata import Attribute, GraphMetadata, TensorInfo
from shardpipe.api.tensor import Datatype

TO_THE_END = 2**31 - 1  # As the end of a Slice: the whole rest of the axis, whatever its length.
SLICE_INPUTS_OPSET = 10  # From this opset, Slice takes its bounds as inputs, not attributes.


class TensorSharding(Protocol):
    """How a source tensor lies on the members, when it is not whole under its own name."""

    def fetch(self, builder: "GraphBuilder", member: int, region: Region) -> str:
        """Adds the tasks that bring a region to `member`, and returns the name to read."""


@dataclass(frozen=True)
class Task:
    member: int
    edit: graph_edits.ComputeEdit
    reads: tuple[str, ...]
    writes: tuple[str, ...]
    share: float = 1.0  # The fraction of its source operators' work that the task does.
    phase: int | None = None  # Tasks with the same phase run in the same round of communication.
    held_bytes: int = 0  # The size of the task's own weights, besides the constants that it reads.


class GraphBuilder:
    """Collects tasks. A task may read any tensor by name; the splitter adds the transfers."""

    def __init__(self, metadata: GraphMetadata, entry: int, outputs: Collection[str]) -> None:
        """`entry` is the member that slices the tensors that come from outside the group."""
        self.metadata = metadata
        self.outputs = outputs  # The tensors that have to leave the group.
        self.tasks: list[Task] = []
        self.tensors = ChainMap[str, TensorInfo]({}, metadata.tensors)
        self.shardings: dict[str, TensorSharding] = {}
        self.constants: dict[str, graph_edits.WeightSlice | graph_edits.InlineConstant] = {}
        self.producers: dict[str, int] = {}  # The member that produces each tensor.
        self.crops: dict[str, tuple[str, graph_edits.Crop]] = {}
        """The cropped inputs of the group, each with the name of the whole tensor."""
        self.max_bytes: dict[str, int] = {}
        """Size bounds for tensors that can grow when a request is smaller than the typical one."""
        self._entry = entry
        self._fetched: dict[tuple[str, int, Region], str] = {}
        self._literals: dict[tuple[object, ...], str] = {}
        self._counts = Counter[str]()  # The last numeric suffix of each name prefix.

    def fetch(self, name: str, member: int, region: Region = ()) -> str:
        """Returns a name under which `member` can read a region of a source tensor or constant."""
        # Drop the axes that the region covers whole, so that equal regions have one key.
        region = tuple(r for r in region if r[1:] != (0, self.tensors[name].shape[r[0]]))
        key = name, member, region
        if key not in self._fetched:
            if name in self.metadata.constants:
                fetched = self._slice_constant(name, member, region)
            elif name not in self.shardings:
                fetched = self.slice(name, region)
            elif whole := self._fetched.get((name, member, ())):
                fetched = self.slice(whole, region)
            else:
                fetched = self.shardings[name].fetch(self, member, region)
            self._fetched[key] = fetched
        return self._fetched[key]

    def fetch_cropped(self, name: str, member: int, region: Region) -> str:
        """Like `fetch`, but a tensor from outside the group is cropped by its sender."""
        tensor = self.tensors[name]
        sliced = region_info(tensor, region)
        if name in self.producers or name in self.shardings or sliced.shape == tensor.shape:
            return self.fetch(name, member, region)
        local = self.declare(name, sliced)
        self.crops[local] = name, graph_edits.Crop(local, _open_ended(tensor, region))
        return local

    def keep(
        self, operators: range, member: int, reads: Iterable[str], writes: Iterable[str]
    ) -> None:
        """Runs source operators unchanged, on whole tensors."""
        fetched = {name: self.fetch(name, member) for name in reads if name}
        renamed = {name: other for name, other in fetched.items() if other != name}
        edit = graph_edits.KeepOperators(operators.start, operators.stop, renamed)
        self.append(Task(member, edit, tuple(fetched.values()), tuple(writes)))

    def keep_operator(self, index: int, member: int) -> None:
        operator = self.metadata.operators[index]
        self.keep(range(index, index + 1), member, operator.inputs, operator.outputs)

    def copy(
        self,
        index: int,
        member: int,
        inputs: Sequence[str],
        region: Region = (),
        attributes: Mapping[str, Attribute | None] | None = None,
        share: float | None = None,
    ) -> str:
        """Computes a region of a source operator's result. `share` defaults to its fraction."""
        source = self.metadata.operators[index].outputs[0]
        result = region_info(self.tensors[source], region)
        if share is None:
            share = math.prod(result.shape) / max(1, math.prod(self.tensors[source].shape))
        name = self.declare(source, result)
        edit = graph_edits.CopyOperator(index, tuple(inputs), name, dict(attributes or {}))
        self.append(Task(member, edit, tuple(filter(None, inputs)), (name,), share))
        return name

    def add(
        self, kind: str, member: int, inputs: Sequence[str], result: TensorInfo, **attrs: Attribute
    ) -> str:
        """Adds a new operator, valid in `metadata.opset`. It is costed as a copy of its result."""
        name = self.declare(kind, result)
        edit = graph_edits.AddOperator(kind, tuple(inputs), name, attrs)
        self.append(Task(member, edit, tuple(filter(None, inputs)), (name,)))
        return name

    @contextmanager
    def phase(self) -> Iterator[None]:
        """Makes the tasks added inside one shard per member. Fetch their inputs beforehand."""
        start = len(self.tasks)
        yield
        self.tasks[start:] = [replace(task, phase=start) for task in self.tasks[start:]]

    def literal(
        self,
        values: Sequence[int | float],
        datatype: Datatype = "INT64",
        shape: tuple[int, ...] | None = None,
    ) -> str:
        """Declares a small constant: a vector, unless `shape` says otherwise."""
        shape = (len(values),) if shape is None else shape
        key = datatype, shape, *values
        if key not in self._literals:
            name = self._literals[key] = self.declare("n", static_info(datatype, shape))
            self.constants[name] = graph_edits.InlineConstant(name, datatype, shape, tuple(values))
        return self._literals[key]

    def slice(self, name: str, region: Region, member: int | None = None) -> str:
        """Slices a tensor that exists under `name`, by default on the member that has it."""
        region = tuple(r for r in region if r[1:] != (0, self.tensors[name].shape[r[0]]))
        if not region:
            return name
        tensor = self.tensors[name]
        member = self.producers.get(name, self._entry) if member is None else member
        axes, starts, ends = zip(*_open_ended(tensor, region), strict=True)
        axes = tuple(_axis(tensor, axis) for axis in axes)
        result = region_info(tensor, region)
        if self.metadata.opset < SLICE_INPUTS_OPSET:
            return self.add("Slice", member, [name], result, starts=starts, ends=ends, axes=axes)
        return self.add("Slice", member, [name, *map(self.literal, (starts, ends, axes))], result)

    def concat(self, names: Sequence[str], member: int, axis: int) -> str:
        if len(names) == 1:
            return names[0]
        first = self.tensors[names[0]]
        result = region_info(first, ((axis, 0, sum(self.tensors[n].shape[axis] for n in names)),))
        return self.add("Concat", member, names, result, axis=_axis(first, axis))

    def declare(self, prefix: str, tensor: TensorInfo) -> str:
        """Reserves a unique name for a tensor that a task will produce."""
        self._counts[prefix] += 1
        name = f"{prefix}~{self._counts[prefix]}"
        if name in self.tensors or name in self.metadata.constants:
            return self.declare(prefix, tensor)
        self.tensors[name] = tensor
        return name

    def append(self, task: Task) -> None:
        self.tasks.append(task)
        self.producers |= dict.fromkeys(task.writes, task.member)

    def _slice_constant(self, name: str, member: int, region: Region) -> str:
        if not region or self.metadata.constants[name].first_axis is None:
            return self.slice(name, region, member)
        sliced = self.declare(name, region_info(self.tensors[name], region))
        self.constants[sliced] = graph_edits.WeightSlice(sliced, name, region)
        return sliced


def static_info(datatype: Datatype, shape: tuple[int, ...]) -> TensorInfo:
    return TensorInfo(datatype, shape, (True,) * len(shape))


def region_info(tensor: TensorInfo, region: Region) -> TensorInfo:
    shape = list(tensor.shape)
    for axis, start, stop in region:
        shape[axis] = stop - start
    return TensorInfo(tensor.datatype, tuple(shape), tensor.fixed)


def _open_ended(tensor: TensorInfo, region: Region) -> Region:
    """Leaves the last slice open, so that an input that is too long fails as in the whole model."""
    return tuple((axis, a, TO_THE_END if b == tensor.shape[axis] else b) for axis, a, b in region)


def _axis(tensor: TensorInfo, axis: int) -> int:
    """Counts an axis from the front if the rank is known, as old opsets and fusions require."""
    return axis if tensor.fixed is None else axis + len(tensor.shape)
