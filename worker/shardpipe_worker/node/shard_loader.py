"""The shards that a worker has loaded, kept within its memory budget."""

import asyncio
import logging
import math
import time
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, nullcontext
from typing import TYPE_CHECKING

import psutil

from shardpipe.api.plan import BatchPolicy, OffloadedProgram, Program, Shard, model_parts
from shardpipe.runtime.heap import reuse_message_blocks, trim_heap
from shardpipe.units import MIB, format_bytes
from shardpipe_worker.node.jobs.messages import BuildParts
from shardpipe_worker.node.jobs.runner import run_job
from shardpipe_worker.node.settings import WorkerSettings
from shardpipe_worker.routes import shards_on
from shardpipe_worker.transport.messages import Deployment

if TYPE_CHECKING:
    from shardpipe.arrays import Arrays

_log = logging.getLogger(__name__)

_BUILD_BYTES = 64 * MIB
"""The process that writes shards' files."""

_IDLE_BYTES = 80 * MIB
"""A worker with the runtime and no shard."""

_BRIEF_SECONDS = 0.25
"""A shard that last ran this briefly runs on the event loop. Handing a split's many small shards
to a thread and back would take a tenth of a worker's time."""


class ShardLoader:
    """numpy and the runtime are imported at the first load. Until then jobs have their room."""

    def __init__(
        self, settings: WorkerSettings, capture_bytes: Callable[[], int] = lambda: 0
    ) -> None:
        self.deployments: dict[str, Deployment] = {}
        self._settings = settings
        self._capture_bytes = capture_bytes
        self._programs: dict[str, Callable[[Arrays], Arrays]] = {}
        self._spares: dict[str, Shard] = {}
        """Stay loaded without a deployment, until their room is needed or a rollout is newer."""
        self._generation = 0
        self._seconds: dict[str, float] = {}
        self._changing = asyncio.Lock()
        self._running = asyncio.Lock()
        self._lending = asyncio.Lock()
        self._lent_bytes = 0
        self._repaid = asyncio.Event()
        self._runner = ThreadPoolExecutor(1, "run")

    async def run(self, deployment: str, shard: Shard, inputs: "Arrays") -> "Arrays | None":
        """None if the deployment has had to go."""
        async with self._running:
            if deployment not in self.deployments:
                return None
            program, started = self._programs[shard.id], time.perf_counter()
            # One that reloads may wait for the disk, and others should gather meanwhile.
            if self._seconds.get(shard.id, math.inf) < _BRIEF_SECONDS and not shard.reloaded_bytes:
                outputs = program(inputs)
            else:
                loop = asyncio.get_running_loop()
                outputs = await loop.run_in_executor(self._runner, program, inputs)
            self._seconds[shard.id] = time.perf_counter() - started
            return outputs

    def batch(self, deployment: str, shard: Shard) -> BatchPolicy | None:
        """How requests for this shard may be run together."""
        if isinstance(turns := shard.program, OffloadedProgram):
            return BatchPolicy(shard.id, 2, turns.most_requests, turns.input_bytes, 0, 0, 1)
        found = self.deployments.get(deployment)
        batch = found.plan.node(self._settings.node).batch if found else None
        return batch if batch and batch.shard == shard.id else None

    async def run_batch(
        self, deployment: str, shard: Shard, requests: "Sequence[Arrays]"
    ) -> "list[Arrays] | None":
        """As `run`, for a shard that has a `batch`."""
        from shardpipe.runtime.offload import OffloadRunner
        from shardpipe.runtime.session import Session

        async with self._running:
            if deployment not in self.deployments:
                return None
            session = self._programs[shard.id]
            assert isinstance(session, Session | OffloadRunner)
            loop = asyncio.get_running_loop()
            return await loop.run_in_executor(self._runner, session.run_batch, requests)

    async def load(
        self, deployment: Deployment, likely_next: Iterable[Program], protected: set[str]
    ) -> bool:
        """Push other deployments out if need be. False if that would hit a protected one."""
        async with self._changing:
            needed_bytes = self._peak_bytes([deployment]) + _BUILD_BYTES
            if self._lent_bytes and self._lent_bytes + needed_bytes > self._settings.memory_bytes:
                await self._repaid.wait()
            shards = shards_on(deployment.plan, self._settings.node)
            leaving = self._displaced_by(deployment)
            if leaving & protected:
                return False
            staying = [other for name, other in self.deployments.items() if name not in leaving]
            self._trim_spares([deployment, *staying])
            await self._unload(leaving, sparing=shards)
            try:
                await self._build([shard.program for shard in shards.values()], likely_next)
                await self._open(shards)
                self.deployments[deployment.id] = deployment
            finally:
                await self._unload(())
            return True

    async def stand_by(self, generation: int, shards: Iterable[Shard]) -> None:
        """One at a time, so that a deployment need not wait for all."""
        for shard in shards:
            async with self._changing:
                if generation < self._generation:
                    return
                self._enter(generation)
                await self._unload(())
                if shard.id in self._programs or self._has_spare_room(shard):
                    await self._build([shard.program], ())
                    await self._open({shard.id: shard})
                    self._spares[shard.id] = shard

    async def keep_only(self, wanted: Callable[[], set[str]]) -> None:
        async with self._changing:
            await self._unload(self.deployments.keys() - wanted())

    @asynccontextmanager
    async def room(self, size_bytes: int, *, greedy: bool = False) -> AsyncIterator[int]:
        """Lend a job this much, as far as there is. Yields what is free: a greedy job takes it."""
        async with self._lending:
            async with self._changing:
                if not self._has_room(size_bytes):
                    self._spares.clear()
                    await self._unload(())
                if not self._has_room(size_bytes):
                    async with self._paused(size_bytes):
                        yield self._free_bytes()
                    return
                free_bytes = self._free_bytes()
                self._lent_bytes = free_bytes if greedy else size_bytes
                self._repaid.clear()
            # Without the lock, so that a failover need not wait for the end of a download.
            try:
                yield free_bytes
            finally:
                self._lent_bytes = 0
                self._repaid.set()

    def _enter(self, generation: int) -> None:
        if generation > self._generation:
            self._generation = generation
            self._spares.clear()

    def _has_spare_room(self, shard: Shard) -> bool:
        return self._free_bytes() >= shard.memory_bytes + _BUILD_BYTES

    def _trim_spares(self, deployments: list[Deployment]) -> None:
        self._enter(deployments[0].generation)
        limit_bytes = self._settings.memory_bytes - self._lent_bytes - _BUILD_BYTES
        while self._spares and self._with_spares_bytes(deployments) > limit_bytes:
            self._spares.popitem()

    def _with_spares_bytes(self, deployments: list[Deployment]) -> int:
        used = self._shards(deployments)
        spare_bytes = sum(s.memory_bytes for s in self._spares.values() if s.id not in used)
        return (self._peak_bytes(deployments) or _IDLE_BYTES + self._capture_bytes()) + spare_bytes

    def _has_room(self, size_bytes: int) -> bool:
        return not self._programs or self._free_bytes() >= size_bytes

    @asynccontextmanager
    async def _paused(self, size_bytes: int) -> AsyncIterator[None]:
        """Unload everything for a while. Requests wait."""
        _log.info("Pausing, to free %s for a job", format_bytes(size_bytes))
        async with self._running:
            self._programs.clear()
            self._spares.clear()
            trim_heap()
            try:
                yield
            finally:
                try:
                    await self._open(self._shards(self.deployments.values()))
                except Exception:
                    _log.exception("Can't resume. The gateways will ask for the shards again")
                    self.deployments.clear()
                    self._programs.clear()

    def _free_bytes(self) -> int:
        taken_bytes: int = psutil.Process().memory_info().rss + self._capture_bytes()
        if self._programs:
            taken_bytes = max(taken_bytes, self._with_spares_bytes(list(self.deployments.values())))
        elif self.deployments:
            taken_bytes += max(self._queue_bytes(d) for d in self.deployments.values())
        return self._settings.memory_bytes - taken_bytes - self._lent_bytes

    def _queue_bytes(self, deployment: Deployment) -> int:
        return deployment.plan.node(self._settings.node).credit_bytes

    def _peak_bytes(self, deployments: list[Deployment]) -> int:
        """The first one's prediction, plus the shards and batches that only the others have."""
        if not deployments:
            return 0
        own, *others = (d.plan.node(self._settings.node) for d in deployments)
        batches = {other.batch for other in others} - {own.batch}
        shards = self._shards(deployments).values()
        return (
            own.memory_bytes
            + sum(shard.memory_bytes for shard in shards if shard.id not in own.shards)
            + sum(batch.memory_bytes for batch in batches if batch)
        )

    def _displaced_by(self, deployment: Deployment) -> set[str]:
        """As few as possible, the oldest first."""
        limit_bytes = self._settings.memory_bytes - self._lent_bytes
        staying = [deployment]
        for other in sorted(self.deployments.values(), key=lambda d: -d.generation):
            if self._peak_bytes([*staying, other]) <= limit_bytes:
                staying.append(other)
        return self.deployments.keys() - {other.id for other in staying}

    def _shards(self, deployments: Iterable[Deployment]) -> dict[str, Shard]:
        node = self._settings.node
        return {k: shard for d in deployments for k, shard in shards_on(d.plan, node).items()}

    async def _unload(self, names: Iterable[str], sparing: Iterable[str] = ()) -> None:
        for name in names:
            del self.deployments[name]
        kept = {*self._shards(self.deployments.values()), *self._spares, *sparing}
        unused = self._programs.keys() - kept
        if unused:
            async with self._running:
                for shard in unused:
                    _log.info("Unloading %s", shard)
                    del self._programs[shard]
                    self._seconds.pop(shard, None)
                trim_heap()

    async def _build(self, needed: list[Program], likely_next: Iterable[Program]) -> None:
        from shardpipe.runtime.programs import is_built

        cache = self._settings.cache
        parts, ahead = (
            tuple(part for p in programs for part in model_parts(p) if not is_built(cache, part))
            for programs in (needed, likely_next)
        )
        # Building ahead shortens a failover, but is not worth a pause now.
        has_room = self._has_room(_BUILD_BYTES)
        if parts or (ahead and has_room):
            async with nullcontext() if has_room else self._paused(_BUILD_BYTES):
                await run_job(BuildParts(parts, ahead), type(None), cache.root)

    async def _open(self, shards: dict[str, Shard]) -> None:
        from shardpipe.runtime.programs import open_program

        for name, shard in shards.items():
            if name not in self._programs:
                _log.info("Loading %s", name)
                self._programs[name] = await asyncio.to_thread(
                    open_program, self._settings.cache, shard.program, self._settings.threads
                )
        reuse_message_blocks()
