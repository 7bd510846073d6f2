"""Which shard runs next: one fires when all its inputs for a request have come. No I/O."""

import heapq
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from shardpipe.api.plan import BatchPolicy, OffloadedProgram, Shard
from shardpipe.arrays import Arrays, Values, total_bytes, with_crops
from shardpipe.runtime.batches import can_stack
from shardpipe_worker.routes import ResolvedRoute
from shardpipe_worker.transport.messages import RequestContext


class Firing(NamedTuple):
    context: RequestContext
    shard: Shard
    inputs: Arrays
    """By the program's own names."""


class Outcome(NamedTuple):
    deliveries: dict[str, Values]
    """By the node to send them to."""
    finished_bytes: int | None
    """Once the node has no more to do for the request: the bytes that passed through it."""
    seconds: float = 0
    """And how long its shards ran."""


@dataclass(slots=True)
class _Waiting:
    """A shard that lacks inputs for one request."""

    shard: Shard
    position: int
    values: Values
    """What has come, by the program's own names."""


@dataclass(slots=True)
class _Visit:
    """One request on this node."""

    arrival: int
    itinerary: ResolvedRoute
    readers: dict[str, list[tuple[_Waiting, str]]]
    """By wire that is yet to come: the shards that read it, each with its name for it."""
    unfinished: int
    size_bytes: int = 0
    seconds: float = 0


_Done = list[tuple[Shard, Arrays]]


class Dataflow:
    def __init__(self, node: str) -> None:
        self._node = node
        self._visits: dict[RequestContext, _Visit] = {}
        self._ready: list[tuple[int, int, Firing]] = []
        self._counter = itertools.count()

    def __len__(self) -> int:
        """How many requests are on this node."""
        return len(self._visits)

    @property
    def has_firing(self) -> bool:
        return bool(self._ready)

    def receive(self, context: RequestContext, itinerary: ResolvedRoute, values: Values) -> Outcome:
        """What comes of it at once is only ever word of absent tensors."""
        visit = self._visits.get(context) or self._begin(context, itinerary)
        visit.size_bytes += total_bytes(values)
        return self._settle(context, visit, self._take_in(context, visit, values))

    def next_firing(self) -> Firing | None:
        """The oldest request goes first, so that a node finishes work before it starts more."""
        return heapq.heappop(self._ready)[2] if self._ready else None

    def batch_with(self, first: Firing, batch: BatchPolicy) -> list[Firing]:
        """`first`, and the oldest that are ready to run with it. None is ever waited for."""
        taken, room_bytes = [first], batch.input_bytes - total_bytes(first.inputs)
        left, is_stacked = [], not isinstance(first.shard.program, OffloadedProgram)
        for entry in sorted(self._ready):
            firing = entry[2]
            if (
                len(taken) < batch.most
                and firing.shard.id == first.shard.id
                and total_bytes(firing.inputs) <= room_bytes
                and (not is_stacked or can_stack(first.inputs, firing.inputs))
            ):
                taken.append(firing)
                room_bytes -= total_bytes(firing.inputs)
            else:
                left.append(entry)
        if len(taken) < batch.least:
            return [first]
        self._ready = left  # A sorted list is a heap.
        return taken

    def complete(self, firing: Firing, outputs: Arrays, seconds: float = 0) -> Outcome:
        """An output that is missing is absent."""
        visit = self._visits.get(firing.context)
        if visit is None:
            return Outcome({}, None)
        visit.seconds += seconds
        return self._settle(firing.context, visit, [(firing.shard, outputs)])

    def drop(self, unwanted: Callable[[RequestContext], bool]) -> list[RequestContext]:
        """Forget some requests, with all that they hold."""
        dropped = [context for context in self._visits if unwanted(context)]
        for context in dropped:
            del self._visits[context]
        if dropped:
            self._ready = [entry for entry in self._ready if entry[2].context in self._visits]
            heapq.heapify(self._ready)
        return dropped

    def _begin(self, context: RequestContext, itinerary: ResolvedRoute) -> _Visit:
        shards = itinerary.shards[self._node]
        visit = self._visits[context] = _Visit(next(self._counter), itinerary, {}, len(shards))
        for position, shard in enumerate(shards):
            waiting = _Waiting(shard, position, {})
            for name, wire in shard.inputs.items():
                visit.readers.setdefault(wire, []).append((waiting, name))
            if not shard.inputs:
                heapq.heappush(self._ready, (visit.arrival, position, Firing(context, shard, {})))
        return visit

    def _settle(self, context: RequestContext, visit: _Visit, done: _Done) -> Outcome:
        """Pass on what these shards made, and the absence of what those that they stop won't."""
        deliveries: dict[str, Values] = {}
        while done:
            shard, outputs = done.pop()
            made: Values = {wire: outputs.get(name) for name, wire in shard.outputs.items()}
            visit.size_bytes += total_bytes(made)
            visit.unfinished -= 1
            if visit.itinerary.crops:
                made = with_crops(made, visit.itinerary.crops)
            for wire, value in made.items():
                for node in visit.itinerary.readers.get(wire, ()):
                    deliveries.setdefault(node, {})[wire] = value
            done += self._take_in(context, visit, deliveries.pop(self._node, {}))
        if visit.unfinished:
            return Outcome(deliveries, None)
        del self._visits[context]
        return Outcome(deliveries, visit.size_bytes, visit.seconds)

    def _take_in(self, context: RequestContext, visit: _Visit, values: Values) -> _Done:
        """Returns the shards that an absent input stops, each with its lack of outputs."""
        stopped: _Done = []
        for wire, value in values.items():
            for waiting, name in visit.readers.pop(wire, ()):
                shard, held = waiting.shard, waiting.values
                held[name] = value
                if len(held) < len(shard.inputs):
                    continue
                inputs = {n: array for n in shard.inputs if (array := held[n]) is not None}
                if len(inputs) < len(held):
                    stopped.append((shard, {}))
                else:
                    firing = Firing(context, shard, inputs)
                    heapq.heappush(self._ready, (visit.arrival, waiting.position, firing))
        return stopped
