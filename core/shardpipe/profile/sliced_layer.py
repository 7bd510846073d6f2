"""Runs a layer that exceeds the memory budget by splitting its weights and running each slice."""

import math
from collections.abc import Mapping

from shardpipe.api.summary import Layer, LayerCost, StepSignature, StepSummary
from shardpipe.api.tensor import SizedTensor
from shardpipe.arrays import Arrays
from shardpipe.graph.analysis.metadata import graph_metadata
from shardpipe.graph.ir.prepared import OperatorSpan
from shardpipe.profile.span_runner import SpanRunner
from shardpipe.splits.registry import REWRITES
from shardpipe.splits.shard_costs import ShardCandidate, computed_constant_bytes
from shardpipe.splits.split import Segment
from shardpipe.splits.splitter import Splitter

_FREE_TO_SLICE_RATIO = 4  # Free memory / slice size. Prepacking a slice takes several copies of it.
_MAX_SLICES = 256
_NO_COST = LayerCost(0.0, 0, 0, 0)


class SlicedLayer:
    def __init__(
        self, runner: SpanRunner, span: OperatorSpan, tensors: Mapping[str, SizedTensor]
    ) -> None:
        self._runner = runner
        graph, inputs = runner.graph, {name: tensors[name] for name in span.inputs}
        # A `Splitter` works on a step, so make one that has only this layer.
        layer = layer_of(span, _NO_COST, None)
        signature, metadata = StepSignature(None, (), ()), graph_metadata(graph, [span], inputs)
        step = StepSummary("", signature, (layer,), inputs, graph.weights, metadata)
        self._weight_bytes = runner.weight_bytes(span)
        # The size of the copies that the layer makes by transposing or dequantising its weights.
        self._converted_bytes = computed_constant_bytes(step, layer)
        self.slices = self._make_slices(Splitter(step, speed=1.0))
        """The shards to run in order. Empty if no split can divide the layer's weights."""

    def outputs(self, values: Arrays) -> Arrays:
        """Run the slices on the layer's inputs. Raises OutOfMemoryError beyond the budget."""
        for shard in self.slices:
            with self._runner.part_model(shard.program) as file:
                trial = self._runner.run(file, inputs_of(shard, values), packed=False, runs=1)
            values = values | outputs_of(shard, trial.outputs)
        return values

    def total_cost(self, costs: list[LayerCost]) -> LayerCost:
        """Combine the slices' costs into the layer's cost on a node that could hold all of it."""
        # A slice's `run_bytes` is scratch space plus its share of the converted weights. The whole
        # layer needs all of the converted weights at once, but only the largest scratch space.
        scratch_bytes = max(
            cost.run_bytes - self._converted_bytes * shard.weight_bytes // self._weight_bytes
            for shard, cost in zip(self.slices, costs, strict=True)
        )
        # The runtime may not make those copies in a run, so count no more than was measured.
        converted_bytes = min(self._converted_bytes, sum(cost.run_bytes for cost in costs))
        return LayerCost(
            seconds=sum(cost.seconds for cost in costs),
            kept_bytes=sum(cost.kept_bytes for cost in costs),
            load_bytes=sum(cost.load_bytes for cost in costs),
            run_bytes=converted_bytes + max(0, scratch_bytes),
            staged_bytes=sum(cost.staged_bytes for cost in costs),  # Copies awaiting prepacking.
        )

    def _make_slices(self, splitter: Splitter) -> list[ShardCandidate]:
        # Prefer the split that writes least to disk, then one with no partial sums to add up.
        # `leads` excludes a split that only continues the sharding of an earlier layer.
        options = [
            (effect.copied_bytes, effect.gives == "sums", key, effect.max_parts)
            for key in REWRITES
            if (effect := splitter.effects(key)[0]) and effect.leads and effect.divides_weights
        ]
        if not options or not self._weight_bytes:
            return []
        *_, key, max_slices = min(options)  # The split's name breaks a tie.
        slice_bytes = max(1, self._runner.budget.free_bytes() // _FREE_TO_SLICE_RATIO)
        count = math.ceil((self._weight_bytes + self._converted_bytes) / slice_bytes)
        if not 1 < count <= min(max_slices, _MAX_SLICES):
            return []
        segment = Segment(0, 1, tuple(range(count)), key, (1.0,) * count)  # A member per slice.
        return splitter.shard_candidates([segment], splitter.step.layers[0].outputs)


def layer_of(span: OperatorSpan, mapped: LayerCost, packed: LayerCost | None) -> Layer:
    tensors = span.inputs, span.outputs, span.weights
    return Layer(span.name, span.start, span.stop, *tensors, mapped, packed)


def inputs_of(shard: ShardCandidate, values: Arrays) -> Arrays:
    return {local: values[name] for local, name in shard.inputs.items()}


def outputs_of(shard: ShardCandidate, results: Arrays) -> Arrays:
    return {name: results[local] for local, name in shard.outputs.items()}
