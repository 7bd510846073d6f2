"""A quick estimate of what members send each other between two layers, for use in searches."""

from typing import NamedTuple

from shardpipe.splits.split import ShardingKind


class GroupTraffic(NamedTuple):
    """The tensor bytes that go through each collective operation. The leader is the root."""

    scatter: float = 0
    broadcast: float = 0
    gather: float = 0
    all_gather: float = 0
    reduce: float = 0
    reduce_scatter: float = 0
    halo: float = 0  # The halo bytes to and from each neighbour.
    leader_rounds: float = 0
    all_rounds: float = 0
    neighbour_rounds: float = 0
    """How often members wait for messages: to or from the leader, all others, or neighbours."""


def traffic(
    gives: ShardingKind, takes: ShardingKind, size_bytes: float, halo_bytes: float = 0
) -> GroupTraffic:
    """The traffic that reshards a tensor from what one layer gives to what the next takes."""
    if gives in ("leader", "everywhere"):
        if takes == "leader" or gives == "everywhere":
            return GroupTraffic()
        if takes == "everywhere":
            return GroupTraffic(broadcast=size_bytes, leader_rounds=1)
        return GroupTraffic(scatter=size_bytes, leader_rounds=1)
    if gives == "sums":
        if takes == "leader":
            return GroupTraffic(reduce=size_bytes, leader_rounds=1)
        if takes == "everywhere":
            return GroupTraffic(reduce=size_bytes, broadcast=size_bytes, leader_rounds=2)
        return GroupTraffic(reduce_scatter=size_bytes, all_rounds=1)
    if takes == "leader":
        return GroupTraffic(gather=size_bytes, leader_rounds=1)
    if takes == "everywhere":
        return GroupTraffic(all_gather=size_bytes, all_rounds=1)
    if takes == gives:
        return GroupTraffic(halo=halo_bytes, neighbour_rounds=float(halo_bytes > 0))
    return GroupTraffic(gather=size_bytes, scatter=size_bytes, leader_rounds=2)


def transfers(
    total: GroupTraffic, share: float, count: int, is_leader: bool, neighbours: int
) -> tuple[float, float, float]:
    """The bytes sent, bytes received and messages of a member with `share` of each tensor."""
    others, halo = count - 1, neighbours * total.halo  # `count` is the size of the group.
    sent = halo + total.all_gather * share * others + total.reduce_scatter * (1 - share)
    received = halo + total.all_gather * (1 - share) + total.reduce_scatter * share * others
    messages = 2 * (others * total.all_rounds + neighbours * total.neighbour_rounds)
    if is_leader:
        sent += total.scatter * (1 - share) + total.broadcast * others
        received += total.gather * (1 - share) + total.reduce * others
        return sent, received, messages + others * total.leader_rounds
    sent += total.gather * share + total.reduce
    received += total.scatter * share + total.broadcast
    return sent, received, messages + total.leader_rounds
