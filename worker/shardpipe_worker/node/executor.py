"""The worker's data path: decodes tensors, runs the shards that are ready, and sends the outputs.

libzmq's own threads move the bytes, so a worker receives the next request and sends the previous
one while it computes the current one.
"""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

from shardpipe.api.control import Failure
from shardpipe.api.plan import BatchPolicy
from shardpipe.arrays import Arrays, Values, total_bytes
from shardpipe.runtime.heap import trim_heap
from shardpipe.runtime.programs.registry import runtime_for
from shardpipe.units import KIB
from shardpipe_worker.node.crash_handler import CrashHandler
from shardpipe_worker.node.dataflow import Dataflow, ShardTask
from shardpipe_worker.node.downstream import DownstreamPeers
from shardpipe_worker.node.shard_runner import ShardRunner
from shardpipe_worker.routes import GATEWAY
from shardpipe_worker.transport.listener import Listener
from shardpipe_worker.transport.messages import Rejection, RequestContext, Tensors
from shardpipe_worker.transport.tensors import decode_tensors, encode_tensors

_log = logging.getLogger(__name__)
_IDLE_SECONDS = 1.0  # After this long without a run, free heap memory goes back to the system.
_MAX_INLINE_BYTES = 512 * KIB  # Compressing or decompressing more would stall the event loop.
_FP32_BYTES = 4

_TimedOutputs = tuple[Arrays, float]  # A task's outputs, and the seconds that it ran.


