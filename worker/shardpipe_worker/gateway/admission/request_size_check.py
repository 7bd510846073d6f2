"""Refusing a request that is so much larger than planned that a worker would run out. No I/O.

The planner's memory model is applied to the profile, with each tensor grown as the request's axes
suggest. It is an estimate: no shape is inferred anew.
"""

import math
import operator
import statistics
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

from msgspec.structs import replace

from shardpipe.api.control import Survey
from shardpipe.api.plan import ModelPart, OffloadedProgram, Plan, PlanNode, Shard, input_tensor_id
from shardpipe.api.summary import Layer, StepSummary
from shardpipe.api.tensor import SizedTensor
from shardpipe.arrays import Arrays, size_bytes
from shardpipe.errors import InputError
from shardpipe.memory_model import CODE_BYTES, Footprint
from shardpipe.units import KIB, MIB, format_bytes

_Shapes = tuple[tuple[int, ...], ...]
_REMEMBERED_SHAPES = 256
_FIXED_RUN_BYTES = 256 * KIB
"""Any run may touch this much stack and bookkeeping, which is not to be multiplied by its rows."""
_USUAL_FILE_BYTES = 16 * MIB
"""A camera's JPEG leaves more than this of what is set aside for decoding."""


@dataclass(frozen=True)
class _Growth:
    """A request's sizes, in multiples of the typical ones."""

    symbols: dict[str, float]
    by_size: dict[int, float]
    """Of the free axes after the first, by their typical size."""
    rows: float
    elements: float
    """These two are of the input that is typically the largest."""

    @classmethod
    def of(cls, inputs: tuple[SizedTensor, ...], shapes: _Shapes) -> "_Growth":
        pairs = list(zip(inputs, shapes, strict=True))
        symbols, ratios = {}, defaultdict(list)
        for tensor, shape in pairs:
            axes = zip(_axes(tensor), shape, tensor.typical_shape, strict=False)
            for index, (axis, size, typical) in enumerate(axes):
                if isinstance(axis, str) and typical:
                    symbols[axis] = size / typical
                if not isinstance(axis, int) and index and typical > 1 and size:
                    ratios[typical].append(size / typical)
        by_size = {size: statistics.geometric_mean(found) for size, found in ratios.items()}
        tensor, shape = max(pairs, key=lambda pair: pair[0].size_bytes)
        usual = tensor.typical_shape
        rows, elements = (
            math.prod(shape[:stop]) / max(1, math.prod(usual[:stop])) for stop in (1, None)
        )
        return cls(symbols, by_size, rows, elements)

    def factor(self, tensor: SizedTensor) -> float:
        free = {i: axis for i, axis in enumerate(_axes(tensor)) if not isinstance(axis, int)}
        named = math.prod(self.symbols.get(axis or "", 1) for axis in free.values())
        unknown = [index for index, axis in free.items() if axis not in self.symbols]
        if not unknown and tensor.type.shape is not None:
            return named
        if 0 in unknown:
            named *= self.rows
        if unknown == [0] and tensor.type.shape is not None:
            return named
        # An unnamed axis of an input's size is taken to follow it, as both of attention's do.
        sizes = (size for index, size in enumerate(tensor.typical_shape) if index in unknown)
        return max(self.elements, named * math.prod(self.by_size.get(size, 1) for size in sizes))

    def applied_to(self, step: StepSummary) -> StepSummary:
        factors = {name: self.factor(tensor) for name, tensor in step.tensors.items()}
        tensors = {
            name: replace(tensor, size_bytes=int(tensor.size_bytes * factors[name]))
            for name, tensor in step.tensors.items()
        }

        def grown(layer: Layer) -> Layer:
            # An operation's scratch space serves one item of a batch after another.
            factor = min((factors[n] for n in layer.outputs if step.has_arena), default=1)
            run_bytes = min(cost.run_bytes for cost in (layer.mapped, layer.packed) if cost)
            own_bytes = sum(step.tensors[n].size_bytes for n in (*layer.inputs, *layer.outputs))
            growing_bytes = max(run_bytes - _FIXED_RUN_BYTES, min(run_bytes, own_bytes))
            cost = replace(layer.mapped, run_bytes=run_bytes + int(growing_bytes * (factor - 1)))
            return replace(layer, mapped=cost)

        return replace(step, tensors=tensors, layers=tuple(map(grown, step.layers)))


