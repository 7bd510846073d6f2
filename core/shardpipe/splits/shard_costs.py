"""Turning a shard's tasks into a `ShardCandidate`: its program, tensors, time and memory."""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

from msgspec.structs import replace

from shardpipe.api import graph_edits
from shardpipe.api.graph_edits import CopyOperator, GraphEdit, KeepOperators, WeightSlice
from shardpipe.api.plan import ModelPart
from shardpipe.api.summary import Layer, LayerCost, StepSignature, StepSummary
from shardpipe.api.tensor import SizedTensor
from shardpipe.memory_model import EXTRA_SESSION_BYTES, OPERATOR_BYTES, added_bytes
from shardpipe.splits.flops import CALL_WORK, COPY_WORK_PER_BYTE, operator_work
from shardpipe.splits.graph_builder import GraphBuilder, Task
from shardpipe.splits.registry import REWRITES


class ShardCandidate(NamedTuple):
    """A shard that the planner considers for one member of a group, with its estimated costs.

    The splitter numbers layers and names tensors within one step. The planner converts these to
    indices into the layer chain and to tensor ids.
    """

    member: int
    start: int
    stop: int
    """The layers that it computes a share of, or all the group's if it only slices or merges."""
    rewrite: ModelPart | None
    """The rewritten graph. None if the layers run whole, which never comes from the splitter."""
    packed: bool  # Whether its weights are prepacked rather than mapped.
    inputs: dict[str, str]
    outputs: dict[str, str]
    """The tensors' names outside the shard, keyed by their names in its program."""
    sizes: dict[str, int]
    """The bytes of each input and output, by outside name. A cropped input counts only the crop."""
    seconds: float  # The time for one request, at the summary's speed.
    weight_bytes: int
    memory_bytes: float
    """The memory added to the member's earlier shards. The first includes the runtime's code."""

    @property
    def program(self) -> ModelPart:
        """The program of a candidate that the splitter made."""
        assert self.rewrite
        return self.rewrite


