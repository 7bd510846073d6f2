"""The layer chain: all steps' layers in one list, with the time, memory and tensors of any span.

Layers are addressed by their index in the chain. Cut i is the point just before layer i.
"""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, takewhile
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
from msgspec.structs import replace

from shardpipe.api.plan import TRUNK, step_tensor_id
from shardpipe.api.summary import PipelineSummary, StepSummary
from shardpipe.memory_model import CODE_BYTES, SESSION_BYTES, Footprint
from shardpipe.planner.constants import COPIED_REQUESTS
from shardpipe.planner.model.branch_tree import BranchProbabilities, BranchTree, typical_tensors
from shardpipe.spec.dag import StepGraph
from shardpipe.splits.branches import find_forks
from shardpipe.splits.splitter import Splitter

Floats = npt.NDArray[np.float64]
Indices = npt.NDArray[np.intp]

GATEWAY = -1
"""Denotes the gateway where the index of a layer or a stage is expected."""


@dataclass
class ChainTensor:
    """A tensor that passes between layers, in the requests that reach `branch`."""

    size_bytes: int
    producer: int  # A layer, or GATEWAY.
    branch: str
    consumers: list[int] = field(default_factory=list)
    is_output: bool = False  # Whether the gateway needs it.


class LayerSpan(NamedTuple):
    """The layers start..stop-1 of the chain, which all belong to one step."""

    step: int
    start: int
    stop: int


class Boundary(NamedTuple):
    """The tensor ids of a span's inputs and outputs, keyed by their names within the step."""

    inputs: dict[str, str]
    outputs: dict[str, str]
    size_bytes: int  # The credit that one request costs for these tensors.


class StepCosts:
    """The time and memory of any span of one step, with mapped or with prepacked weights."""

    def __init__(
        self, step: StepSummary, offset: int, packed: bool, limit_bytes: float, excluded_bytes: int
    ) -> None:
        """`offset` is the step's first layer. `excluded_bytes` is subtracted from each span."""
        self._offset, self._limit_bytes, self._excluded_bytes = offset, limit_bytes, excluded_bytes
        costs = [layer.packed if packed else layer.mapped for layer in step.layers]
        self._elapsed = np.cumsum([0.0] + [cost.seconds if cost else 0.0 for cost in costs])
        self._footprint = Footprint(step, packed)
        self._memory_by_start: dict[int, Floats] = {}

    def seconds(self, start: int | Indices, stop: int | Indices) -> Floats:
        return np.asarray(self._elapsed[stop - self._offset] - self._elapsed[start - self._offset])

    def running_bytes(self, start: int, stop: int) -> int:
        return self._footprint.running_bytes(start - self._offset, stop - self._offset)

    def memory_bytes(self, start: int, stop: int | Indices) -> Floats:
        """Return a span's memory: infinite above the limit, or if a layer was not measured."""
        if start not in self._memory_by_start:
            sizes = self._footprint.added_bytes_from(start - self._offset)
            known = takewhile(lambda size: size <= self._limit_bytes, sizes)
            self._memory_by_start[start] = np.array([*known, math.inf]) - self._excluded_bytes
        row = self._memory_by_start[start]
        return np.asarray(row[np.minimum(stop - start, len(row)) - 1])  # Longer spans get inf.


class MemberMemory(NamedTuple):
    """The memory that a stage takes on one node: for its shards, and for each request."""

    shard_bytes: float  # The peak memory of its shards.
    message_bytes: int  # The credit that one request costs.
    copied_bytes: int  # The copies that encryption makes of messages in transit.

    @property
    def needed_bytes(self) -> float:
        """The minimum free memory, which allows a queue of one request."""
        return self.shard_bytes + self.copied_bytes + max(self.message_bytes, 1)

    def slots(self, free_bytes: int) -> int:
        """Return the number of requests that a node with this much free memory can queue."""
        return int(free_bytes - self.shard_bytes - self.copied_bytes) // max(self.message_bytes, 1)


class SpanCosts(NamedTuple):
    """The costs of running consecutive layers on one node. Times are at the summary's speed."""

    branch_seconds: dict[str, float]
    memory: tuple[MemberMemory]  # A tuple of one, to match a group's list by member.
    received: tuple[ChainTensor, ...]  # From earlier layers or the gateway.
    outputs: tuple[ChainTensor, ...]  # The tensors that go to the gateway.

    def seconds(self, probabilities: BranchProbabilities) -> float:
        return sum(time * probabilities[branch] for branch, time in self.branch_seconds.items())


