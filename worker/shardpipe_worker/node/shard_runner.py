"""Holds a worker's loaded programs, and runs them one at a time."""

import asyncio
import logging
import math
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

from shardpipe.api.plan import Shard
from shardpipe.runtime.heap import trim_heap
from shardpipe.runtime.programs.registry import LoadedProgram, runtime_for
from shardpipe_worker.transport.messages import Deployment

if TYPE_CHECKING:
    from shardpipe.arrays import Arrays

_log = logging.getLogger(__name__)
_MAX_INLINE_SECONDS = 0.25
"""A shard whose last run was shorter runs on the event loop. Handing a split's many small shards
to a thread and back would take a tenth of a worker's time."""


class ShardRunner:
    def __init__(self, deployments: Mapping[str, Deployment]) -> None:
        self.deployments = deployments  # The loaded ones, by id. `MemoryLedger` keeps it current.
        self.programs: dict[str, LoadedProgram] = {}  # By shard id.
        self.lock = asyncio.Lock()
        """Held for a run, and by whoever removes programs. Requests wait meanwhile."""
        self._last_run_seconds: dict[str, float] = {}  # By shard id.
        self._thread = ThreadPoolExecutor(1, "run")

    async def run(self, deployment_id: str, shard: Shard, inputs: "Arrays") -> "Arrays | None":
        """Run a shard for one request. Returns None if the deployment has been unloaded."""
        async with self.lock:
            if deployment_id not in self.deployments:
                return None
            program, started = self.programs[shard.id], time.perf_counter()
            is_short = self._last_run_seconds.get(shard.id, math.inf) < _MAX_INLINE_SECONDS
            # While a program waits for I/O, the event loop should queue requests for a batch.
            if is_short and not runtime_for(shard.program).may_block(shard):
                outputs = program(inputs)
            else:
                loop = asyncio.get_running_loop()
                outputs = await loop.run_in_executor(self._thread, program, inputs)
            self._last_run_seconds[shard.id] = time.perf_counter() - started
            return outputs

    async def run_batch(
        self, deployment_id: str, shard: Shard, requests: "Sequence[Arrays]"
    ) -> "list[Arrays]":
        """Run a shard for several requests. Returns [] if the deployment has been unloaded."""
        async with self.lock:
            if deployment_id not in self.deployments:
                return []
            run_batch = self.programs[shard.id].run_batch
            loop = asyncio.get_running_loop()
            return await loop.run_in_executor(self._thread, run_batch, requests)

    async def keep_only(self, shard_ids: set[str]) -> None:
        """Release all other programs, after any run that is in flight."""
        if unused := self.programs.keys() - shard_ids:
            async with self.lock:
                for shard_id in unused:
                    _log.info("Unloading %s", shard_id)
                    del self.programs[shard_id]
                    self._last_run_seconds.pop(shard_id, None)
                trim_heap()
