"""Which shard runs next: one fires when all its inputs for a request have come. No I/O."""

import heapq
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

from shardpipe.api.plan import Batch, Shard
from shardpipe.arrays import Arrays, size_bytes, with_crops
from shardpipe.runtime.batches import can_stack
from shardpipe_worker.routes import Itinerary
from shardpipe_worker.transport.messages import Ticket


@dataclass(frozen=True)
class Firing:
    ticket: Ticket
    shard: Shard
    inputs: Arrays
    """By the program's own names."""


@dataclass(frozen=True)
class Outcome:
    deliveries: dict[str, Arrays]
    """By the node to send them to."""
    finished_bytes: int | None
    """Once the node has no more to do for the request: the bytes that passed through it."""
    seconds: float = 0
    """And how long its shards ran."""


@dataclass
class _Visit:
    """One request on this node."""

    arrival: int
    itinerary: Itinerary
    waiting: list[Shard]
    unfinished: int
    tensors: Arrays = field(default_factory=dict)
    size_bytes: int = 0
    seconds: float = 0


class Dataflow:
    def __init__(self, node: str) -> None:
        self._node = node
        self._visits: dict[Ticket, _Visit] = {}
        self._ready: list[tuple[int, int, Firing]] = []
        self._counter = itertools.count()

    def receive(self, ticket: Ticket, itinerary: Itinerary, tensors: Arrays) -> None:
        visit = self._visits.get(ticket)
        if visit is None:
            shards = itinerary.shards[self._node]
            visit = _Visit(next(self._counter), itinerary, list(shards), len(shards))
            self._visits[ticket] = visit
        visit.size_bytes += sum(map(size_bytes, tensors.values()))
        self._take_in(ticket, visit, tensors)

    def next_firing(self) -> Firing | None:
        """The oldest request goes first, so that a node finishes work before it starts more."""
        return heapq.heappop(self._ready)[2] if self._ready else None

    def batch_with(self, first: Firing, batch: Batch) -> list[Firing]:
        """`first`, and the oldest that are ready to run with it. None is ever waited for."""
        taken, room_bytes = [first], batch.input_bytes - _input_bytes(first)
        left = []
        for entry in sorted(self._ready):
            firing = entry[2]
            if (
                len(taken) < batch.most
                and firing.shard.id == first.shard.id
                and _input_bytes(firing) <= room_bytes
                and can_stack(first.inputs, firing.inputs)
            ):
                taken.append(firing)
                room_bytes -= _input_bytes(firing)
            else:
                left.append(entry)
        if len(taken) < batch.least:
            return [first]
        self._ready = left  # A sorted list is a heap.
        return taken

    def complete(self, firing: Firing, outputs: Arrays, seconds: float = 0) -> Outcome:
        visit = self._visits.get(firing.ticket)
        if visit is None:
            return Outcome({}, None)
        made = {wire: outputs[name] for name, wire in firing.shard.outputs.items()}
        visit.size_bytes += sum(map(size_bytes, made.values()))
        made = with_crops(made, visit.itinerary.crops)
        deliveries = {
            node: {wire: made[wire] for wire in wires}
            for node, wires in visit.itinerary.deliveries(made).items()
        }
        self._take_in(firing.ticket, visit, deliveries.pop(self._node, {}))
        visit.unfinished -= 1
        visit.seconds += seconds
        if visit.unfinished:
            return Outcome(deliveries, None)
        del self._visits[firing.ticket]
        return Outcome(deliveries, visit.size_bytes, visit.seconds)

    def drop(self, unwanted: Callable[[Ticket], bool]) -> list[Ticket]:
        """Forget some requests, with all that they hold."""
        dropped = [ticket for ticket in self._visits if unwanted(ticket)]
        for ticket in dropped:
            del self._visits[ticket]
        if dropped:
            self._ready = [entry for entry in self._ready if entry[2].ticket in self._visits]
            heapq.heapify(self._ready)
        return dropped

    def _take_in(self, ticket: Ticket, visit: _Visit, tensors: Arrays) -> None:
        held = visit.tensors | tensors
        waiting = []
        for shard in visit.waiting:
            if all(wire in held for wire in shard.inputs.values()):
                inputs = {name: held[wire] for name, wire in shard.inputs.items()}
                firing = Firing(ticket, shard, inputs)
                heapq.heappush(self._ready, (visit.arrival, next(self._counter), firing))
            else:
                waiting.append(shard)
        wanted = {wire for shard in waiting for wire in shard.inputs.values()}
        visit.waiting = waiting
        visit.tensors = {wire: array for wire, array in held.items() if wire in wanted}


def _input_bytes(firing: Firing) -> int:
    return sum(map(size_bytes, firing.inputs.values()))
