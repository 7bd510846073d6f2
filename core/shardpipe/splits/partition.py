"""Cutting tagged tasks into pieces: as few as can be without one member holding up another.

A piece starts when all its inputs are there, and sends when it ends. So a task's round is the
number of messages on the longest path to it. Work that no other member is waiting for in that
round gets a piece after it, and runs while the messages travel.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from itertools import groupby

from shardpipe.api.graph_edits import AddOperator
from shardpipe.splits.graph_builder import Task


def partition(tasks: Sequence[Task], outputs: Collection[str]) -> list[list[Task]]:
    """Each piece after those that feed it. `outputs` leave the group."""
    makers = {name: index for index, task in enumerate(tasks) for name in task.makes}
    feeders = [{makers[name] for name in task.reads if name in makers} for task in tasks]
    slots = _slots(tasks, feeders)
    by_slot = defaultdict[tuple[int, int], list[int]](list)
    for index, task in enumerate(tasks):
        by_slot[slots[index], task.member].append(index)

    remote = [
        {feeder for feeder in feeders[index] if tasks[feeder].member != task.member}
        for index, task in enumerate(tasks)
    ]
    senders = set[int]().union(*remote) | {makers[name] for name in outputs}
    pieces: dict[tuple[int, int], list[int]] = {}
    latest: dict[int, tuple[int, int]] = {}
    for key, indices in sorted(by_slot.items()):
        before = latest.get(key[1])
        if before and senders.isdisjoint(earlier := pieces[before]):
            awaited = {feeder for index in earlier for feeder in remote[index]}
            is_light = all(isinstance(tasks[index].instruction, AddOperator) for index in earlier)
            if is_light or all(remote[index] <= awaited for index in indices):
                indices = sorted(pieces.pop(before) + indices)
        pieces[key], latest[key[1]] = indices, key
    return [[tasks[index] for index in indices] for indices in pieces.values()]


def _slots(tasks: Sequence[Task], feeders: Sequence[set[int]]) -> list[int]:
    """Twice a task's round, and one more if it can wait."""
    earliest: list[int] = []
    for phase, group in groupby(zip(tasks, feeders, strict=True), lambda pair: pair[0].phase):
        start = len(earliest)
        for task, fed_by in group:
            rounds = (earliest[f] + (tasks[f].member != task.member) for f in fed_by)
            earliest.append(max(rounds, default=0))
        if phase is not None:
            earliest[start:] = [max(earliest[start:])] * (len(earliest) - start)
    latest = [max(earliest)] * len(tasks)
    for index in reversed(range(len(tasks))):
        for feeder in feeders[index]:
            is_sent = tasks[feeder].member != tasks[index].member
            latest[feeder] = min(latest[feeder], latest[index] - is_sent)
    slots: list[int] = []
    for index, task in enumerate(tasks):
        is_movable = task.phase is None and not isinstance(task.instruction, AddOperator)
        can_wait = is_movable and latest[index] > earliest[index]
        # What reads the message of a task that waited must wait too, or it holds up its piece.
        # A phase stays in its round where it can, so as to remain one piece.
        delay = 2 if task.phase is None else 1
        fed = (slots[f] + delay * (tasks[f].member != task.member) for f in feeders[index])
        slots.append(max([2 * earliest[index] + can_wait, *fed]))
    return slots
