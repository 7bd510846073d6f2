"""The worker's entry point for messages: it wires the components together and dispatches."""

import asyncio
import logging
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

from shardpipe.api.control import OnProgress
from shardpipe_worker.losses import Losses
from shardpipe_worker.node.capture.service import CaptureService
from shardpipe_worker.node.crash_handler import CrashHandler
from shardpipe_worker.node.downstream import DownstreamPeers
from shardpipe_worker.node.leases import Leases
from shardpipe_worker.node.memory_ledger import MemoryLedger
from shardpipe_worker.node.profiler import Profiler
from shardpipe_worker.node.settings import WorkerSettings
from shardpipe_worker.node.shard_loader import LoaderIO, ShardLoader
from shardpipe_worker.node.shard_runner import ShardRunner
from shardpipe_worker.transport import messages as m
from shardpipe_worker.transport.camera_messages import ToCamera
from shardpipe_worker.transport.listener import Listener, RpcServer
from shardpipe_worker.transport.peer import Dialer

if TYPE_CHECKING:
    from shardpipe_worker.node.executor import Executor

_log = logging.getLogger(__name__)
_CLEANUP_SECONDS = 2.0


class Worker:
    def __init__(self, settings: WorkerSettings, listener: Listener, dialer: Dialer) -> None:
        self._node = settings.node
        self._listener = listener
        self._rpc_server = RpcServer(listener, self._handle_rpc)
        self._leases = Leases()
        self._capture = CaptureService(
            lambda gateway, message: listener.send(gateway.encode(), message)
        )
        ledger = MemoryLedger(settings.node, settings.memory_bytes)
        self._io = LoaderIO(settings, self._capture.reserved_bytes)
        self._runner = ShardRunner(ledger.deployments)
        self._loader = ShardLoader(ledger, self._runner, self._leases, self._io)
        self._downstream = DownstreamPeers(settings.node, dialer, self._request_sync)
        self._profiler = Profiler(settings, self._loader, dialer)
        self._executor: Executor | None = None  # Created when the first tensors arrive.

    def on_message(self, sender: bytes, message: m.ToWorker, frames: Sequence[memoryview]) -> None:
        if isinstance(message, m.RpcRequest):
            self._rpc_server.accept(sender, message)
        elif isinstance(message, ToCamera):
            self._capture.on_message(sender.decode(), message)
        elif self._is_wanted(message.context):
            self._executor = self._executor or self._create_executor()
            self._executor.receive(message, frames)

    async def clean_up_forever(self) -> None:
        """Periodically unload the deployments that no gateway leases any more."""
        while True:
            await asyncio.sleep(_CLEANUP_SECONDS)
            await self._loader.unload_unleased()
            self._drop_unwanted()

    def _create_executor(self) -> "Executor":
        # Imported late: numpy takes a sixth of a small budget, which the survey's jobs need first.
        from shardpipe_worker.node.executor import Executor

        crash_handler = CrashHandler()
        crash_handler.install(self._report_crash)
        return Executor(self._node, self._runner, self._listener, self._downstream, crash_handler)

    async def _handle_rpc(self, sender: bytes, body: m.RpcBody, on_progress: OnProgress) -> object:
        match body:
            case m.Sync():
                return self._sync(sender.decode(), body)
            case m.Load():
                return await self._load(sender.decode(), body)
            case m.Preload(generation, shards):
                await self._loader.preload(generation, shards)
            case m.Describe():
                return await self._profiler.describe()
            case m.Fetch():
                return await self._profiler.fetch(body, on_progress)
            case m.Profile():
                return await self._profiler.profile(body, on_progress)
            case m.MeasureLink(address):
                return await self._profiler.measure_link_to(address)
        return None  # Also the reply to a BandwidthProbe, which only has to arrive.

    def _sync(self, gateway: str, sync: m.Sync) -> m.SyncReply:
        now = time.monotonic()
        self._leases.renew(gateway, sync, now)
        self._drop_unwanted()
        losses = Losses(failed_links=self._downstream.failed_links(sync.active))
        executor = self._executor
        busy, queued = (executor.busy_seconds, len(executor.dataflow)) if executor else (0, 0)
        return m.SyncReply(
            intact=self._downstream.intact_deployments(),
            credit_share=self._leases.credit_share(gateway, now),
            losses=losses.merged(self._leases.losses_of_others(gateway, sync.generation, now)),
            stats=m.WorkerStats(busy, queued, self._io.resident_bytes()),
        )

    async def _load(self, gateway: str, request: m.Load) -> bool:
        if not await self._loader.load(gateway, request):
            return False
        # Nothing is awaited from here on, so no other load or unload can come in between.
        self._downstream.connect(request.deployment)
        self._drop_unwanted()
        self._request_sync()  # The load may have evicted another gateway's deployment.
        return True

    def _request_sync(self) -> None:
        for gateway in self._leases.gateways():
            self._listener.send(gateway.encode(), m.SyncNow())

    def _report_crash(self, contexts: Sequence[m.RequestContext], signal: str) -> None:
        requests = ", ".join(repr(context.request_id) for context in contexts)
        _log.error("Crashed with %s on request %s. Starting over", signal, requests)
        for gateway in self._leases.gateways():
            attempts = tuple(context.attempt for context in contexts if context.gateway == gateway)
            self._listener.send(gateway.encode(), m.Crash(attempts, len(contexts) > 1, signal))

    def _is_wanted(self, context: m.RequestContext) -> bool:
        return context.deployment in self._loader.deployments and self._leases.wants(context)

    def _drop_unwanted(self) -> None:
        if self._executor:
            self._executor.dataflow.drop(lambda context: not self._is_wanted(context))
        self._downstream.keep_only(self._loader.deployments)