class ShardCostEstimator:
    """Scales the measured costs of whole layers to the tasks of one rewritten graph."""

    def __init__(self, step: StepSummary, builder: GraphBuilder, speed: float) -> None:
        self._step = step
        self._builder = builder
        self._seconds_per_work = 1 / (speed * 1e9)  # `speed` is in GFLOP/s.
        self._starts = [layer.start for layer in step.layers]  # Each layer's first operator.
        self._tensors = dict(step.tensors)
        self._peak_bytes: dict[int, int] = {}  # By member: its shards' highest temporary memory.

    def estimate(
        self,
        tasks: Sequence[Task],
        outputs: Sequence[str],
        public: Mapping[str, str],
        layers: range,
        may_pack: bool,
    ) -> ShardCandidate:
        """Costs one shard. `public` maps each tensor that leaves the group to its source name."""
        inputs = self.inputs_of(tasks)
        shard = self._as_step(tasks, outputs)
        packed = may_pack and _is_faster_packed(shard.layers)
        member = tasks[0].member
        covered = [i for task in tasks if (i := self._layer_of(task)) is not None] or layers
        start, stop = min(covered), max(covered) + 1
        program = ModelPart(
            self._step.signature.digest or "",
            self._step.layers[start].start,
            self._step.layers[stop - 1].stop,
            tuple(shard.tensors[name].type for name in inputs),
            tuple(outputs),
            packed,
            tuple(self._edits(tasks)),
        )
        costs = [(packed and layer.packed) or layer.mapped for layer in shard.layers]
        crops = self._builder.crops
        outside = {n: crops[n][0] if n in crops else public.get(n, n) for n in (*inputs, *outputs)}
        sizes = Counter[str]()
        for name, outside_name in outside.items():
            sizes[outside_name] += self._sized(name).size_bytes
        return ShardCandidate(
            member,
            start,
            stop,
            program,
            packed,
            inputs={name: outside[name] for name in inputs},
            outputs={name: outside[name] for name in outputs},
            sizes=dict(sizes),
            seconds=sum(cost.seconds for cost in costs) + CALL_WORK * self._seconds_per_work,
            weight_bytes=sum(shard.weights.values()),
            memory_bytes=self._added_bytes(member, shard, packed),
        )

    def _added_bytes(self, member: int, shard: StepSummary, packed: bool) -> int:
        """A shard's permanent memory, plus any rise in its member's peak of temporary memory.

        A member's shards load and run one at a time, so only the highest peak counts.
        """
        names = [name for layer in shard.layers for name in layer.weights]
        # Mapped weights are shared between layers, but each layer prepacks a copy of its own.
        held_bytes = sum(shard.weights[name] for name in (names if packed else set(names)))
        held_bytes += sum(((packed and x.packed) or x.mapped).kept_bytes for x in shard.layers)
        peak_bytes = (added_bytes(shard, 0, len(shard.layers), packed) or 0) - held_bytes
        before_bytes = self._peak_bytes.get(member, 0)
        self._peak_bytes[member] = max(before_bytes, peak_bytes)
        return held_bytes + EXTRA_SESSION_BYTES + self._peak_bytes[member] - before_bytes

    def inputs_of(self, tasks: Sequence[Task]) -> tuple[str, ...]:
        produced = {name for task in tasks for name in task.writes}
        added, source = self._builder.constants, self._builder.metadata.constants
        read = dict.fromkeys(name for task in tasks for name in task.reads if name not in produced)
        return tuple(name for name in read if name not in added and name not in source)

    def _edits(self, tasks: Sequence[Task]) -> list[GraphEdit]:
        read = dict.fromkeys(name for task in tasks for name in task.reads)
        constants = self._builder.constants
        edits: list[GraphEdit] = [constants[name] for name in read if name in constants]
        edits += [self._builder.crops[name][1] for name in read if name in self._builder.crops]
        for edit in (task.edit for task in tasks):
            match edits[-1:], edit:
                case [KeepOperators() as kept], KeepOperators() as more if kept.stop == more.start:
                    edits[-1] = KeepOperators(kept.start, more.stop, kept.renamed | more.renamed)
                case _:
                    edits.append(edit)
        for split in REWRITES.values():
            edits = split.finish(self._builder.metadata, edits)
        return edits

    def _layer_of(self, task: Task) -> int | None:
        operators = _operators(task)
        return bisect_right(self._starts, operators.start) - 1 if operators else None

    def _as_step(self, tasks: Sequence[Task], outputs: Sequence[str]) -> StepSummary:
        """Describes the shard as a step of its own, so that the steps' memory model applies."""
        last_read = {name: index for index, task in enumerate(tasks) for name in task.reads}
        last_read |= dict.fromkeys(outputs, len(tasks))
        weights: dict[str, int] = {}
        layers, position = [], 0
        for index, group in groupby(tasks, self._layer_of):
            # A unit becomes one layer: the tasks of a source layer, or one slice or merge.
            for unit in [[task] for task in group] if index is None else [list(group)]:
                position += len(unit)
                live = tuple(n for t in unit for n in t.writes if last_read.get(n, -1) >= position)
                source = None if index is None else self._step.layers[index]
                held = dict(self._weights(unit, source))
                costs = self._costs(unit, source, sum(held.values()))
                layers.append(Layer("", 0, 0, self.inputs_of(unit), live, tuple(held), *costs))
                weights |= held
        tensors = {n: self._sized(n) for layer in layers for n in (*layer.inputs, *layer.outputs)}
        for name in tensors.keys() & self._builder.max_bytes.keys():
            tensors[name] = replace(tensors[name], size_bytes=self._builder.max_bytes[name])
        signature = StepSignature(None, (), tuple(tensors[name].type for name in outputs))
        return StepSummary("", signature, tuple(layers), tensors, weights)

    def _sized(self, name: str) -> SizedTensor:
        if name not in self._tensors:
            tensor = self._builder.tensors[name]
            self._tensors[name] = SizedTensor(tensor.type(name), tensor.shape, tensor.size_bytes)
        return self._tensors[name]

    def _weights(self, unit: Sequence[Task], layer: Layer | None) -> Iterator[tuple[str, int]]:
        builder, sizes = self._builder, self._step.weights
        if layer and _is_whole(unit, layer):
            yield from ((name, sizes[name]) for name in layer.weights)
            return
        yield from ((task.writes[0], task.held_bytes) for task in unit if task.held_bytes)
        for name in (name for task in unit for name in task.reads):
            if constant := builder.metadata.constants.get(name):
                yield from ((weight, sizes[weight]) for weight in constant.weights)
            elif isinstance(sliced := builder.constants.get(name), WeightSlice):
                whole_bytes = builder.tensors[sliced.constant].size_bytes
                share = builder.tensors[name].size_bytes / whole_bytes
                stored = builder.metadata.constants[sliced.constant].weights
                yield name, math.ceil(share * sum(sizes[weight] for weight in stored))

    def _costs(
        self, unit: Sequence[Task], layer: Layer | None, weight_bytes: int
    ) -> tuple[LayerCost, LayerCost | None]:
        """A unit's mapped and prepacked costs: its share of `layer`'s, or else a copy's."""
        if layer is None:
            copy_work = COPY_WORK_PER_BYTE * self._builder.tensors[unit[0].writes[0]].size_bytes
            cost = LayerCost(copy_work * self._seconds_per_work, OPERATOR_BYTES, 0, 0)
            return cost, cost
        if _is_whole(unit, layer):
            return layer.mapped, layer.packed
        metadata = self._builder.metadata
        operators = enumerate(metadata.operators[layer.start : layer.stop], layer.start)
        work = {index: operator_work(metadata, operator) for index, operator in operators}
        work_share = sum(t.share * work[_operators(t).start] for t in unit) / sum(work.values())
        weight_share = weight_bytes / max(1, sum(self._step.weights[n] for n in layer.weights))
        # Scratch space scales with the largest tensor, such as a whole input or a partial sum.
        tensor_share = max(self._largest_tensor_share(task) for task in unit)
        computed_bytes = computed_constant_bytes(self._step, layer)

        def scaled(cost: LayerCost) -> LayerCost:
            constant_bytes = min(cost.run_bytes, computed_bytes)
            scratch_bytes = cost.run_bytes - constant_bytes
            return LayerCost(
                cost.seconds * work_share,
                int(cost.kept_bytes * weight_share) + OPERATOR_BYTES * len(unit),
                int(cost.load_bytes * weight_share),
                int(constant_bytes * weight_share + scratch_bytes * tensor_share),
                int(cost.staged_bytes * weight_share),  # Weights that wait to be prepacked.
            )

        return scaled(layer.mapped), layer.packed and scaled(layer.packed)

    def _largest_tensor_share(self, task: Task) -> float:
        if not isinstance(task.edit, CopyOperator) or task.writes[0] in self._builder.max_bytes:
            return 1.0
        tensors = self._builder.tensors
        source = self._builder.metadata.operators[task.edit.index]
        pairs = (task.edit.inputs[0], source.inputs[0]), (task.writes[0], source.outputs[0])
        return max(tensors[a].size_bytes / max(1, tensors[b].size_bytes) for a, b in pairs)


def computed_constant_bytes(step: StepSummary, layer: Layer) -> int:
    """The size of the weights that a layer transposes, casts or dequantises before use."""
    assert step.metadata
    read = {name for op in step.metadata.operators[layer.start : layer.stop] for name in op.inputs}
    constants = read & step.metadata.constants.keys() & step.metadata.tensors.keys()
    computed = constants - set(layer.weights)
    return sum(step.metadata.tensors[name].size_bytes for name in computed)


def _operators(task: Task) -> range:
    match task.edit:
        case KeepOperators(start, stop):
            return range(start, stop)
        case CopyOperator(index) | graph_edits.BlockMatMul(index=index):
            return range(index, index + 1)
        case _:
            return range(0)


def _is_whole(unit: Sequence[Task], layer: Layer) -> bool:
    is_kept = isinstance(unit[0].edit, KeepOperators)
    return is_kept and _operators(unit[0]) == range(layer.start, layer.stop)


def _is_faster_packed(layers: Sequence[Layer]) -> bool:
    packed_seconds = sum(layer.packed.seconds if layer.packed else math.inf for layer in layers)
    return packed_seconds < sum(layer.mapped.seconds for layer in layers)
