"""Loads and unloads a worker's shards, and reserves memory for jobs, within the memory budget."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager, nullcontext

import psutil

from shardpipe.api.plan import ModelPart, Program, Shard
from shardpipe.runtime.heap import reuse_message_blocks, trim_heap
from shardpipe.runtime.programs.registry import LoadedProgram, is_built, open_program, runtime_for
from shardpipe.units import format_bytes
from shardpipe_worker.node.jobs.messages import BuildParts
from shardpipe_worker.node.jobs.runner import run_job
from shardpipe_worker.node.leases import Leases
from shardpipe_worker.node.memory_ledger import BUILD_JOB_BYTES, MemoryLedger
from shardpipe_worker.node.settings import WorkerSettings
from shardpipe_worker.node.shard_runner import ShardRunner
from shardpipe_worker.routes import shards_on
from shardpipe_worker.transport.messages import Load

_log = logging.getLogger(__name__)


class LoaderIO:
    """The loader's access to the disk, child processes and ONNX Runtime. Tests replace it."""

    def __init__(self, settings: WorkerSettings, capture_bytes: Callable[[], int]) -> None:
        self._cache, self._threads = settings.cache, settings.threads
        self.capture_bytes = capture_bytes  # Returns the memory that open cameras take.

    def resident_bytes(self) -> int:
        return int(psutil.Process().memory_info().rss)

    def unbuilt_parts(self, programs: Iterable[Program]) -> tuple[ModelPart, ...]:
        parts = (part for program in programs for part in runtime_for(program).parts())
        return tuple(part for part in parts if not is_built(self._cache, part))

    async def build(self, job: BuildParts) -> None:
        await run_job(job, type(None), self._cache.root)

    async def open(self, shards: Iterable[Shard], programs: dict[str, LoadedProgram]) -> None:
        """Load each shard's program into `programs`, unless it is already there."""
        for shard in shards:
            if shard.id not in programs:
                _log.info("Loading %s", shard.id)
                programs[shard.id] = await asyncio.to_thread(
                    open_program, self._cache, shard.program, self._threads
                )
        reuse_message_blocks()


class ShardLoader:
    """Carries out the ledger's decisions, one change at a time and in the order requested.

    Locks are taken in this order: `_job_lock`, `_load_lock`, the runner's lock.
    """

    def __init__(
        self, ledger: MemoryLedger, runner: ShardRunner, leases: Leases, io: LoaderIO
    ) -> None:
        self.deployments = runner.deployments
        self._ledger, self._runner, self._leases, self._io = ledger, runner, leases, io
        self._load_lock = asyncio.Lock()  # Held while the set of loaded shards changes.
        self._job_lock = asyncio.Lock()  # Lets one job at a time reserve memory.
        self._job_finished = asyncio.Event()

    async def load(self, gateway: str, request: Load) -> bool:
        """Lease and load a deployment.

        Returns False if the lease has ended meanwhile, or a newer deployment needs the memory.
        """
        deployment, ledger = request.deployment, self._ledger
        self._leases.add(gateway, request, time.monotonic())
        async with self._load_lock:
            if deployment.id not in self._leases.deployments():
                return False
            protected = self._leases.newer_than(gateway, deployment.generation, time.monotonic())
            if ledger.must_wait_for_job(deployment):
                await self._job_finished.wait()
            if not ledger.make_space(deployment, protected, self._io.capture_bytes()):
                return False
            shards = shards_on(deployment.plan, ledger.node)
            await self._release_unused(keep=shards)  # Free what `make_space` evicted.
            try:
                await self._build([shard.program for shard in shards.values()], request.likely_next)
                await self._io.open(shards.values(), self._runner.programs)
                ledger.deployments[deployment.id] = deployment
            finally:
                await self._release_unused()
            return True

    async def preload(self, generation: int, shards: Iterable[Shard]) -> None:
        """Load the shards that fit, locking for each, so that a `load` need not wait for all."""
        for shard in shards:
            async with self._load_lock:
                if generation < self._ledger.generation:
                    return
                self._ledger.advance_to(generation)
                await self._release_unused()
                needed_bytes = shard.memory_bytes + BUILD_JOB_BYTES
                if shard.id in self._runner.programs or self._free_bytes() >= needed_bytes:
                    await self._build([shard.program], ())
                    await self._io.open([shard], self._runner.programs)
                    self._ledger.preloaded[shard.id] = shard

    async def unload_unleased(self) -> None:
        async with self._load_lock:
            self._ledger.keep_only(self._leases.deployments())
            await self._release_unused()

    @asynccontextmanager
    async def reserve_for_job(self, size_bytes: int, *, greedy: bool = False) -> AsyncIterator[int]:
        """Free memory for a job: drop preloaded shards if needed, and then pause serving.

        Yields the free bytes, which may still be too few. A greedy job reserves all of them.
        """
        async with self._job_lock:
            async with self._load_lock:
                if self._needs_pause(size_bytes):
                    self._ledger.preloaded.clear()
                    await self._release_unused()
                if self._needs_pause(size_bytes):
                    async with self._paused(size_bytes):
                        yield self._free_bytes()
                    return
                free_bytes = self._free_bytes()
                self._ledger.job_bytes = free_bytes if greedy else size_bytes
                self._job_finished.clear()
            # The load lock is free, so that a failover need not wait for the end of a download.
            try:
                yield free_bytes
            finally:
                self._ledger.job_bytes = 0
                self._job_finished.set()

    def _free_bytes(self) -> int:
        io, has_programs = self._io, bool(self._runner.programs)
        return self._ledger.free_bytes(io.resident_bytes(), io.capture_bytes(), has_programs)

    def _needs_pause(self, job_bytes: int) -> bool:
        return bool(self._runner.programs) and self._free_bytes() < job_bytes

    @asynccontextmanager
    async def _paused(self, job_bytes: int) -> AsyncIterator[None]:
        """Release all programs, and reopen the deployed ones afterwards. Requests wait."""
        _log.info("Pausing, to free %s for a job", format_bytes(job_bytes))
        programs = self._runner.programs
        async with self._runner.lock:
            programs.clear()
            self._ledger.preloaded.clear()
            trim_heap()
            try:
                yield
            finally:
                try:
                    await self._io.open(self._ledger.deployed_shards().values(), programs)
                except Exception:
                    _log.exception("Can't resume. The gateways will ask for the shards again")
                    self._ledger.deployments.clear()
                    programs.clear()

    async def _release_unused(self, keep: Iterable[str] = ()) -> None:
        ledger = self._ledger
        await self._runner.keep_only({*ledger.deployed_shards(), *ledger.preloaded, *keep})

    async def _build(self, needed: Iterable[Program], likely_next: Iterable[Program]) -> None:
        """Write the missing model files of the programs needed now, and of those of fallbacks."""
        parts, ahead = self._io.unbuilt_parts(needed), self._io.unbuilt_parts(likely_next)
        # Building ahead shortens a failover, but is not worth a pause now.
        needs_pause = self._needs_pause(BUILD_JOB_BYTES)
        if parts or (ahead and not needs_pause):
            async with self._paused(BUILD_JOB_BYTES) if needs_pause else nullcontext():
                await self._io.build(BuildParts(parts, ahead))
