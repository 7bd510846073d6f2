"""What a segment costs each of its members, in constant time, for use inside a search.

It takes every tensor to go from one layer to the next, and shares to be met exactly.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from shardpipe.api.summary import Layer, StepSummary
from shardpipe.footprint import ARENA_FACTOR, SESSION_BYTES
from shardpipe.splits.split import Division, Form
from shardpipe.splits.work import CALL_WORK, COPY_WORK_PER_BYTE

_WHOLE = Division(1, "leader", "leader", leads=False, parallel=0.0)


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


class Load(NamedTuple):
    """For one member and one request. Times are at the summary's speed."""

    seconds: float
    sent_bytes: float
    received_bytes: float
    messages: float
    """Those that it sends and those that it receives."""
    rounds: float
    """The link delays that lie one after another. The same for all members."""
    weight_bytes: float
    memory_bytes: float
    """Weights included, the runtime's code not."""


def traffic(gives: Form, takes: Form, size_bytes: float, border_bytes: float = 0) -> Traffic:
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


class Estimator:
    """For the runs of one step's layers under one split, in one way of loading them."""

    def __init__(
        self, step: StepSummary, divisions: Sequence[Division | None], packed: bool, speed: float
    ) -> None:
        self._seconds_per_work = 1 / (speed * 1e9)
        self.divisions: list[Division] = []
        """As they turn out in a long segment: a layer only follows parts that there are."""
        rows, peaks, before = [], [], _WHOLE
        self._entering_bytes = [_size_bytes(step, layer.inputs) for layer in step.layers]
        self._leaving_bytes = [_size_bytes(step, layer.outputs) for layer in step.layers]
        for index, (layer, found) in enumerate(zip(step.layers, divisions, strict=True)):
            division = found if found and (found.leads or found.takes == before.gives) else _WHOLE
            moved_bytes = self._leaving_bytes[index - 1] if index else 0
            if before.gives == "leader":
                moved_bytes = self._entering_bytes[index]
            moves = traffic(before.gives, division.takes, moved_bytes, division.border_bytes)
            rows.append((*_amounts(step, layer, division, packed), *moves))
            cost = (packed and layer.packed) or layer.mapped
            tensor_bytes = self._entering_bytes[index] + self._leaving_bytes[index]
            whole_bytes = {"everywhere": self._entering_bytes[index], "leader": tensor_bytes}.get(
                division.takes, self._leaving_bytes[index] * (division.gives == "sums")
            )
            peaks.append(
                (whole_bytes, tensor_bytes - whole_bytes + cost.run_bytes, cost.load_bytes)
            )
            self.divisions.append(division)
            before = division
        self._totals = np.cumsum([[0.0] * len(rows[0]), *rows], axis=0)
        self._peaks = np.array(peaks, float)

    def loads(
        self,
        first: int,
        stop: int,
        shares: Sequence[float],
        arrives: Form = "leader",
        leaves: Form | None = "leader",
    ) -> list[Load]:
        """For each member of the segment, the leader first.

        `arrives` is the form of its input: what the segment before gives, if that has the same
        members and shares. `leaves` is None if the next segment accounts for its output so.
        """
        amounts = (self._totals[stop] - self._totals[first])[:_AMOUNTS].tolist()
        divided, serial, repeated, split_bytes, common_bytes, leader_bytes, extra = amounts
        head, tail = self.divisions[first], self.divisions[stop - 1]
        moved = (self._totals[stop] - self._totals[first + 1])[_AMOUNTS:]
        moved += traffic(arrives, head.takes, self._entering_bytes[first], head.border_bytes)
        if leaves:
            moved += traffic(tail.gives, leaves, self._leaving_bytes[stop - 1])
        moves = Traffic(*moved.tolist())
        whole_bytes, part_bytes, load_bytes = self._peaks[first:stop].max(axis=0).tolist()
        rounds = moves.leader_rounds + moves.all_rounds + moves.neighbour_rounds
        all_bytes = max(1.0, split_bytes + common_bytes + leader_bytes)
        loads, count, total = [], len(shares), sum(shares)
        for position, amount in enumerate(shares):
            share, leads = amount / total, position == 0
            neighbours = (position > 0) + (position < count - 1)
            sent, received, messages = _transfers(moves, share, count, leads, neighbours)
            work = CALL_WORK * (1 + rounds) + COPY_WORK_PER_BYTE * (sent + received)
            weight_bytes = share * split_bytes + common_bytes + leads * leader_bytes
            held = weight_bytes / all_bytes
            # Each piece keeps an arena of its own, of about what passes through it.
            running = whole_bytes + share * part_bytes + 2 * received
            loads.append(
                Load(
                    share * divided
                    + leads * serial
                    + neighbours * repeated
                    + work * self._seconds_per_work,
                    sent,
                    received,
                    messages,
                    rounds,
                    weight_bytes,
                    weight_bytes
                    + held * extra
                    + SESSION_BYTES * (1 + rounds)
                    + max(held * load_bytes, ARENA_FACTOR * running),
                )
            )
        return loads


_AMOUNTS = 7


def _amounts(step: StepSummary, layer: Layer, division: Division, packed: bool) -> list[float]:
    """Seconds divided, on the leader and per neighbour; weights divided, on all and on the leader;
    and other memory that goes with the weights."""
    cost = (packed and layer.packed) or layer.mapped
    weights = [0.0, 0.0, 0.0]
    place = 2 if division is _WHOLE else 0 if division.divides_weights else 1
    weights[place] = sum(step.weights[name] for name in layer.weights)
    parts = division.parallel, 1 - division.parallel, division.border_work
    return [*(cost.seconds * part for part in parts), *weights, cost.kept_bytes + cost.staged_bytes]


def _transfers(
    moves: Traffic, share: float, count: int, leads: bool, neighbours: int
) -> tuple[float, float, float]:
    """Bytes sent, bytes received, and messages."""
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


def _size_bytes(step: StepSummary, names: Sequence[str]) -> int:
    return sum(step.tensors[name].size_bytes for name in names)
