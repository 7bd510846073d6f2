"""Simulating one request in a group, to find its critical path and each member's busy time."""

from typing import NamedTuple

from shardpipe.planner.constants import handling_seconds
from shardpipe.planner.model.branch_tree import BranchProbabilities
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.planner.model.shard_candidates import GroupShards


class MemberTimes(NamedTuple):
    """The seconds that each member spends on one request."""

    computing: list[float]
    receiving: list[float]
    sending: list[float]
    finished: list[float]
    """When each member is done, counted from when the stage's inputs start to be sent."""


def simulate_group(
    group: GroupShards,
    cluster: ClusterIndex,
    members: tuple[int, ...],
    upstream: tuple[int, ...],
    summary_speed: float,
    probabilities: BranchProbabilities,
) -> MemberTimes:
    """Run list scheduling over the group's shards, whose inputs come from the `upstream` nodes.

    A member computes, sends and receives concurrently, but does each for one shard at a time.
    """
    count = len(members)
    slowdown = [summary_speed / cluster.speeds[node] for node in members]
    times = MemberTimes([0.0] * count, [0.0] * count, [0.0] * count, [0.0] * count)
    input_transfer, input_latency, input_handling = [0.0] * count, [0.0] * count, [0.0] * count
    for member, tensors in enumerate(group.member_inputs):
        if tensors:
            links = cluster.link_costs(members[member], upstream)
            size_bytes = sum(tensor.size_bytes * probabilities[tensor.branch] for tensor in tensors)
            times.receiving[member] += size_bytes * links.mean_seconds_per_byte
            input_transfer[member] = size_bytes * links.worst_seconds_per_byte
            input_latency[member] = links.worst_latency_seconds
            input_handling[member] = handling_seconds(1, size_bytes, summary_speed)
    # The inputs share their sender's link evenly, so the smallest arrive first.
    input_arrival = [
        latency + sum(min(transfer, other) for other in input_transfer)
        for transfer, latency in zip(input_transfer, input_latency, strict=True)
    ]

    medium_free_at = sum(input_transfer)
    send_free_at, receive_free_at = [0.0] * count, [0.0] * count
    arrivals: dict[tuple[int, int], float] = {}  # By sending shard and receiving member.
    handled: set[tuple[int, int]] = set()
    ends: list[float] = []
    for index, shard in enumerate(group.shards):
        member, branches = shard.member, group.branches[index]
        start, work = times.finished[member], shard.seconds * probabilities[branches.run]
        for producer in group.window_dependencies[index]:
            start = max(start, ends[producer] + input_latency[member] + input_arrival[member])
        if group.reads_stage_input[index]:
            start = max(start, input_arrival[member])
            work, input_handling[member] = work + input_handling[member], 0
        for producer in group.dependencies[index]:
            start = max(start, arrivals[producer, member])
            if (producer, member) not in handled:
                handled.add((producer, member))
                probability = probabilities[group.branches[producer].output]
                size_bytes = group.sent_bytes[producer][member] * probability
                work += handling_seconds(1, size_bytes, summary_speed)
        now = start + work * slowdown[member]
        for receiver, sent_bytes in group.sent_bytes[index].items():
            size_bytes = sent_bytes * probabilities[branches.output]
            handling = handling_seconds(1, size_bytes, summary_speed)
            work, now = work + handling, now + handling * slowdown[member]
            link = cluster.link(members[member], members[receiver])
            seconds = size_bytes / link.bytes_per_second
            times.sending[member] += seconds
            times.receiving[receiver] += seconds
            if cluster.is_shared:
                done = medium_free_at = max(now, medium_free_at) + seconds
            else:
                send_free_at[member] = max(now, send_free_at[member]) + seconds
                receive_free_at[receiver] = max(now, receive_free_at[receiver]) + seconds
                done = max(send_free_at[member], receive_free_at[receiver])
            arrivals[index, receiver] = done + link.latency_seconds
        times.computing[member] += work * slowdown[member]
        times.finished[member] = now
        ends.append(now)
    return times
