"""Dataflow scheduling: a shard is ready once all its inputs for a request have arrived. No I/O."""

import heapq
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from shardpipe.api.plan import BatchPolicy, Shard
from shardpipe.arrays import Arrays, Values, total_bytes, with_regions
from shardpipe.runtime.programs.registry import runtime_for
from shardpipe_worker.routes import ResolvedRoute
from shardpipe_worker.transport.messages import Ack, RequestContext


class ShardTask(NamedTuple):
    """One run of a shard for one request. `inputs` is keyed by the program's own names."""

    context: RequestContext
    shard: Shard
    inputs: Arrays


class Outgoing(NamedTuple):
    """What to send after an event: tensors by node, and an `Ack` if the request is done here."""

    deliveries: dict[str, Values]
    ack: Ack | None = None


class _PendingShard(NamedTuple):
    """A shard that waits for inputs, with its position in the node's order of shards."""

    shard: Shard
    position: int
    received: Values


@dataclass(slots=True)
class _RequestState:
    context: RequestContext
    arrival: int  # A serial number: lower for a request that reached this node earlier.
    route: ResolvedRoute
    readers: dict[str, list[tuple[_PendingShard, str]]]
    """For each tensor id yet to arrive: the shards that read it, each with its own name for it."""
    unfinished_shards: int
    size_bytes: int = 0  # The tensors received and produced here so far, for the `Ack`.
    seconds: float = 0  # The time that its shards have run here so far, for the `Ack`.


_Finished = list[tuple[Shard, Arrays]]  # Shards with their outputs. A skipped shard has none.


class Dataflow:
    def __init__(self, node: str) -> None:
        self._node = node
        self._requests: dict[RequestContext, _RequestState] = {}
        self._ready: list[tuple[int, int, ShardTask]] = []  # A heap, by arrival and position.
        self._arrivals = itertools.count()

    def __len__(self) -> int:
        return len(self._requests)

    @property
    def has_task(self) -> bool:
        return bool(self._ready)

    def receive(self, context: RequestContext, route: ResolvedRoute, values: Values) -> Outgoing:
        """Accept tensors. Any deliveries are the absent outputs of shards that are now skipped."""
        state = self._requests.get(context) or self._add_request(context, route)
        state.size_bytes += total_bytes(values)
        return self._propagate(state, self._supply_inputs(state, values))

    def next_task(self) -> ShardTask | None:
        """Pop the oldest request's task, so that a node finishes work before it starts more."""
        return heapq.heappop(self._ready)[2] if self._ready else None

    def batch_with(self, first: ShardTask, policy: BatchPolicy) -> list[ShardTask]:
        """Form a batch of `first` and the oldest ready tasks that fit. It never waits for more."""
        batch, free_bytes = [first], policy.input_bytes - total_bytes(first.inputs)
        remaining, runtime = [], runtime_for(first.shard.program)
        for entry in sorted(self._ready):
            task = entry[2]
            if (
                len(batch) < policy.max_size
                and task.shard.id == first.shard.id
                and total_bytes(task.inputs) <= free_bytes
                and runtime.can_batch(first.inputs, task.inputs)
            ):
                batch.append(task)
                free_bytes -= total_bytes(task.inputs)
            else:
                remaining.append(entry)
        if len(batch) < policy.min_size:
            return [first]
        self._ready = remaining  # A sorted list is a heap.
        return batch

    def complete(self, task: ShardTask, outputs: Arrays, seconds: float = 0) -> Outgoing:
        """Record a task's result. Any output that `outputs` lacks is an absent tensor."""
        state = self._requests.get(task.context)
        if state is None:  # The request was dropped while the task ran.
            return Outgoing({})
        state.seconds += seconds
        return self._propagate(state, [(task.shard, outputs)])

    def drop(self, is_unwanted: Callable[[RequestContext], bool]) -> None:
        """Forget the matching requests, and free their tensors."""
        if dropped := list(filter(is_unwanted, self._requests)):
            for context in dropped:
                del self._requests[context]
            self._ready = [entry for entry in self._ready if entry[2].context in self._requests]
            heapq.heapify(self._ready)

    def _add_request(self, context: RequestContext, route: ResolvedRoute) -> _RequestState:
        shards, arrival = route.shards[self._node], next(self._arrivals)
        state = self._requests[context] = _RequestState(context, arrival, route, {}, len(shards))
        for position, shard in enumerate(shards):
            pending = _PendingShard(shard, position, {})
            for name, tensor_id in shard.inputs.items():
                state.readers.setdefault(tensor_id, []).append((pending, name))
            if not shard.inputs:
                heapq.heappush(self._ready, (arrival, position, ShardTask(context, shard, {})))
        return state

    def _propagate(self, state: _RequestState, done: _Finished) -> Outgoing:
        """Route the outputs of finished shards, and of local shards that are then skipped."""
        deliveries: dict[str, Values] = {}
        while done:
            shard, outputs = done.pop()
            values = {tensor_id: outputs.get(name) for name, tensor_id in shard.outputs.items()}
            state.size_bytes += total_bytes(values)
            state.unfinished_shards -= 1
            if state.route.regions:
                values = with_regions(values, state.route.regions)
            for tensor_id, value in values.items():
                for node in state.route.readers.get(tensor_id, ()):
                    deliveries.setdefault(node, {})[tensor_id] = value
            done += self._supply_inputs(state, deliveries.pop(self._node, {}))
        if state.unfinished_shards:
            return Outgoing(deliveries)
        del self._requests[state.context]
        return Outgoing(deliveries, Ack(state.context.attempt, state.size_bytes, state.seconds))

    def _supply_inputs(self, state: _RequestState, values: Values) -> _Finished:
        """Give tensors to their readers. Returns the shards skipped for an absent input."""
        skipped: _Finished = []
        for tensor_id, value in values.items():
            for (shard, position, received), name in state.readers.pop(tensor_id, ()):
                received[name] = value
                if len(received) < len(shard.inputs):
                    continue
                inputs = {n: array for n in shard.inputs if (array := received[n]) is not None}
                if len(inputs) < len(received):
                    skipped.append((shard, {}))
                else:
                    task = ShardTask(state.context, shard, inputs)
                    heapq.heappush(self._ready, (state.arrival, position, task))
        return skipped
