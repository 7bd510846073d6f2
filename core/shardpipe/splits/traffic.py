"""What members send each other between two layers, quickly enough for use inside a search."""

from typing import NamedTuple

from shardpipe.splits.split import ShardingKind


class Traffic(NamedTuple):
    """The bytes of the tensors that move in each way, whatever the members."""

    scattered: float = 0
    """From the leader, a part to each."""
    broadcast: float = 0
    """From the leader, all to each."""
    gathered: float = 0
    """A part from each, to the leader."""
    shared: float = 0
    """A part from each, to each."""
    reduced: float = 0
    """A term from each, to the leader."""
    traded: float = 0
    """A part of a term from each, to each."""
    borders: float = 0
    """To and from each neighbour."""
    leader_rounds: float = 0
    all_rounds: float = 0
    neighbour_rounds: float = 0
    """How often members wait for messages: to or from the leader, all others, or neighbours."""


def traffic(
    gives: ShardingKind, takes: ShardingKind, size_bytes: float, border_bytes: float = 0
) -> Traffic:
    """What it takes to bring a tensor from one form into another."""
    if gives in ("leader", "everywhere"):
        if takes == "leader" or gives == "everywhere":
            return Traffic()
        if takes == "everywhere":
            return Traffic(broadcast=size_bytes, leader_rounds=1)
        return Traffic(scattered=size_bytes, leader_rounds=1)
    if gives == "sums":
        if takes == "leader":
            return Traffic(reduced=size_bytes, leader_rounds=1)
        if takes == "everywhere":
            return Traffic(reduced=size_bytes, broadcast=size_bytes, leader_rounds=2)
        return Traffic(traded=size_bytes, all_rounds=1)
    if takes == "leader":
        return Traffic(gathered=size_bytes, leader_rounds=1)
    if takes == "everywhere":
        return Traffic(shared=size_bytes, all_rounds=1)
    if takes == gives:
        return Traffic(borders=border_bytes, neighbour_rounds=float(border_bytes > 0))
    return Traffic(gathered=size_bytes, scattered=size_bytes, leader_rounds=2)


def transfers(
    moves: Traffic, share: float, count: int, leads: bool, neighbours: int
) -> tuple[float, float, float]:
    """One of `count` members' bytes sent, bytes received, and messages both ways."""
    others, borders = count - 1, neighbours * moves.borders
    sent = borders + moves.shared * share * others + moves.traded * (1 - share)
    received = borders + moves.shared * (1 - share) + moves.traded * share * others
    messages = 2 * (others * moves.all_rounds + neighbours * moves.neighbour_rounds)
    if leads:
        sent += moves.scattered * (1 - share) + moves.broadcast * others
        received += moves.gathered * (1 - share) + moves.reduced * others
        return sent, received, messages + others * moves.leader_rounds
    sent += moves.gathered * share + moves.reduced
    received += moves.scattered * share + moves.broadcast
    return sent, received, messages + moves.leader_rounds
