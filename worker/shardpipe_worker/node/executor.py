"""Runs shards as their inputs come in, and sends their outputs on.

libzmq's own threads move the bytes, so a worker receives the next request and sends the last
while it computes the present one.
"""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from shardpipe.api.control import Failure
from shardpipe.api.plan import BatchPolicy
from shardpipe.arrays import Arrays, Values, total_bytes
from shardpipe.runtime.heap import trim_heap
from shardpipe.units import KIB
from shardpipe_worker.node.crash_handler import CrashHandler
from shardpipe_worker.node.dataflow import Dataflow, Firing, Outcome
from shardpipe_worker.node.downstream import DownstreamPeers
from shardpipe_worker.node.shard_loader import ShardLoader
from shardpipe_worker.routes import GATEWAY
from shardpipe_worker.transport.listener import Listener
from shardpipe_worker.transport.messages import Ack, Rejection, RequestContext, Tensors
from shardpipe_worker.transport.tensors import pack, unpack

_log = logging.getLogger(__name__)
_IDLE_SECONDS = 1.0
_INLINE_BYTES = 512 * KIB
"""Shrinking or restoring more than this would hold up the event loop."""
_ELEMENT_BYTES = 4


class Executor:
    def __init__(
        self,
        node: str,
        shelf: ShardLoader,
        listener: Listener,
        neighbours: DownstreamPeers,
        crashes: CrashHandler,
    ) -> None:
        self._crashes = crashes
        self._shelf = shelf
        self._listener = listener
        self._neighbours = neighbours
        self._dataflow = Dataflow(node)
        self._running: asyncio.Task[None] | None = None
        self._trim: asyncio.TimerHandle | None = None
        self._coder = ThreadPoolExecutor(1, "code")
        self._busy_seconds = 0.0
        self._busy_since: float | None = None

    @property
    def busy_seconds(self) -> float:
        """All the time that there has been a shard to run, up to this moment."""
        since = self._busy_since
        return self._busy_seconds + (0 if since is None else time.monotonic() - since)

    @property
    def queued_requests(self) -> int:
        return len(self._dataflow)

    def receive(self, message: Tensors, frames: Sequence[memoryview]) -> None:
        shrunk = [header for header in message.headers if header.is_masked or header.is_halved]
        if not shrunk or _ELEMENT_BYTES * sum(math.prod(h.shape) for h in shrunk) <= _INLINE_BYTES:
            self._take_in(message.context, partial(unpack, message, frames))
            return
        future = asyncio.get_running_loop().run_in_executor(self._coder, unpack, message, frames)
        future.add_done_callback(lambda done: self._take_in(message.context, done.result))

    def drop(self, unwanted: Callable[[RequestContext], bool]) -> None:
        self._dataflow.drop(unwanted)

    def _take_in(self, context: RequestContext, unpacked: Callable[[], Values]) -> None:
        try:
            values = unpacked()
        except Exception as error:
            self._reject(context, "Between nodes", error)
            return
        if context.deployment in self._shelf.deployments:
            outcome = self._dataflow.receive(context, self._neighbours.resolve(context), values)
            self._acknowledge(context, outcome)
            for node, absent in outcome.deliveries.items():
                self._send(node, *pack(context, absent))
            if self._dataflow.has_firing and (self._running is None or self._running.done()):
                self._running = asyncio.create_task(self._run_all())

    async def _run_all(self) -> None:
        self._busy_since = time.monotonic()
        while first := self._dataflow.next_firing():
            batch = self._shelf.batch(first.context.deployment, first.shard)
            firings = self._dataflow.batch_with(first, batch) if batch else [first]
            results = await self._run_together(firings, batch) if batch and firings[1:] else []
            while firings:
                await self._fire(firings.pop(0), results.pop(0) if results else None)
            if self._dataflow.has_firing:
                await asyncio.sleep(0)  # A brief shard has not let the loop take in what came.
        self._busy_seconds, self._busy_since = self.busy_seconds, None
        if self._trim is None:
            self._trim_when_idle(since_busy_seconds=-1)

    def _trim_when_idle(self, since_busy_seconds: float) -> None:
        """One timer for any number of shards, since setting one costs as much as a message."""
        busy_seconds, loop = self.busy_seconds, asyncio.get_running_loop()
        if busy_seconds == since_busy_seconds:
            self._trim = None
            trim_heap()
        else:
            self._trim = loop.call_later(_IDLE_SECONDS, self._trim_when_idle, busy_seconds)

    async def _run_together(
        self, firings: Sequence[Firing], batch: BatchPolicy
    ) -> list[tuple[Arrays, float]]:
        """Each one's outputs, and what it would have taken alone, as plans count time.

        Empty if the batch fails. Each then runs by itself, so that a bad request harms no other.
        """
        first, requests = firings[0], [firing.inputs for firing in firings]
        started = time.perf_counter()
        try:
            with self._crashes.running([firing.context for firing in firings]):
                results = await self._shelf.run_batch(
                    first.context.deployment, first.shard, requests
                )
        except Exception as error:
            _log.info("A batch of %d failed, so each runs alone: %s", len(firings), error)
            return []
        seconds = (time.perf_counter() - started) / batch.factor(len(firings))
        return [(outputs, seconds) for outputs in results or ()]

    async def _fire(self, firing: Firing, result: tuple[Arrays, float] | None) -> None:
        try:
            if result := result or await self._run_alone(firing):
                await self._pass_on(firing, *result)
        except Exception as error:
            self._reject(firing.context, f"Step {firing.shard.step!r}", error)

    async def _run_alone(self, firing: Firing) -> tuple[Arrays, float] | None:
        started = time.perf_counter()
        with self._crashes.running([firing.context]):
            outputs = await self._shelf.run(firing.context.deployment, firing.shard, firing.inputs)
        return None if outputs is None else (outputs, time.perf_counter() - started)

    async def _pass_on(self, firing: Firing, outputs: Arrays, seconds: float) -> None:
        """The next shard waits for the packing: another node may be idle until this arrives."""
        context = firing.context
        _log.debug(
            "Request %r ran %s in %.1f ms", context.request_id, firing.shard.id, seconds * 1e3
        )
        outcome = self._dataflow.complete(firing, outputs, seconds)
        self._acknowledge(context, outcome)
        for node, values in outcome.deliveries.items():
            self._send(node, *await self._packed(context, node, values))

    def _acknowledge(self, context: RequestContext, outcome: Outcome) -> None:
        if outcome.finished_bytes is not None:
            receipt = Ack(context.attempt, outcome.finished_bytes, outcome.seconds)
            self._listener.send(context.gateway.encode(), receipt)

    async def _packed(
        self, context: RequestContext, node: str, values: Values
    ) -> tuple[Tensors, list[memoryview]]:
        if node == GATEWAY or context.deployment not in self._shelf.deployments:
            return pack(context, values)
        least_zeros, fp16 = self._neighbours.shrinking(context, node)
        packing = partial(pack, context, values, least_zeros=least_zeros, fp16=fp16)
        if (fp16 or least_zeros is not None) and total_bytes(values) > _INLINE_BYTES:
            return await asyncio.get_running_loop().run_in_executor(self._coder, packing)
        return packing()

    def _send(self, node: str, message: Tensors, frames: Sequence[memoryview]) -> None:
        if node == GATEWAY:
            self._listener.send(message.context.gateway.encode(), message, frames)
        elif message.context.deployment in self._shelf.deployments:
            self._neighbours.send(node, message, frames)

    def _reject(self, context: RequestContext, place: str, error: Exception) -> None:
        """The failure is this request's alone."""
        failure = Failure.of(error)
        failure = Failure(failure.kind, f"{place}: {failure.message}")
        level, trace = (logging.INFO, None) if failure.kind == "input" else (logging.ERROR, error)
        _log.log(
            level, "Request %r failed: %s", context.request_id, failure.message, exc_info=trace
        )
        self._listener.send(context.gateway.encode(), Rejection(context.attempt, failure))
        self._dataflow.drop(lambda other: other == context)