@dataclass
class Executor:
    node: str
    runner: ShardRunner
    listener: Listener
    downstream: DownstreamPeers
    crash_handler: CrashHandler

    def __post_init__(self) -> None:
        self.dataflow = Dataflow(self.node)
        self._run_loop: asyncio.Task[None] | None = None
        self._trim_timer: asyncio.TimerHandle | None = None
        self._codec_thread = ThreadPoolExecutor(1, "codec")
        self._busy_seconds = 0.0
        self._busy_since: float | None = None

    @property
    def busy_seconds(self) -> float:
        """The total time for which there has been a shard to run, up to this moment."""
        since = self._busy_since
        return self._busy_seconds + (0 if since is None else time.monotonic() - since)

    def receive(self, message: Tensors, frames: Sequence[memoryview]) -> None:
        decode = partial(decode_tensors, message, frames)
        compressed = (h for h in message.headers if h.is_masked or h.is_downcast)
        if _FP32_BYTES * sum(math.prod(h.shape) for h in compressed) <= _MAX_INLINE_BYTES:
            self._accept(message.context, decode)
        else:
            future = asyncio.get_running_loop().run_in_executor(self._codec_thread, decode)
            future.add_done_callback(lambda done: self._accept(message.context, done.result))

    def _accept(self, context: RequestContext, decode: Callable[[], Values]) -> None:
        try:
            values = decode()
        except Exception as error:
            self._reject(context, "Between nodes", error)
            return
        if context.deployment in self.runner.deployments:
            outgoing = self.dataflow.receive(context, self.downstream.resolve(context), values)
            if outgoing.ack:
                self.listener.send(context.gateway.encode(), outgoing.ack)
            for node, absent in outgoing.deliveries.items():
                self._send(node, *encode_tensors(context, absent))
            if self.dataflow.has_task and (self._run_loop is None or self._run_loop.done()):
                self._run_loop = asyncio.create_task(self._run_ready_tasks())

    async def _run_ready_tasks(self) -> None:
        self._busy_since = time.monotonic()
        while first := self.dataflow.next_task():
            policy = self._batch_policy(first)
            tasks = self.dataflow.batch_with(first, policy) if policy else [first]
            results = await self._run_batch(tasks, policy) if policy and len(tasks) > 1 else []
            while tasks:  # Popping frees each request's tensors as soon as they are sent.
                await self._finish(tasks.pop(0), results.pop(0) if results else None)
            if self.dataflow.has_task:
                await asyncio.sleep(0)  # Receive messages: a short run blocks the event loop.
        self._busy_seconds, self._busy_since = self.busy_seconds, None
        if self._trim_timer is None:
            self._trim_when_idle(last_busy_seconds=-1)  # Never equal, so this starts the timer.

    def _trim_when_idle(self, last_busy_seconds: float) -> None:
        """Trim the heap if no shard has run since the last poll, or else poll again later."""
        # Resetting a timer after each run instead would cost as much as a message.
        busy_seconds, loop = self.busy_seconds, asyncio.get_running_loop()
        if busy_seconds == last_busy_seconds:
            self._trim_timer = None
            trim_heap()
        else:
            self._trim_timer = loop.call_later(_IDLE_SECONDS, self._trim_when_idle, busy_seconds)

    def _batch_policy(self, task: ShardTask) -> BatchPolicy | None:
        deployment = self.runner.deployments.get(task.context.deployment)
        policy = deployment.plan.node(self.node).batch if deployment else None
        planned = policy if policy and policy.shard == task.shard.id else None
        return runtime_for(task.shard.program).batch_policy(task.shard, planned)

    async def _run_batch(self, tasks: list[ShardTask], policy: BatchPolicy) -> list[_TimedOutputs]:
        """Return each task's outputs, and the time that it would take alone, as plans count time.

        Returns [] if the batch fails. Each task then runs alone, so a bad request harms no other.
        """
        (context, shard, _), requests = tasks[0], [task.inputs for task in tasks]
        started = time.perf_counter()
        try:
            with self.crash_handler.running([task.context for task in tasks]):
                results = await self.runner.run_batch(context.deployment, shard, requests)
        except Exception as error:
            _log.info("A batch of %d failed, so each runs alone: %s", len(tasks), error)
            return []
        seconds = (time.perf_counter() - started) / policy.factor(len(tasks))
        return [(outputs, seconds) for outputs in results]

    async def _finish(self, task: ShardTask, result: _TimedOutputs | None) -> None:
        """Run a task, unless a batch has given its result, and send its outputs."""
        try:
            if result := result or await self._run_alone(task):
                await self._send_outputs(task, *result)
        except Exception as error:
            self._reject(task.context, f"Step {task.shard.step!r}", error)

    async def _run_alone(self, task: ShardTask) -> _TimedOutputs | None:
        started = time.perf_counter()
        with self.crash_handler.running([task.context]):
            outputs = await self.runner.run(task.context.deployment, task.shard, task.inputs)
        return None if outputs is None else (outputs, time.perf_counter() - started)

    async def _send_outputs(self, task: ShardTask, outputs: Arrays, seconds: float) -> None:
        """Send outputs before the next shard runs: another node may be idle until they arrive."""
        context = task.context
        _log.debug("Request %r ran %s in %.1f ms", context.request_id, task.shard.id, seconds * 1e3)
        outgoing = self.dataflow.complete(task, outputs, seconds)
        if outgoing.ack:
            self.listener.send(context.gateway.encode(), outgoing.ack)
        for node, values in outgoing.deliveries.items():
            self._send(node, *await self._encode(context, node, values))

    async def _encode(
        self, context: RequestContext, node: str, values: Values
    ) -> tuple[Tensors, list[memoryview]]:
        if node == GATEWAY or context.deployment not in self.runner.deployments:
            return encode_tensors(context, values)
        min_zero_share, fp16 = self.downstream.compression(context, node)
        encode = partial(encode_tensors, context, values, min_zero_share=min_zero_share, fp16=fp16)
        if (fp16 or min_zero_share is not None) and total_bytes(values) > _MAX_INLINE_BYTES:
            return await asyncio.get_running_loop().run_in_executor(self._codec_thread, encode)
        return encode()

    def _send(self, node: str, message: Tensors, frames: Sequence[memoryview]) -> None:
        if node == GATEWAY:
            self.listener.send(message.context.gateway.encode(), message, frames)
        elif message.context.deployment in self.runner.deployments:
            self.downstream.send(node, message, frames)

    def _reject(self, context: RequestContext, location: str, error: Exception) -> None:
        """Fail one request, and leave the others running."""
        cause = Failure.of(error)
        message = f"{location}: {cause.message}"
        level, trace = (logging.INFO, None) if cause.kind == "input" else (logging.ERROR, error)
        _log.log(level, "Request %r failed: %s", context.request_id, message, exc_info=trace)
        rejection = Rejection(context.attempt, Failure(cause.kind, message))
        self.listener.send(context.gateway.encode(), rejection)
        self.dataflow.drop(lambda other: other == context)
