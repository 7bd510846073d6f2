"""`Splitter`: says where each split applies in a step, and turns segments into shards."""

from collections.abc import Collection, Container, Sequence
from itertools import groupby

from shardpipe.api.summary import Layer, StepSummary
from shardpipe.splits.graph_builder import GraphBuilder, Task
from shardpipe.splits.partition import partition
from shardpipe.splits.registry import REWRITES
from shardpipe.splits.shard_costs import ShardCandidate, ShardCostEstimator
from shardpipe.splits.split import Segment, Split, SplitEffect


class Splitter:
    def __init__(self, step: StepSummary, speed: float) -> None:
        """`speed` is the summary's, and all estimated times are at that speed."""
        self.step = step
        self.speed = speed
        self._effects: dict[str, tuple[SplitEffect | None, ...]] = {}

    def can_rewrite(self, layer: Layer) -> bool:
        """Whether every tensor of a layer has metadata, and can be sent without loss."""
        metadata = self.step.metadata
        return metadata is not None and all(
            name in metadata.tensors and metadata.tensors[name].datatype not in ("FP16", "BYTES")
            for operator in metadata.operators[layer.start : layer.stop]
            for name in (*operator.inputs, *operator.outputs)
            if name
        )

    def effects(self, split: str) -> tuple[SplitEffect | None, ...]:
        """A split's effect on each layer. A layer without one runs whole on the leader."""
        if split not in self._effects:
            self._effects[split] = tuple(self._effect(REWRITES[split], x) for x in self.step.layers)
        return self._effects[split]

    def shard_candidates(
        self,
        segments: Sequence[Segment],
        outputs: Collection[str] | None = None,
        packed: Container[int] = (),
    ) -> list[ShardCandidate]:
        """Rewrites consecutive segments into shard candidates, in topological order.

        `outputs` are the tensors that have to leave the group: by default, all that later layers or
        the caller read. Sharded ones are merged on the last segment's leader. The members in
        `packed` prepack the weights of the shards that were measured to be faster that way.
        """
        if self.step.metadata is None:
            raise ValueError(f"step {self.step.name!r} has no graph to rewrite")
        layers = range(segments[0].first, segments[-1].stop)
        if outputs is None:
            outputs = self._read_after(layers)
        # A model needs an output, even where nothing reads any.
        outputs = outputs or self.step.layers[layers[-1]].outputs
        builder = GraphBuilder(self.step.metadata, segments[0].members[0], outputs)
        for segment in segments:
            self._rewrite(builder, segment)
        public = {builder.fetch(name, segments[-1].members[0]): name for name in outputs}
        shards = partition(_needed(builder.tasks, public), public)
        estimator = ShardCostEstimator(self.step, builder, self.speed)
        passed = set(public).union(*map(estimator.inputs_of, shards))
        return [
            estimator.estimate(
                tasks,
                [name for task in tasks for name in task.writes if name in passed],
                public,
                layers,
                may_pack=tasks[0].member in packed,
            )
            for tasks in shards
        ]

    def _effect(self, split: Split, layer: Layer) -> SplitEffect | None:
        metadata, operators = self.step.metadata, range(layer.start, layer.stop)
        if not metadata or not self.can_rewrite(layer):
            return None
        if any(s is not split and s.claims(metadata, operators) for s in REWRITES.values()):
            return None
        return split.effect(metadata, operators)

    def _rewrite(self, builder: GraphBuilder, segment: Segment) -> None:
        split = segment.split if len(segment.members) > 1 else None
        indices = range(segment.first, segment.stop)
        for key, group in groupby(indices, lambda i: split and self.effects(split)[i] and split):
            layers = [self.step.layers[index] for index in group]
            if key:
                REWRITES[key].rewrite(builder, range(layers[0].start, layers[-1].stop), segment)
                continue
            for layer in layers:
                operators = range(layer.start, layer.stop)
                builder.keep(operators, segment.members[0], layer.inputs, layer.outputs)

    def _read_after(self, layers: range) -> list[str]:
        read = {name for layer in self.step.layers[layers.stop :] for name in layer.inputs}
        read |= {tensor.name for tensor in self.step.signature.outputs}
        return [name for i in layers for name in self.step.layers[i].outputs if name in read]


def _needed(tasks: Sequence[Task], outputs: Collection[str]) -> list[Task]:
    """Dead code elimination: the tasks that `outputs` depend on."""
    wanted, needed = set(outputs), []
    for task in reversed(tasks):
        if not wanted.isdisjoint(task.writes):
            wanted.update(task.reads)
            needed.append(task)
    return needed[::-1]
