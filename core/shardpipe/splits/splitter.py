"""One step's splits: where each applies, and the pieces that a group's segments come to."""

from collections.abc import Collection, Container, Sequence
from itertools import groupby

from shardpipe.api.graph_metadata import GraphMetadata
from shardpipe.api.summary import Layer, StepSummary
from shardpipe.splits.graph_builder import GraphBuilder, Task
from shardpipe.splits.partition import partition
from shardpipe.splits.registry import REWRITES
from shardpipe.splits.shard_costs import ShardCandidate, ShardCostEstimator
from shardpipe.splits.sparse import Sparse
from shardpipe.splits.split import Segment, Split, SplitEffect


class Splitter:
    def __init__(self, step: StepSummary, speed: float) -> None:
        """`speed` is the summary's. All times are at that speed."""
        self.step = step
        self.speed = speed
        self._divisions: dict[str, tuple[SplitEffect | None, ...]] = {}
        self._is_known = [self.knows(layer) for layer in step.layers]

    def knows(self, layer: Layer) -> bool:
        """Whether any of its tensors could be sent, and would come to no harm by it."""
        metadata = self.step.metadata
        return metadata is not None and all(
            name in metadata.tensors and metadata.tensors[name].datatype not in ("FP16", "BYTES")
            for operator in metadata.operators[layer.start : layer.stop]
            for name in (*operator.inputs, *operator.outputs)
            if name
        )

    def divisions(self, split: str) -> tuple[SplitEffect | None, ...]:
        """For each layer. In a segment, a layer without one runs whole on the leader."""
        if split not in self._divisions:
            metadata = self.step.metadata
            self._divisions[split] = tuple(
                REWRITES[split].division(metadata, range(layer.start, layer.stop))
                if metadata and is_known and _suits(REWRITES[split], metadata, layer)
                else None
                for layer, is_known in zip(self.step.layers, self._is_known, strict=True)
            )
        return self._divisions[split]

    def pieces(
        self,
        segments: Sequence[Segment],
        outputs: Collection[str] | None = None,
        packed: Container[int] = (),
    ) -> list[ShardCandidate]:
        """For consecutive segments, each piece after those that feed it.

        `outputs` are the tensors that have to leave the group, by default all that later layers or
        the caller read. Those that are in parts are merged on the last segment's leader. The
        members in `packed` pack the weights of the pieces that were measured to be faster so.
        """
        if self.step.metadata is None:
            raise ValueError(f"step {self.step.name!r} has no graph to rewrite")
        layers = range(segments[0].first, segments[-1].stop)
        if outputs is None:
            outputs = self._read_after(layers)
        # A model needs an output, even where nothing reads any.
        outputs = outputs or self.step.layers[layers[-1]].outputs
        draft = GraphBuilder(self.step.metadata, segments[0].members[0], outputs)
        for segment in segments:
            self._rewrite(draft, segment)
        public = {draft.fetch(name, segments[-1].members[0]): name for name in outputs}
        groups = partition(_needed(draft.tasks, public), public)
        homes = {n: i for i, tasks in enumerate(groups) for task in tasks for n in task.makes}
        passed = public.keys() | {
            name
            for index, tasks in enumerate(groups)
            for task in tasks
            for name in task.reads
            if homes.get(name, index) != index
        }
        appraiser = ShardCostEstimator(self.step, draft, self.speed)
        return [
            appraiser.piece(
                tasks,
                [name for task in tasks for name in task.makes if name in passed],
                public,
                layers,
                may_pack=tasks[0].member in packed,
            )
            for tasks in groups
        ]

    def _rewrite(self, draft: GraphBuilder, segment: Segment) -> None:
        split = segment.split if len(segment.members) > 1 else None
        indices = range(segment.first, segment.stop)
        for key, run in groupby(indices, lambda i: split and self.divisions(split)[i] and split):
            layers = [self.step.layers[index] for index in run]
            if key:
                REWRITES[key].rewrite(draft, range(layers[0].start, layers[-1].stop), segment)
                continue
            for layer in layers:
                operators = range(layer.start, layer.stop)
                draft.keep(operators, segment.members[0], layer.inputs, layer.outputs)

    def _read_after(self, layers: range) -> list[str]:
        read = {name for layer in self.step.layers[layers.stop :] for name in layer.inputs}
        read |= {tensor.name for tensor in self.step.signature.outputs}
        return [name for i in layers for name in self.step.layers[i].outputs if name in read]


def _suits(split: Split, metadata: GraphMetadata, layer: Layer) -> bool:
    """A layer's figures are either for blocks of a pruned weight, or for the weight as it is."""
    has_blocks = any(index in metadata.sparse for index in range(layer.start, layer.stop))
    return has_blocks == isinstance(split, Sparse)


def _needed(tasks: Sequence[Task], outputs: Collection[str]) -> list[Task]:
    wanted, needed = set(outputs), []
    for task in reversed(tasks):
        if not wanted.isdisjoint(task.makes):
            wanted.update(task.reads)
            needed.append(task)
    return needed[::-1]
