"""The layers of all steps in one row, and the time, memory and tensors of any run of them."""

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
from shardpipe.api.summary import Layer, PipelineSummary, StepSummary
from shardpipe.memory_model import CODE_BYTES, SESSION_BYTES, Footprint
from shardpipe.planner.model.branch_tree import BranchProbabilities, BranchTree
from shardpipe.planner.model.placed_steps import placed_steps, typical_tensors
from shardpipe.spec.dag import StepGraph
from shardpipe.splits.branches import forks
from shardpipe.splits.splitter import Splitter

Floats = npt.NDArray[np.float64]
Indices = npt.NDArray[np.intp]

GATEWAY = -1
"""Stands for the gateway, in place of the index of a layer or a stage."""


@dataclass
class ChainTensor:
    """A tensor that passes between layers. Layers go by their index in the chain."""

    size_bytes: int
    maker: int
    branch: str
    """That in which it exists."""
    readers: list[int] = field(default_factory=list)
    is_output: bool = False


class LayerSpan(NamedTuple):
    """The layers first..stop-1 of the chain, all of one step. It becomes a shard."""

    step: int
    first: int
    stop: int


class Boundary(NamedTuple):
    """The wire names of what a piece takes and gives, by the step's own names."""

    inputs: dict[str, str]
    outputs: dict[str, str]
    size_bytes: int


class StepCosts:
    """Time and memory for the runs of one step's layers, in one way of loading them."""

    def __init__(
        self, step: StepSummary, offset: int, packed: bool, limit_bytes: float, spared_bytes: int
    ) -> None:
        """`spared_bytes` is the part of a footprint that this step's shards don't add."""
        self._spared_bytes = spared_bytes
        costs = [layer.packed if packed else layer.mapped for layer in step.layers]
        self._offset = offset
        self._limit_bytes = limit_bytes
        self._elapsed = np.cumsum([0.0] + [cost.seconds if cost else 0.0 for cost in costs])
        self._footprint = Footprint(step, packed)
        self._rows: dict[int, Floats] = {}

    def seconds(self, first: int | Indices, stop: int | Indices) -> Floats:
        return np.asarray(self._elapsed[stop - self._offset] - self._elapsed[first - self._offset])

    def running_bytes(self, first: int, stop: int) -> int:
        return self._footprint.running_bytes(first - self._offset, stop - self._offset)

    def memory_bytes(self, first: int, stop: int | Indices) -> Floats:
        """Infinite above the limit, and for a run with a layer that was not measured this way."""
        if first not in self._rows:
            sizes = self._footprint.added_bytes_from(first - self._offset)
            known = takewhile(lambda size: size <= self._limit_bytes, sizes)
            self._rows[first] = np.array([*known, math.inf]) - self._spared_bytes
        row = self._rows[first]
        return np.asarray(row[np.minimum(stop - first, len(row)) - 1])


@dataclass(frozen=True)
class SpanCosts:
    """What one replica of a stage costs. Times are at the summary's speed."""

    branch_seconds: dict[str, float]
    memory_bytes: float
    message_bytes: int
    """What a request costs in credit."""
    received: tuple[ChainTensor, ...]
    outputs: tuple[ChainTensor, ...]
    """What it makes for the gateway."""

    def seconds(self, weights: BranchProbabilities) -> float:
        return sum(seconds * weights[branch] for branch, seconds in self.branch_seconds.items())


