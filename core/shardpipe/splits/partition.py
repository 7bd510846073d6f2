"""Partitioning tasks into shards: as few as possible without one member delaying another.

A shard starts when all its inputs have arrived, and sends when it ends. So a task's round is the
number of messages on the longest path to it. Work that no other member waits for in that round goes
into a later shard, which runs while the messages are in flight.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from itertools import groupby

from shardpipe.api.graph_edits import AddOperator
from shardpipe.splits.graph_builder import Task


def partition(tasks: Sequence[Task], outputs: Collection[str]) -> list[list[Task]]:
    """Groups tasks into shards, in topological order. `outputs` leave the group."""
    producers = {name: index for index, task in enumerate(tasks) for name in task.writes}
    parents = [{producers[name] for name in task.reads if name in producers} for task in tasks]
    slots = _slots(tasks, parents)
    by_slot = defaultdict[tuple[int, int], list[int]](list)
    for index, task in enumerate(tasks):
        by_slot[slots[index], task.member].append(index)

    remote = [
        {parent for parent in parents[index] if tasks[parent].member != task.member}
        for index, task in enumerate(tasks)
    ]
    senders = set[int]().union(*remote) | {producers[name] for name in outputs}
    shards: dict[tuple[int, int], list[int]] = {}
    latest: dict[int, tuple[int, int]] = {}
    for key, indices in sorted(by_slot.items()):
        previous = latest.get(key[1])
        if previous and senders.isdisjoint(earlier := shards[previous]):
            awaited = {parent for index in earlier for parent in remote[index]}
            is_data_movement = all(isinstance(tasks[index].edit, AddOperator) for index in earlier)
            if is_data_movement or all(remote[index] <= awaited for index in indices):
                indices = sorted(shards.pop(previous) + indices)
        shards[key], latest[key[1]] = indices, key
    return [[tasks[index] for index in indices] for indices in shards.values()]


def _slots(tasks: Sequence[Task], parents: Sequence[set[int]]) -> list[int]:
    """Each task's slot, by ASAP/ALAP scheduling: twice its round, plus one if it has slack."""
    earliest: list[int] = []
    for phase, group in groupby(zip(tasks, parents, strict=True), lambda pair: pair[0].phase):
        start = len(earliest)
        for task, task_parents in group:
            rounds = (earliest[f] + (tasks[f].member != task.member) for f in task_parents)
            earliest.append(max(rounds, default=0))
        if phase is not None:
            earliest[start:] = [max(earliest[start:])] * (len(earliest) - start)
    latest = [max(earliest)] * len(tasks)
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
        delay = 2 if task.phase is None else 1
        after_parents = (
            slots[f] + delay * (tasks[f].member != task.member) for f in parents[index]
        )
        slots.append(max([2 * earliest[index] + has_slack, *after_parents]))
    return slots
