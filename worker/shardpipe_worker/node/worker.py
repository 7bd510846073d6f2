"""Answers what gateways and other workers send."""

import asyncio
import logging
import time
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import msgspec
import psutil

from shardpipe.api.control import Failure, Progress
from shardpipe.errors import ShardpipeError
from shardpipe_worker.losses import Losses
from shardpipe_worker.node.capture.cameras import Cameras
from shardpipe_worker.node.crash_handler import CrashHandler
from shardpipe_worker.node.downstream import DownstreamPeers
from shardpipe_worker.node.leases import Leases
from shardpipe_worker.node.profiler import Profiler
from shardpipe_worker.node.settings import WorkerSettings
from shardpipe_worker.node.shard_loader import ShardLoader
from shardpipe_worker.transport import messages as m
from shardpipe_worker.transport.camera_messages import ToCamera
from shardpipe_worker.transport.listener import Listener
from shardpipe_worker.transport.peer import Dialer

if TYPE_CHECKING:
    from shardpipe_worker.node.executor import Executor

_log = logging.getLogger(__name__)
_TIDY_SECONDS = 2.0


class Worker:
    def __init__(self, settings: WorkerSettings, listener: Listener, dialer: Dialer) -> None:
        self._settings = settings
        self._listener = listener
        self._leases = Leases()
        self._cameras = Cameras(lambda gateway, message: listener.send(gateway.encode(), message))
        self._shelf = ShardLoader(settings, self._cameras.taken_bytes)
        self._neighbours = DownstreamPeers(settings.node, dialer, self._alarm)
        self._surveyor = Profiler(settings, self._shelf, dialer)
        self._has_worked = False
        self._process = psutil.Process()
        self._loading = asyncio.Lock()
        self._tasks: set[asyncio.Task[None]] = set()

    @cached_property
    def _executor(self) -> "Executor":
        # Importing numpy now would take a sixth of a small budget from the profiler.
        from shardpipe_worker.node.executor import Executor

        self._has_worked = True
        crashes = CrashHandler()
        crashes.install(self._report_crash)
        return Executor(self._settings.node, self._shelf, self._listener, self._neighbours, crashes)

    def on_message(self, sender: bytes, message: m.ToWorker, frames: Sequence[memoryview]) -> None:
        if isinstance(message, m.RpcRequest):
            # Tasks start in the order made, so calls take effect in the order sent.
            task = asyncio.create_task(self._reply(sender, message))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
        elif isinstance(message, ToCamera):
            self._cameras.on_message(sender.decode(), message)
        elif self._is_wanted(message.context):
            self._executor.receive(message, frames)

    async def tidy(self) -> None:
        """Unload what no gateway wants any more."""
        while True:
            await asyncio.sleep(_TIDY_SECONDS)
            async with self._loading:
                await self._shelf.keep_only(self._leases.deployments)
                self._drop_unwanted()

    def _alarm(self) -> None:
        for gateway in self._leases.gateways():
            self._listener.send(gateway.encode(), m.SyncNow())

    def _report_crash(self, tickets: Sequence[m.RequestContext], signal: str) -> None:
        requests = ", ".join(repr(context.request_id) for context in tickets)
        _log.error("Crashed with %s on request %s. Starting over", signal, requests)
        for gateway in self._leases.gateways():
            attempts = tuple(context.attempt for context in tickets if context.gateway == gateway)
            self._listener.send(gateway.encode(), m.Crash(attempts, len(tickets) > 1, signal))

    def _is_wanted(self, context: m.RequestContext) -> bool:
        return context.deployment in self._shelf.deployments and self._leases.wants(context)

    def _drop_unwanted(self) -> None:
        if self._has_worked:
            self._executor.drop(lambda context: not self._is_wanted(context))
        self._neighbours.keep_only(self._shelf.deployments)

    async def _reply(self, sender: bytes, call: m.RpcRequest) -> None:
        def report(progress: Progress) -> None:
            self._listener.send(sender, m.RpcProgress(call.id, progress))

        value: object = None
        failure = None
        try:
            match call.question:
                case m.Sync() as sync:
                    value = self._sync(sender.decode(), sync)
                case m.Load() as load:
                    value = await self._load(sender.decode(), load)
                case m.Preload(generation, shards):
                    await self._shelf.stand_by(generation, shards)
                case m.Describe():
                    value = await self._surveyor.describe()
                case m.Fetch() as fetch:
                    value = await self._surveyor.fetch(fetch, report)
                case m.Profile() as profile:
                    value = await self._surveyor.profile(profile, report)
                case m.MeasureLink(address):
                    value = await self._surveyor.link_to(address)
        except Exception as error:
            if not isinstance(error, ShardpipeError):
                _log.exception("%s failed", type(call.question).__name__)
            failure = Failure.of(error)
        self._listener.send(sender, m.RpcReply(call.id, msgspec.Raw(m.encode(value)), failure))

    def _sync(self, gateway: str, sync: m.Sync) -> m.SyncReply:
        now = time.monotonic()
        self._leases.renew(gateway, sync, now)
        self._drop_unwanted()
        cuts = Losses(cuts=self._neighbours.cuts(sync.active))
        return m.SyncReply(
            intact=frozenset(self._neighbours.intact()),
            credit_share=self._leases.credit_share(gateway, now),
            losses=cuts.merged(self._leases.losses_of_others(gateway, sync.generation, now)),
            stats=self._vitals(),
        )

    def _vitals(self) -> m.WorkerStats:
        resident_bytes = self._process.memory_info().rss
        if not self._has_worked:
            return m.WorkerStats(0, 0, resident_bytes)
        return m.WorkerStats(
            self._executor.busy_seconds, self._executor.queued_requests, resident_bytes
        )

    async def _load(self, gateway: str, load: m.Load) -> bool:
        deployment = load.deployment
        self._leases.add(gateway, load, time.monotonic())
        async with self._loading:
            wanted = self._leases.deployments()
            if deployment.id not in wanted:
                return False
            protected = self._leases.outranking(gateway, deployment.generation, time.monotonic())
            if not await self._shelf.load(deployment, load.likely_next, protected):
                return False
            self._neighbours.connect(deployment)
            self._drop_unwanted()
            self._alarm()  # It may have pushed out another gateway's.
            return True