class LayerChain:
    def __init__(
        self, summary: PipelineSummary, step_graph: StepGraph, limit_bytes: float = math.inf
    ) -> None:
        """Shards above `limit_bytes` count as infinitely large, which saves sizing them."""
        self.step_graph, self.speed = step_graph, summary.speed
        self.tree = BranchTree(summary, step_graph)
        self.steps = self.tree.placed_steps()
        self.step_branches = [self.tree.step_branches[step.name] for step in self.steps]
        self.splitters = [Splitter(step, summary.speed) for step in self.steps]
        self.offsets = list(accumulate((len(step.layers) for step in self.steps), initial=0))
        """The index of each step's first layer, followed by the length of the chain."""
        self.layers = [layer for step in self.steps for layer in step.layers]
        self.weight_bytes = [
            sum(step.weights[name] for name in layer.weights)
            for step in self.steps
            for layer in step.layers
        ]
        self.typical_tensors = typical_tensors(summary.steps, step_graph)
        self.tensors = self._trace_tensors()
        self.gates = {
            self.offsets[i] for i, s in enumerate(self.steps) if s.name in step_graph.gates
        }
        """The layers that are gates. A gate belongs on the same node as the layer before it."""
        self.code_bytes = CODE_BYTES if self.gates else 0
        """Memory counted per node instead of per shard, because a tree has many small shards."""
        # A gate has no ONNX Runtime session.
        excluded = [self.code_bytes + SESSION_BYTES * (at in self.gates) for at in self.offsets]
        self.step_costs = {
            (i, packed): StepCosts(step, self.offsets[i], packed, limit_bytes, excluded[i])
            for i, step in enumerate(self.steps)
            for packed in (False, True)
        }
        """Keyed by a step's index and whether its weights are prepacked."""
        self._boundaries: dict[LayerSpan, Boundary] = {}
        self._span_costs: dict[tuple[int, int, frozenset[int]], SpanCosts] = {}

    def __len__(self) -> int:
        return len(self.layers)

    def step_index(self, layer: int) -> int:
        return bisect_right(self.offsets, layer) - 1

    def step_of(self, layer: int) -> StepSummary:
        return self.steps[self.step_index(layer)]

    def spans(self, start: int, stop: int) -> Iterator[LayerSpan]:
        """Divide the layers start..stop-1 at the boundaries between steps."""
        for step in range(self.step_index(start), self.step_index(stop - 1) + 1):
            yield LayerSpan(step, max(start, self.offsets[step]), min(stop, self.offsets[step + 1]))

    def faster_prepacked(self, start: int, stop: int) -> frozenset[int]:
        """Return the steps whose span of these layers was measured to be faster prepacked."""
        return frozenset(
            step
            for step, low, high in self.spans(start, stop)
            if self.step_costs[step, True].seconds(low, high)
            < self.step_costs[step, False].seconds(low, high)
            and self.step_costs[step, True].memory_bytes(low, high) < math.inf
        )

    def span_costs(self, start: int, stop: int, packed: frozenset[int] = frozenset()) -> SpanCosts:
        """Return the costs of these layers on one node, with the steps in `packed` prepacked."""
        if (key := (start, stop, packed)) in self._span_costs:
            return self._span_costs[key]
        seconds, memory_bytes = defaultdict[str, float](float), float(self.code_bytes)
        boundaries = []
        for span in self.spans(start, stop):
            costs = self.step_costs[span.step, span.step in packed]
            branch = self.step_branches[span.step].run
            seconds[branch] += float(costs.seconds(span.start, span.stop))
            memory_bytes += float(costs.memory_bytes(span.start, span.stop))
            boundaries.append(self.boundary(span))
        read = {t: self.tensors[t] for boundary in boundaries for t in boundary.inputs.values()}
        written = [self.tensors[t] for boundary in boundaries for t in boundary.outputs.values()]
        message_bytes = sum(boundary.size_bytes for boundary in boundaries)
        self._span_costs[key] = SpanCosts(
            seconds,
            (MemberMemory(memory_bytes, message_bytes, COPIED_REQUESTS * max(message_bytes, 1)),),
            received=tuple(tensor for tensor in read.values() if tensor.producer < start),
            outputs=tuple(tensor for tensor in written if tensor.is_output),
        )
        return self._span_costs[key]

    def needed_bytes(self, start: int, stop: int, packed: frozenset[int] = frozenset()) -> float:
        return self.span_costs(start, stop, packed).memory[0].needed_bytes

    def boundary(self, span: LayerSpan) -> Boundary:
        if span in self._boundaries:
            return self._boundaries[span]
        step, layers = self.steps[span.step], self.layers[span.start : span.stop]
        read = dict.fromkeys(name for layer in layers for name in layer.inputs)
        written = {n: step_tensor_id(step.name, n) for layer in layers for n in layer.outputs}
        step_inputs = self.step_graph.step_inputs[step.name]
        inputs = {n: self._tensor_id(step, n) for n in read if n in step_inputs or n not in written}
        outputs = {n: t for n, t in written.items() if self.last_use(self.tensors[t]) >= span.stop}
        charged = [self.tensors[tensor_id] for tensor_id in {*inputs.values(), *outputs.values()}]
        if span.start in self.gates:  # A gate only forwards tensors that its node already holds.
            charged = [tensor for tensor in charged if tensor.producer == GATEWAY]
        self._boundaries[span] = Boundary(
            inputs, outputs, sum(tensor.size_bytes for tensor in charged)
        )
        return self._boundaries[span]

    def skip_gates(self, cut: int) -> int:
        while cut in self.gates:
            cut += 1
        return cut

    def layer_probabilities(self, probabilities: BranchProbabilities) -> Floats:
        by_step = [probabilities[branches.run] for branches in self.step_branches]
        return np.repeat(np.array(by_step, float), np.diff(self.offsets))

    def before_windows(self, tensor_id: str) -> str:
        """Trace a window's output back to the tensor that fills it. Other ids are unchanged."""
        for window in reversed(self.step_graph.flow.windows):
            tensor_id = window.input if tensor_id == window.output else tensor_id
        return tensor_id

    def last_use(self, tensor: ChainTensor) -> int:
        return len(self) if tensor.is_output else max(tensor.consumers, default=tensor.producer)

    @cached_property
    def rates(self) -> Floats:
        """The fraction of all requests for which each layer runs."""
        return self.layer_probabilities(self.tree.rates)

    @cached_property
    def longest_path(self) -> BranchProbabilities:
        """The slowest path through the branches if all layers were on one node."""
        return self.tree.slowest_path(self.span_costs(0, len(self)).branch_seconds)

    @cached_property
    def crossing_bytes(self) -> Floats:
        """The mean size of the tensors that are live across each cut, from 0 to len(self)."""
        changes = np.zeros(len(self) + 2)
        for name, tensor in self.tensors.items():
            mean_bytes = tensor.size_bytes * self.tree.rates[tensor.branch]
            changes[self.tensors.get(self.before_windows(name), tensor).producer + 1] += mean_bytes
            changes[self.last_use(tensor) + 1] -= mean_bytes
        return np.cumsum(changes[:-1])

    @cached_property
    def min_seconds(self) -> Floats:
        """Each layer's time for the mean request, mapped or prepacked, whichever is faster."""
        seconds = [min(x.mapped.seconds, (x.packed or x.mapped).seconds) for x in self.layers]
        return self.rates * np.array(seconds, np.float64)

    @cached_property
    def forks(self) -> list[tuple[range, ...]]:
        """The sets of independent layer ranges that can run in parallel, in or across steps."""
        layers = tuple(
            replace(
                layer,
                inputs=tuple(self.before_windows(self._tensor_id(step, t)) for t in layer.inputs),
                outputs=tuple(step_tensor_id(step.name, name) for name in layer.outputs),
            )
            for step in self.steps
            for layer in step.layers
        )
        return find_forks(layers)

    @cached_property
    def is_forked(self) -> npt.NDArray[np.bool_]:
        forked = np.zeros(len(self), bool)
        for fork in self.forks:
            forked[fork[0].start : fork[-1].stop] = True
        return forked

    @cached_property
    def cuts_by_operator(self) -> list[dict[int, int]]:
        """For each step, the cut at each operator index where a layer starts or stops."""
        return [
            {layer.stop: cut for cut, layer in enumerate(step.layers, offset + 1)}
            | {layer.start: cut for cut, layer in enumerate(step.layers, offset)}
            for step, offset in zip(self.steps, self.offsets, strict=False)
        ]

    def _tensor_id(self, step: StepSummary, name: str) -> str:
        return self.step_graph.step_inputs[step.name].get(name) or step_tensor_id(step.name, name)

    def _trace_tensors(self) -> dict[str, ChainTensor]:
        tensors: dict[str, ChainTensor] = {}
        for step, branches, at in zip(self.steps, self.step_branches, self.offsets, strict=False):
            for index, layer in enumerate(step.layers, at):
                for name in layer.inputs:
                    tensor_id = self._tensor_id(step, name)
                    branch = tensor_id if tensor_id in self.tree.rates else TRUNK
                    from_gateway = ChainTensor(step.tensors[name].size_bytes, GATEWAY, branch)
                    tensors.setdefault(tensor_id, from_gateway).consumers.append(index)
                for name in layer.outputs:
                    output = ChainTensor(step.tensors[name].size_bytes, index, branches.output)
                    tensors[step_tensor_id(step.name, name)] = output
        for tensor_id in self.step_graph.flow.tensor_ids:
            if tensor_id in tensors and tensors[tensor_id].producer != GATEWAY:
                tensors[tensor_id].is_output = True
        return tensors
