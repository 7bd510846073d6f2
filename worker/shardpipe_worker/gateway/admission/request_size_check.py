"""Refuses a request so much larger than planned that a worker would run out of memory. No I/O.

The planner's memory model is applied to the profile, with each tensor scaled as the request's axes
suggest. The result is an estimate, since shape inference is not run again.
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
_CACHED_SHAPES = 256
_FIXED_RUN_BYTES = 256 * KIB
"""Any run may touch this much stack and bookkeeping, which does not scale with its rows."""
_FREE_FILE_BYTES = 16 * MIB
"""Uploaded files up to this size are not counted. A camera's JPEG leaves more than this unused of
the memory that the plan sets aside for decoding."""


@dataclass(frozen=True)
class _SizeRatios:
    """A request's sizes, as multiples of the typical sizes that the plan is for."""

    symbols: dict[str, float]  # The ratios of the inputs' named axes, by name.
    by_size: dict[int, float]
    """The ratios of the free axes after the first, by typical size. Several are averaged."""
    rows: float  # The ratio of axis 0 of the input that is typically the largest.
    elements: float  # The ratio of that input's number of elements.

    @classmethod
    def of(cls, inputs: tuple[SizedTensor, ...], shapes: _Shapes) -> "_SizeRatios":
        pairs = list(zip(inputs, shapes, strict=True))
        symbols, by_typical = {}, defaultdict(list)
        for tensor, shape in pairs:
            axes = zip(_axes(tensor), shape, tensor.typical_shape, strict=False)
            for index, (axis, size, typical) in enumerate(axes):
                if isinstance(axis, str) and typical:
                    symbols[axis] = size / typical
                if not isinstance(axis, int) and index and typical > 1 and size:
                    by_typical[typical].append(size / typical)
        by_size = {size: statistics.geometric_mean(found) for size, found in by_typical.items()}
        largest, shape = max(pairs, key=lambda pair: pair[0].size_bytes)
        rows = math.prod(shape[:1]) / max(1, math.prod(largest.typical_shape[:1]))
        elements = math.prod(shape) / max(1, math.prod(largest.typical_shape))
        return cls(symbols, by_size, rows, elements)

    def factor(self, tensor: SizedTensor) -> float:
        """Estimate how many times larger than typical a tensor of the model will be."""
        free = {i: axis for i, axis in enumerate(_axes(tensor)) if not isinstance(axis, int)}
        named = math.prod(self.symbols.get(axis or "", 1) for axis in free.values())
        unknown = [index for index, axis in free.items() if axis not in self.symbols]
        if not unknown and tensor.type.shape is not None:
            return named
        if 0 in unknown:  # Axis 0 is taken to be the batch.
            named *= self.rows
        if unknown == [0] and tensor.type.shape is not None:
            return named
        # An unnamed axis as long as an input's axis is assumed to scale with it, as in attention.
        # Since that is a guess, the tensor is taken to grow at least as much as the largest input.
        sizes = (size for index, size in enumerate(tensor.typical_shape) if index in unknown)
        return max(self.elements, named * math.prod(self.by_size.get(size, 1) for size in sizes))

    def scale_step(self, step: StepSummary) -> StepSummary:
        factors = {name: self.factor(tensor) for name, tensor in step.tensors.items()}
        tensors = {
            name: replace(tensor, size_bytes=int(tensor.size_bytes * factors[name]))
            for name, tensor in step.tensors.items()
        }

        def scaled(layer: Layer) -> Layer:
            # `run_bytes` is a layer's scratch memory, which grows like its least-growing output.
            # A built-in operation (no arena) reuses its scratch memory for each item of a batch.
            factor = min((factors[n] for n in layer.outputs if step.has_arena), default=1)
            run_bytes = min(cost.run_bytes for cost in (layer.mapped, layer.packed) if cost)
            io_bytes = sum(step.tensors[n].size_bytes for n in (*layer.inputs, *layer.outputs))
            # All but the fixed part scales, and at least as much as the layer's tensors take.
            scaling_bytes = max(run_bytes - _FIXED_RUN_BYTES, min(run_bytes, io_bytes))
            cost = replace(layer.mapped, run_bytes=run_bytes + int(scaling_bytes * (factor - 1)))
            return replace(layer, mapped=cost)

        return replace(step, tensors=tensors, layers=tuple(map(scaled, step.layers)))


