"""Runs shards as their inputs come in, and sends their outputs on.

Shards run on a thread of their own, and libzmq's threads move the bytes, so a worker receives
the next request and sends the last while it computes the present one.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence

from shardpipe.api.control import Failure
from shardpipe.errors import InputError
from shardpipe.runtime.heap import trim_heap
from shardpipe_worker.node.dataflow import Dataflow, Firing
from shardpipe_worker.node.neighbours import Neighbours
from shardpipe_worker.node.shelf import Shelf
from shardpipe_worker.routes import GATEWAY
from shardpipe_worker.transport.listener import Listener
from shardpipe_worker.transport.messages import Receipt, Rejection, Tensors, Ticket
from shardpipe_worker.transport.tensors import pack, unpack

_log = logging.getLogger(__name__)
_IDLE_SECONDS = 1.0


class Executor:
    def __init__(self, node: str, shelf: Shelf, listener: Listener, neighbours: Neighbours) -> None:
        self._shelf = shelf
        self._listener = listener
        self._neighbours = neighbours
        self._dataflow = Dataflow(node)
        self._running: asyncio.Task[None] | None = None
        self._trim: asyncio.TimerHandle | None = None

    def receive(self, message: Tensors, frames: Sequence[memoryview]) -> None:
        ticket = message.ticket
        itinerary = self._neighbours.itinerary(ticket)
        self._dataflow.receive(ticket, itinerary, unpack(message, frames))
        if self._running is None or self._running.done():
            self._running = asyncio.create_task(self._run_all())

    def drop(self, unwanted: Callable[[Ticket], bool]) -> None:
        self._dataflow.drop(unwanted)

    async def _run_all(self) -> None:
        if self._trim:
            self._trim.cancel()
        while firing := self._dataflow.next_firing():
            try:
                await self._fire(firing)
            except Exception as error:
                self._reject(firing, error)
        self._trim = asyncio.get_running_loop().call_later(_IDLE_SECONDS, trim_heap)

    async def _fire(self, firing: Firing) -> None:
        ticket = firing.ticket
        started = time.perf_counter()
        outputs = await self._shelf.run(ticket.deployment, firing.shard, firing.inputs)
        if outputs is None:
            return
        outcome = self._dataflow.complete(firing, outputs, time.perf_counter() - started)
        gateway = ticket.gateway.encode()
        if outcome.finished_bytes is not None:
            receipt = Receipt(ticket.attempt, outcome.finished_bytes, outcome.seconds)
            self._listener.send(gateway, receipt)
        for node, arrays in outcome.deliveries.items():
            if node == GATEWAY:
                self._listener.send(gateway, *pack(ticket, arrays))
            else:
                self._neighbours.send(node, *pack(ticket, arrays))

    def _reject(self, firing: Firing, error: Exception) -> None:
        """The failure is this request's alone."""
        if not isinstance(error, InputError):
            _log.error("Shard %s failed", firing.shard.id, exc_info=error)
        failure = Failure.of(error)
        failure = Failure(failure.kind, f"Step {firing.shard.step!r}: {failure.message}")
        self._listener.send(
            firing.ticket.gateway.encode(), Rejection(firing.ticket.attempt, failure)
        )
        self._dataflow.drop(lambda ticket: ticket == firing.ticket)
