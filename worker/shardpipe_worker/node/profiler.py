"""A worker's part in a survey: fetching and measuring, each done once and remembered."""

import asyncio
from contextlib import ExitStack

from shardpipe.api.cluster import Link, Node
from shardpipe.api.summary import PipelineSummary, StepSignature
from shardpipe.api.value import fingerprint
from shardpipe.errors import DoesNotFitError
from shardpipe.units import MIB
from shardpipe_worker.node.jobs.messages import Calibrate, Calibration, FetchSteps, ProfileSteps
from shardpipe_worker.node.jobs.runner import run_job
from shardpipe_worker.node.settings import WorkerSettings
from shardpipe_worker.node.shard_loader import ShardLoader
from shardpipe_worker.transport.link_speed import measure_link
from shardpipe_worker.transport.messages import Fetch, Profile
from shardpipe_worker.transport.peer import Dialer, OnProgress, Peer, PeerDownError

_JOB_BYTES = 96 * MIB
"""A process with onnx and the runtime imported, before it loads a weight."""

_FETCH_BYTES = 72 * MIB
_KEPT_PIPELINES = 3


class Profiler:
    def __init__(self, settings: WorkerSettings, shelf: ShardLoader, dialer: Dialer) -> None:
        self._settings = settings
        self._shelf = shelf
        self._dialer = dialer
        self._calibration: Calibration | None = None
        self._fetched: dict[str, tuple[dict[str, StepSignature], ExitStack]] = {}
        self._links: dict[str, Link] = {}
        self._calibrating = asyncio.Lock()
        self._fetching = asyncio.Lock()

    async def describe(self) -> Node:
        settings = self._settings
        async with self._calibrating:
            if self._calibration is None:
                async with self._shelf.room(_JOB_BYTES):
                    job = Calibrate(settings.threads)
                    self._calibration = await run_job(job, Calibration, settings.cache.root)
        return Node(
            settings.node,
            self._calibration.speed,
            settings.memory_bytes,
            self._calibration.base_bytes,
            disk_bytes_per_second=self._calibration.disk_bytes_per_second,
        )

    async def fetch(self, question: Fetch, on_progress: OnProgress) -> dict[str, StepSignature]:
        """Remembered, so that the model does not change when a node is lost, if its source has."""
        cache = self._settings.cache
        key = fingerprint(question.spec.all_steps)
        async with self._fetching:
            if question.refresh or key not in self._fetched:
                async with self._shelf.room(_FETCH_BYTES):
                    job = FetchSteps(question.spec)
                    signatures = await run_job(
                        job, dict[str, StepSignature], cache.root, on_progress
                    )
                holds = ExitStack()
                for digest in filter(None, (signature.digest for signature in signatures.values())):
                    holds.enter_context(cache.hold(digest))
                self._forget(key)
                self._fetched[key] = signatures, holds
            self._fetched[key] = self._fetched.pop(key)
            self._forget_oldest()
            return self._fetched[key][0]

    async def profile(self, question: Profile, on_progress: OnProgress) -> PipelineSummary:
        """Beside what is being served if that leaves enough room, and otherwise in its place."""
        try:
            return await self._profile(question, 2 * _JOB_BYTES, on_progress)
        except DoesNotFitError:
            if not self._shelf.deployments:
                raise
            return await self._profile(question, self._settings.memory_bytes, on_progress)

    async def link_to(self, address: str) -> list[Link]:
        peer = Peer(self._dialer, address)
        try:
            if not await peer.reached():
                return []
            if address not in self._links:
                self._links[address] = await measure_link(peer)
            return [self._links[address]]
        except PeerDownError:
            return []
        finally:
            peer.close()

    async def _profile(
        self, question: Profile, size_bytes: int, report: OnProgress
    ) -> PipelineSummary:
        async with self._shelf.room(size_bytes, greedy=True) as free_bytes:
            job = ProfileSteps(
                question.spec, question.signatures, free_bytes, self._settings.threads
            )
            return await run_job(job, PipelineSummary, self._settings.cache.root, report)

    def _forget_oldest(self) -> None:
        """Let the cache evict their files, unless a loaded shard needs one."""
        in_use = {
            shard.program.digest
            for deployment in self._shelf.deployments.values()
            for stage in deployment.plan.stages
            for shard in stage.shards
        } - {None}
        for key, (signatures, _) in list(self._fetched.items())[:-_KEPT_PIPELINES]:
            if in_use.isdisjoint(signature.digest for signature in signatures.values()):
                self._forget(key)

    def _forget(self, key: str) -> None:
        if key in self._fetched:
            self._fetched.pop(key)[1].close()
