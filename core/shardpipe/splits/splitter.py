"""`Splitter`: says where each split applies in a step, and turns segments into shards.

Tasks are partitioned into as few shards as possible without one member delaying another. A shard
starts when all its inputs have arrived, and sends when it ends. So a task's round is the number of
messages on the longest path to it. Work that no other member waits for in that round goes into a
later shard, which runs while the messages are in flight.
"""

from collections import defaultdict
from collections.abc import Collection, Container, Sequence
from itertools import groupby

from shardpipe.api.graph_edits import AddOperator
from shardpipe.api.summary import Layer, StepSummary
from shardpipe.splits.graph_builder import GraphBuilder, Task
from shardpipe.splits.registry import REWRITES
from shardpipe.splits.shard_costs import ShardCandidate, ShardCostEstimator
from shardpipe.splits.split import Segment, Split, SplitEffect


class Splitter:
    def __init__(self, step: StepSummary, speed: float) -> None:
        """`speed` is the `Node.speed` at which `step` was measured. Estimates are for it too."""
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
        layers = range(segments[0].start, segments[-1].stop)
        if outputs is None:
            outputs = self._read_after(layers)
        # A model needs an output, even where nothing reads any.
        outputs = outputs or self.step.layers[layers[-1]].outputs
        builder = GraphBuilder(self.step.metadata, segments[0].members[0], outputs)
        for segment in segments:
            self._rewrite(builder, segment)
        public = {builder.fetch(name, segments[-1].members[0]): name for name in outputs}
        shards = partition(_needed_tasks(builder.tasks, public), public)
        estimator = ShardCostEstimator(self.step, builder, self.speed)
        passed = set(public).union(*map(estimator.inputs_of, shards))
        candidates = []
        for tasks in shards:
            sent = [name for task in tasks for name in task.writes if name in passed]
            may_pack = tasks[0].member in packed
            candidates.append(estimator.estimate(tasks, sent, public, layers, may_pack))
        return candidates

    def _effect(self, split: Split, layer: Layer) -> SplitEffect | None:
        metadata, operators = self.step.metadata, range(layer.start, layer.stop)
        if not metadata or not self.can_rewrite(layer):
            return None
        if any(s is not split and s.claims(metadata, operators) for s in REWRITES.values()):
            return None
        return split.effect(metadata, operators)

    def _rewrite(self, builder: GraphBuilder, segment: Segment) -> None:
        split = segment.split if len(segment.members) > 1 else None
        indices = range(segment.start, segment.stop)
        for is_split, group in groupby(indices, lambda i: bool(split and self.effects(split)[i])):
            layers = [self.step.layers[index] for index in group]
            if split and is_split:
                REWRITES[split].rewrite(builder, range(layers[0].start, layers[-1].stop), segment)
                continue
            for layer in layers:
                operators = range(layer.start, layer.stop)
                builder.keep(operators, segment.members[0], layer.inputs, layer.outputs)

    def _read_after(self, layers: range) -> list[str]:
        read = {name for layer in self.step.layers[layers.stop :] for name in layer.inputs}
        read |= {tensor.name for tensor in self.step.signature.outputs}
        return [name for i in layers for name in self.step.layers[i].outputs if name in read]


def _needed_tasks(tasks: Sequence[Task], outputs: Collection[str]) -> list[Task]:
    """Dead code elimination: the tasks that `outputs` depend on."""
    wanted, needed = set(outputs), []
    for task in reversed(tasks):
        if not wanted.isdisjoint(task.writes):
            wanted.update(task.reads)
            needed.append(task)
    return needed[::-1]


def partition(tasks: Sequence[Task], outputs: Collection[str]) -> list[list[Task]]:
    """Groups tasks into shards, in topological order. `outputs` leave the group."""
    producers = {name: index for index, task in enumerate(tasks) for name in task.writes}
    parents = [{producers[name] for name in task.reads if name in producers} for task in tasks]
    slots = _slots(tasks, parents)
    by_slot = defaultdict[tuple[int, int], list[int]](list)  # Keyed by (slot, member).
    for index, task in enumerate(tasks):
        by_slot[slots[index], task.member].append(index)

    remote = [
        {parent for parent in parents[index] if tasks[parent].member != task.member}
        for index, task in enumerate(tasks)
    ]
    senders = set[int]().union(*remote) | {producers[name] for name in outputs}
    shards: dict[tuple[int, int], list[int]] = {}
    latest: dict[int, tuple[int, int]] = {}  # The key of each member's last shard so far.
    for key, indices in sorted(by_slot.items()):
        previous = latest.get(key[1])
        # Join a member's previous shard to this one if it sends nothing, and either only moves
        # data or already waits for every message that this one needs.
        if previous and senders.isdisjoint(earlier := shards[previous]):
            awaited = {parent for index in earlier for parent in remote[index]}
            is_data_movement = all(isinstance(tasks[index].edit, AddOperator) for index in earlier)
            if is_data_movement or all(remote[index] <= awaited for index in indices):
                indices = sorted(shards.pop(previous) + indices)
        shards[key], latest[key[1]] = indices, key
    return [[tasks[index] for index in indices] for indices in shards.values()]


def _slots(tasks: Sequence[Task], parents: Sequence[set[int]]) -> list[int]:
    """Each task's time slot: twice its earliest round, plus one if a later round would also do."""
    earliest: list[int] = []  # Each task's first possible round (ASAP scheduling).
    for phase, group in groupby(zip(tasks, parents, strict=True), lambda pair: pair[0].phase):
        start = len(earliest)
        for task, task_parents in group:
            rounds = (earliest[p] + (tasks[p].member != task.member) for p in task_parents)
            earliest.append(max(rounds, default=0))
        if phase is not None:
            earliest[start:] = [max(earliest[start:])] * (len(earliest) - start)
    latest = [max(earliest)] * len(tasks)  # Each task's last round that delays nothing (ALAP).
    for index in reversed(range(len(tasks))):
        for parent in parents[index]:
            is_sent = tasks[parent].member != tasks[index].member
            latest[parent] = min(latest[parent], latest[index] - is_sent)
    slots: list[int] = []
    for index, task in enumerate(tasks):
        is_movable = task.phase is None and not isinstance(task.edit, AddOperator)
        has_slack = is_movable and latest[index] > earliest[index]
        # The consumer of a delayed task's message is delayed too, or it would stall its shard.
        # A phase stays in its round where it can, so as to remain one shard.
        delay = 2 if task.phase is None else 1  # In slots: two make one round.
        ready_at = (slots[p] + delay * (tasks[p].member != task.member) for p in parents[index])
        slots.append(max([2 * earliest[index] + has_slack, *ready_at]))
    return slots