class RequestSizeCheck:
    def __init__(self, plan: Plan, survey: Survey) -> None:
        self._plan = plan
        self._steps = {step.name: step for step in survey.summary.steps}
        self._base_bytes = {node.name: node.base_bytes for node in survey.cluster.nodes}
        self._typical = tuple(tensor.typical_shape for tensor in plan.inputs)
        self._largest_fit = self._typical
        """The largest shapes known to fit. A request within them needs no estimate."""
        self._cached_estimate = lru_cache(_CACHED_SHAPES)(self._estimate_node_bytes)

    def check(self, inputs: Arrays) -> None:
        """Raise InputError unless the request fits on every node that it may be sent to."""
        names = [tensor.type.name for tensor in self._plan.inputs]
        if not names or inputs.keys() != set(names):
            return
        shapes = tuple(inputs[name].shape for name in names)
        file_bytes = {
            input_tensor_id(n): size_bytes(a) for n, a in inputs.items() if a.dtype == object
        }
        is_smaller = _is_within(shapes, self._largest_fit)
        if is_smaller and sum(file_bytes.values()) <= _FREE_FILE_BYTES:
            return
        estimated, typical = self._cached_estimate(shapes), self._cached_estimate(self._typical)
        for node in self._plan.nodes:
            read = {name for shard, _ in self._shards(node) for name in shard.inputs.values()}
            read_bytes = sum(size for tensor_id, size in file_bytes.items() if tensor_id in read)
            added_bytes = estimated[node.name] - typical[node.name]
            added_bytes += max(0, read_bytes - _FREE_FILE_BYTES)
            # The plan's peak, less its queue, bounds a typical request and is known to fit.
            typical_bytes = min(typical[node.name], node.memory_bytes - node.credit_bytes)
            if typical_bytes + added_bytes > node.budget_bytes:
                raise self._too_large_error(node, typical_bytes + added_bytes, shapes)
        if _is_within(self._largest_fit, shapes):
            self._largest_fit = shapes

    def _estimate_node_bytes(self, shapes: _Shapes) -> dict[str, int]:
        """Each node's peak: the idle worker, its resident weights, and its largest single run."""
        ratios = _SizeRatios.of(self._plan.inputs, shapes)
        scaled = {name: ratios.scale_step(step) for name, step in self._steps.items()}
        footprints = {name: Footprint(step, packed=False) for name, step in scaled.items()}
        node_bytes = {}
        for node in self._plan.nodes:
            held_bytes, running_bytes = self._base_bytes[node.name] + CODE_BYTES, 0
            for shard, group_size in self._shards(node):
                held_bytes += shard.weight_bytes - shard.offloaded_bytes
                if layers := self._layer_indices(shard):
                    whole_bytes = footprints[shard.step].running_bytes(layers[0], layers[-1] + 1)
                    # A shard's messages stay in memory while it runs.
                    message_bytes = int(shard.message_bytes * ratios.elements)
                    running_bytes = max(running_bytes, whole_bytes // group_size + message_bytes)
            node_bytes[node.name] = held_bytes + running_bytes
        return node_bytes

    def _shards(self, node: PlanNode) -> Iterator[tuple[Shard, int]]:
        """Yield a node's shards, each with the most nodes that may share its layers' tensors."""
        for stage in self._plan.stages:
            for shard in stage.shards:
                if shard.id in node.shards:
                    is_split = isinstance(shard.program, ModelPart) and shard.program.edits
                    yield shard, len(set(stage.replicas[0].nodes)) if is_split else 1

    def _layer_indices(self, shard: Shard) -> list[int]:
        """The layers that overlap a shard's operators, or all of them if it has no such range."""
        step, program = self._steps.get(shard.step), shard.program
        return [
            index
            for index, layer in enumerate(step.layers if step else ())
            if not isinstance(program, ModelPart | OffloadedProgram)
            or (layer.start < program.stop and program.start < layer.stop)
        ]

    def _too_large_error(self, node: PlanNode, needed_bytes: int, shapes: _Shapes) -> InputError:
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
