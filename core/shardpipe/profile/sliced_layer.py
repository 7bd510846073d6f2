"""Running a layer that is larger than the budget: split as for many nodes, one piece at a time."""

import math
from collections.abc import Mapping

from shardpipe.api.summary import Layer, LayerCost, StepSignature, StepSummary
from shardpipe.api.tensor import SizedTensor
from shardpipe.arrays import Arrays
from shardpipe.graph.analysis.metadata import graph_metadata
from shardpipe.graph.ir.prepared import Span
from shardpipe.profile.operator_trials import Bench
from shardpipe.splits.registry import REWRITES
from shardpipe.splits.shard_costs import ShardCandidate, computed_constant_bytes
from shardpipe.splits.split import Segment
from shardpipe.splits.splitter import Splitter

_SLICES_IN_ROOM = 4
"""Small enough to be measured packed too, which takes several copies while it loads."""
_MAX_SLICES = 256
_UNKNOWN = LayerCost(0.0, 0, 0, 0)


class SlicedLayer:
    def __init__(self, bench: Bench, span: Span, tensors: Mapping[str, SizedTensor]) -> None:
        self._bench = bench
        graph, seen = bench.graph, {name: tensors[name] for name in span.inputs}
        layer = Layer(
            span.name,
            span.start,
            span.stop,
            span.inputs,
            span.outputs,
            span.weights,
            _UNKNOWN,
            None,
        )
        drawn = graph_metadata(graph, [span], seen)
        step = StepSummary("", StepSignature(None, (), ()), (layer,), seen, graph.weights, drawn)
        self._weight_bytes = bench.weight_bytes(span)
        self._computed_bytes = computed_constant_bytes(step, layer)
        self.pieces = self._split(Splitter(step, speed=1.0))
        """Empty if no split divides its weights."""

    def outputs(self, values: Arrays) -> Arrays:
        """`values` has the layer's inputs. Raises OutOfMemoryError rather than pass the budget."""
        for piece in self.pieces:
            with self._bench.built_piece(piece.program) as file:
                trial = self._bench.run(file, inputs_of(piece, values), packed=False, runs=1)
            values = values | outputs_of(piece, trial.outputs)
        return values

    def total(self, costs: list[LayerCost]) -> LayerCost:
        """From the cost of each piece, that of the layer on a node that could hold it."""
        scratch_bytes = max(
            cost.run_bytes - self._computed_bytes * piece.weight_bytes // self._weight_bytes
            for piece, cost in zip(self.pieces, costs, strict=True)
        )
        computed_bytes = min(self._computed_bytes, sum(cost.run_bytes for cost in costs))
        return LayerCost(
            seconds=sum(cost.seconds for cost in costs),
            kept_bytes=sum(cost.kept_bytes for cost in costs),
            load_bytes=sum(cost.load_bytes for cost in costs),
            run_bytes=computed_bytes + max(0, scratch_bytes),
            staged_bytes=sum(cost.staged_bytes for cost in costs),
        )

    def _split(self, splitter: Splitter) -> list[ShardCandidate]:
        options = [
            (division.copied_bytes, division.gives == "sums", key, division.most_parts)
            for key in REWRITES
            if (division := splitter.divisions(key)[0])
            and division.leads
            and division.divides_weights
        ]
        if not options or not self._weight_bytes:
            return []
        *_, key, most_parts = min(options)
        slice_bytes = max(1, self._bench.budget.room_bytes() // _SLICES_IN_ROOM)
        wanted = math.ceil((self._weight_bytes + self._computed_bytes) / slice_bytes)
        if not 1 < wanted <= min(most_parts, _MAX_SLICES):
            return []
        segment = Segment(0, 1, tuple(range(wanted)), key, (1.0,) * wanted)
        return splitter.pieces([segment], splitter.step.layers[0].outputs)


def inputs_of(piece: ShardCandidate, values: Arrays) -> Arrays:
    return {own: values[name] for own, name in piece.inputs.items()}


def outputs_of(piece: ShardCandidate, results: Arrays) -> Arrays:
    return {name: results[own] for own, name in piece.outputs.items()}