class LayerChain:
    def __init__(
        self, summary: PipelineSummary, step_graph: StepGraph, limit_bytes: float = math.inf
    ) -> None:
        """Shards above `limit_bytes` count as infinitely large, which saves sizing them."""
        self.tree = BranchTree(summary, step_graph)
        self.steps = placed_steps(replace(summary, steps=self.tree.in_order()), step_graph)
        self.seats = [self.tree.seats[step.name] for step in self.steps]
        self.typical = typical_tensors(summary, step_graph)
        self.speed = summary.speed
        self.layers: list[Layer] = [layer for step in self.steps for layer in step.layers]
        self.offsets = list(accumulate((len(step.layers) for step in self.steps), initial=0))
        self.step_graph = step_graph
        self.splitters = [Splitter(step, summary.speed) for step in self.steps]
        self.wires = self._trace_wires()
        self.gates = {
            at
            for s, at in zip(self.steps, self.offsets, strict=False)
            if s.name in step_graph.gates
        }
        """The layers that are gates. Each belongs on the node of the layer before it."""
        self.code_bytes = CODE_BYTES if self.gates else 0
        """Counted once for a node, not for each shard: a tree has too many small ones for that."""
        spared = [self.code_bytes + SESSION_BYTES * (at in self.gates) for at in self.offsets]
        self._costs = {
            (index, packed): StepCosts(
                step, self.offsets[index], packed, limit_bytes, spared[index]
            )
            for index, step in enumerate(self.steps)
            for packed in (False, True)
        }
        self._borders: dict[LayerSpan, Boundary] = {}
        self._runs: dict[tuple[int, int, frozenset[int]], SpanCosts] = {}

    def __len__(self) -> int:
        return len(self.layers)

    def step_of(self, layer: int) -> int:
        return bisect_right(self.offsets, layer) - 1

    def costs(self, step: int, packed: bool) -> StepCosts:
        return self._costs[step, packed]

    def pieces(self, first: int, stop: int) -> Iterator[LayerSpan]:
        for step in range(self.step_of(first), self.step_of(stop - 1) + 1):
            yield LayerSpan(step, max(first, self.offsets[step]), min(stop, self.offsets[step + 1]))

    def worth_packing(self, first: int, stop: int) -> frozenset[int]:
        """The steps whose piece of this run was measured to be faster packed."""
        return frozenset(
            step
            for step, low, high in self.pieces(first, stop)
            if self.costs(step, True).seconds(low, high)
            < self.costs(step, False).seconds(low, high)
            and self.costs(step, True).memory_bytes(low, high) < math.inf
        )

    def run(self, first: int, stop: int, packed: frozenset[int] = frozenset()) -> SpanCosts:
        key = (first, stop, packed)
        if key not in self._runs:
            self._runs[key] = self._add_up(first, stop, packed)
        return self._runs[key]

    def border(self, piece: LayerSpan) -> Boundary:
        if piece not in self._borders:
            self._borders[piece] = self._find_border(piece)
        return self._borders[piece]

    def past_gates(self, cut: int) -> int:
        while cut in self.gates:
            cut += 1
        return cut

    def layer_weights(self, weights: BranchProbabilities) -> Floats:
        by_step = [weights[seat.runs] for seat in self.seats]
        return np.repeat(np.array(by_step, float), np.diff(self.offsets))

    def source(self, wire: str) -> str:
        """What has to be there before the gateway can send this wire. Any other is its own."""
        for window in reversed(self.step_graph.flow.windows):
            wire = window.input if wire == window.output else wire
        return wire

    @cached_property
    def rates(self) -> Floats:
        """For each layer, the share of all requests for which it runs."""
        return self.layer_weights(self.tree.rates)

    @cached_property
    def longest_path(self) -> BranchProbabilities:
        """The slowest path if all were on one node."""
        return self.tree.slowest_path(self.run(0, len(self)).branch_seconds)

    @cached_property
    def crossing_bytes(self) -> Floats:
        """For each cut, 0 to len(self), the tensors that are live across it, on average."""
        changes = np.zeros(len(self) + 2)
        for name, wire in self.wires.items():
            mean_bytes = wire.size_bytes * self.tree.rates[wire.branch]
            changes[self.wires.get(self.source(name), wire).maker + 1] += mean_bytes
            changes[self.last_use(wire) + 1] -= mean_bytes
        return np.cumsum(changes[:-1])

    @cached_property
    def least_seconds(self) -> Floats:
        """For each layer, mapped or packed, on average."""
        seconds = [min(x.mapped.seconds, (x.packed or x.mapped).seconds) for x in self.layers]
        return self.rates * np.array(seconds, np.float64)

    @cached_property
    def forks(self) -> list[tuple[range, ...]]:
        """Runs of layers that can be on different nodes at once, of one step or of several."""
        wired = tuple(
            replace(
                layer,
                inputs=tuple(self.source(self._wire_name(step, t)) for t in layer.inputs),
                outputs=tuple(step_tensor_id(step.name, tensor) for tensor in layer.outputs),
            )
            for step in self.steps
            for layer in step.layers
        )
        return forks(wired)

    @cached_property
    def is_forked(self) -> npt.NDArray[np.bool_]:
        forked = np.zeros(len(self), bool)
        for fork in self.forks:
            forked[fork[0].start : fork[-1].stop] = True
        return forked

    @cached_property
    def operator_borders(self) -> list[dict[int, int]]:
        """For each step, the cut of the chain at each operator where a layer begins or ends."""
        return [
            {layer.stop: at for at, layer in enumerate(step.layers, offset + 1)}
            | {layer.start: at for at, layer in enumerate(step.layers, offset)}
            for step, offset in zip(self.steps, self.offsets, strict=False)
        ]

    def last_use(self, wire: ChainTensor) -> int:
        return len(self) if wire.is_output else max(wire.readers, default=wire.maker)

    def _wire_name(self, step: StepSummary, tensor: str) -> str:
        return self.step_graph.step_inputs[step.name].get(tensor) or step_tensor_id(
            step.name, tensor
        )

    def _trace_wires(self) -> dict[str, ChainTensor]:
        wires: dict[str, ChainTensor] = {}
        for step, seat, offset in zip(self.steps, self.seats, self.offsets, strict=False):
            for index, layer in enumerate(step.layers, offset):
                for tensor in layer.inputs:
                    name = self._wire_name(step, tensor)
                    branch = name if name in self.tree.rates else TRUNK
                    from_gateway = ChainTensor(step.tensors[tensor].size_bytes, GATEWAY, branch)
                    wires.setdefault(name, from_gateway).readers.append(index)
                for tensor in layer.outputs:
                    made = ChainTensor(step.tensors[tensor].size_bytes, index, seat.gives)
                    wires[step_tensor_id(step.name, tensor)] = made
        for name in self.step_graph.flow.tensor_ids:
            if name in wires and wires[name].maker != GATEWAY:
                wires[name].is_output = True
        return wires

    def _find_border(self, piece: LayerSpan) -> Boundary:
        step = self.steps[piece.step]
        layers = self.layers[piece.first : piece.stop]
        read = dict.fromkeys(tensor for layer in layers for tensor in layer.inputs)
        made = {t: step_tensor_id(step.name, t) for layer in layers for t in layer.outputs}
        fed = self.step_graph.step_inputs[step.name]
        inputs = {t: self._wire_name(step, t) for t in read if t in fed or t not in made}
        outputs = {t: w for t, w in made.items() if self.last_use(self.wires[w]) >= piece.stop}
        names = {*inputs.values(), *outputs.values()}
        if piece.first in self.gates:  # It passes on what its node holds anyway.
            names = {name for name in names if self.wires[name].maker == GATEWAY}
        return Boundary(inputs, outputs, sum(self.wires[name].size_bytes for name in names))

    def _add_up(self, first: int, stop: int, packed: frozenset[int]) -> SpanCosts:
        seconds, memory_bytes = defaultdict[str, float](float), float(self.code_bytes)
        borders = []
        for piece in self.pieces(first, stop):
            costs = self.costs(piece.step, piece.step in packed)
            seconds[self.seats[piece.step].runs] += float(costs.seconds(piece.first, piece.stop))
            memory_bytes += float(costs.memory_bytes(piece.first, piece.stop))
            borders.append(self.border(piece))
        read = {name: self.wires[name] for border in borders for name in border.inputs.values()}
        made = [self.wires[name] for border in borders for name in border.outputs.values()]
        return SpanCosts(
            seconds,
            memory_bytes,
            message_bytes=sum(border.size_bytes for border in borders),
            received=tuple(wire for wire in read.values() if wire.maker < first),
            outputs=tuple(wire for wire in made if wire.is_output),
        )
