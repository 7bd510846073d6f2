"""One request's way through a group: its critical path, and how busy it keeps each member."""

from typing import NamedTuple

from shardpipe.planner.constants import handling_seconds
from shardpipe.planner.model.branch_tree import BranchProbabilities
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.planner.model.shard_candidates import GroupRun


class Timeline(NamedTuple):
    """Seconds, for each member."""

    computing: list[float]
    receiving: list[float]
    sending: list[float]
    finished: list[float]
    """From when the stage's inputs begin to be sent."""


def timeline(
    run: GroupRun,
    machines: ClusterIndex,
    members: tuple[int, ...],
    upstream: tuple[int, ...],
    summary_speed: float,
    weights: BranchProbabilities,
) -> Timeline:
    """A member computes, sends and receives at once, but does each for one part at a time."""
    count = len(members)
    slowness = [summary_speed / machines.nodes[node].speed for node in members]
    times = Timeline([0.0] * count, [0.0] * count, [0.0] * count, [0.0] * count)
    entering, delays, unread = [0.0] * count, [0.0] * count, [0.0] * count
    for member, wires in enumerate(run.entering):
        if wires:
            route = machines.route(members[member], upstream)
            size_bytes = sum(wire.size_bytes * weights[wire.branch] for wire in wires)
            times.receiving[member] += size_bytes * route.mean_seconds_per_byte
            entering[member] = size_bytes * route.worst_seconds_per_byte
            delays[member] = route.worst_latency_seconds
            unread[member] = handling_seconds(1, size_bytes, summary_speed)
    # The inputs share their sender's link evenly, so the smallest are there first.
    entered = [
        delay + sum(min(own, other) for other in entering)
        for own, delay in zip(entering, delays, strict=True)
    ]

    medium_free = sum(entering)
    out_free, in_free = [0.0] * count, [0.0] * count
    arrivals: dict[tuple[int, int], float] = {}
    ends: list[float] = []
    opened: set[tuple[int, int]] = set()
    for index, part in enumerate(run.parts):
        member, sends, seat = part.member, run.sends[index], run.seats[index]
        start, work = times.finished[member], part.seconds * weights[seat.runs]
        for feeder in run.window_feeders[index]:
            start = max(start, ends[feeder] + delays[member] + entered[member])
        if run.reads_outside[index]:
            start, work, unread[member] = max(start, entered[member]), work + unread[member], 0
        for feeder in run.feeders[index]:
            start = max(start, arrivals[feeder, member])
            if (feeder, member) not in opened:
                opened.add((feeder, member))
                size_bytes = run.sends[feeder][member] * weights[run.seats[feeder].gives]
                work += handling_seconds(1, size_bytes, summary_speed)
        now = start + work * slowness[member]
        for other, whole_bytes in sends.items():
            size_bytes = whole_bytes * weights[seat.gives]
            handling = handling_seconds(1, size_bytes, summary_speed)
            work, now = work + handling, now + handling * slowness[member]
            link = machines.link(members[member], members[other])
            seconds = size_bytes / link.bytes_per_second
            times.sending[member] += seconds
            times.receiving[other] += seconds
            if machines.is_shared:
                done = medium_free = max(now, medium_free) + seconds
            else:
                out_free[member] = max(now, out_free[member]) + seconds
                in_free[other] = max(now, in_free[other]) + seconds
                done = max(out_free[member], in_free[other])
            arrivals[index, other] = done + link.latency_seconds
        times.computing[member] += work * slowness[member]
        times.finished[member] = now
        ends.append(now)
    return times