class RequestSizeCheck:
    def __init__(self, plan: Plan, survey: Survey) -> None:
        self._plan = plan
        self._steps = {step.name: step for step in survey.summary.steps}
        self._base_bytes = {node.name: node.base_bytes for node in survey.cluster.nodes}
        self._typical = tuple(tensor.typical_shape for tensor in plan.inputs)
        self._fitting = self._typical
        """Whatever is no larger in any axis needs no estimate."""
        self._needs = lru_cache(_REMEMBERED_SHAPES)(self._needs_by_node)

    def check(self, inputs: Arrays) -> None:
        """Any node that the request may be sent to has to hold it."""
        names = [tensor.type.name for tensor in self._plan.inputs]
        if not names or inputs.keys() != set(names):
            return
        shapes = tuple(inputs[name].shape for name in names)
        file_bytes = {
            input_tensor_id(n): size_bytes(a) for n, a in inputs.items() if a.dtype == object
        }
        is_smaller = _is_within(shapes, self._fitting)
        if is_smaller and sum(file_bytes.values()) <= _USUAL_FILE_BYTES:
            return
        for node in self._plan.nodes:
            read = {wire for shard, _ in self._shards(node) for wire in shard.inputs.values()}
            added_bytes = self._needs(shapes)[node.name] - self._needs(self._typical)[node.name]
            read_bytes = sum(size for wire, size in file_bytes.items() if wire in read)
            added_bytes += max(0, read_bytes - _USUAL_FILE_BYTES)
            # The plan's own figure for a typical request is an upper bound, and is known to fit.
            typical_bytes = min(
                self._needs(self._typical)[node.name], node.memory_bytes - node.credit_bytes
            )
            if typical_bytes + added_bytes > node.budget_bytes:
                raise self._refusal(node, typical_bytes + added_bytes, shapes)
        if _is_within(self._fitting, shapes):
            self._fitting = shapes

    def _needs_by_node(self, shapes: _Shapes) -> dict[str, int]:
        growth = _Growth.of(self._plan.inputs, shapes)
        grown = {name: growth.applied_to(step) for name, step in self._steps.items()}
        footprints = {name: Footprint(step, packed=False) for name, step in grown.items()}
        needs = {}
        for node in self._plan.nodes:
            held_bytes, running_bytes = self._base_bytes[node.name] + CODE_BYTES, 0
            for shard, sharers in self._shards(node):
                held_bytes += shard.weight_bytes - shard.reloaded_bytes
                if layers := self._layers(shard):
                    whole_bytes = footprints[shard.step].running_bytes(layers[0], layers[-1] + 1)
                    # Its messages are held for as long as it runs.
                    message_bytes = int(shard.message_bytes * growth.elements)
                    running_bytes = max(running_bytes, whole_bytes // sharers + message_bytes)
            needs[node.name] = held_bytes + running_bytes
        return needs

    def _shards(self, node: PlanNode) -> Iterator[tuple[Shard, int]]:
        """Each with the most nodes that its layers' tensors may be divided among."""
        for stage in self._plan.stages:
            for shard in stage.shards:
                if shard.id in node.shards:
                    is_piece = isinstance(shard.program, ModelPart) and shard.program.edits
                    yield shard, len(set(stage.replicas[0].nodes)) if is_piece else 1

    def _layers(self, shard: Shard) -> list[int]:
        step, part = self._steps.get(shard.step), shard.program
        return [
            index
            for index, layer in enumerate(step.layers if step else ())
            if not isinstance(part, ModelPart | OffloadedProgram)
            or (layer.start < part.stop and part.start < layer.stop)
        ]

    def _refusal(self, node: PlanNode, needed_bytes: int, shapes: _Shapes) -> InputError:
        given, planned = (
            ", ".join(f"{t.type.name} {list(s)}" for t, s in zip(self._plan.inputs, x, strict=True))
            for x in (shapes, self._typical)
        )
        return InputError(
            f"This request, {given}, would take about {format_bytes(needed_bytes)} on "
            f"{node.name}, which has {format_bytes(node.budget_bytes)}. The plan is for {planned}. "
            "Send less at a time, plan for this size with `shapes`, or add memory."
        )


def _is_within(shapes: _Shapes, bounds: _Shapes) -> bool:
    return all(
        len(shape) == len(bound) and all(map(operator.le, shape, bound))
        for shape, bound in zip(shapes, bounds, strict=True)
    )


def _axes(tensor: SizedTensor) -> tuple[int | str | None, ...]:
    shape = tensor.type.shape
    return (None,) * len(tensor.typical_shape) if shape is None else shape
