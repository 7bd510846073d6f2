"""A worker's part in a survey: fetching and measuring, each done once and remembered."""

import asyncio
from contextlib import ExitStack

from shardpipe.api.cluster import Link, Node
from shardpipe.api.summary import Outline, Summary
from shardpipe.api.value import fingerprint
from shardpipe.errors import DoesNotFitError
from shardpipe.units import MIB
from shardpipe_worker.node.job_types import Calibrate, Calibration, FetchSteps, ProfileSteps
from shardpipe_worker.node.jobs import run_job
from shardpipe_worker.node.settings import Settings
from shardpipe_worker.node.shelf import Shelf
from shardpipe_worker.transport.link_speed import measure_link
from shardpipe_worker.transport.messages import Fetch, Profile
from shardpipe_worker.transport.peer import Dialer, OnProgress, Peer, PeerDownError

_JOB_BYTES = 96 * MIB
"""A process with onnx and the runtime imported, before it loads a weight."""

_FETCH_BYTES = 72 * MIB
_KEPT_PIPELINES = 3


class Surveyor:
    def __init__(self, settings: Settings, shelf: Shelf, dialer: Dialer) -> None:
        self._settings = settings
        self._shelf = shelf
        self._dialer = dialer
        self._calibration: Calibration | None = None
        self._fetched: dict[str, tuple[dict[str, Outline], ExitStack]] = {}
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

    async def fetch(self, question: Fetch, on_progress: OnProgress) -> dict[str, Outline]:
        """Remembered, so that the model does not change when a node is lost, if its source has."""
        cache = self._settings.cache
        key = fingerprint(question.spec.all_steps)
        async with self._fetching:
            if question.refresh or key not in self._fetched:
                async with self._shelf.room(_FETCH_BYTES):
                    job = FetchSteps(question.spec)
                    outlines = await run_job(job, dict[str, Outline], cache.root, on_progress)
                holds = ExitStack()
                for digest in filter(None, (outline.digest for outline in outlines.values())):
                    holds.enter_context(cache.hold(digest))
                self._forget(key)
                self._fetched[key] = outlines, holds
            self._fetched[key] = self._fetched.pop(key)
            self._forget_oldest()
            return self._fetched[key][0]

    async def profile(self, question: Profile, on_progress: OnProgress) -> Summary:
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

    async def _profile(self, question: Profile, size_bytes: int, report: OnProgress) -> Summary:
        async with self._shelf.room(size_bytes, greedy=True) as free_bytes:
            job = ProfileSteps(question.spec, question.outlines, free_bytes, self._settings.threads)
            return await run_job(job, Summary, self._settings.cache.root, report)

    def _forget_oldest(self) -> None:
        """Let the cache evict their files, unless a loaded shard needs one."""
        in_use = {
            shard.program.digest
            for deployment in self._shelf.deployments.values()
            for stage in deployment.plan.stages
            for shard in stage.shards
        } - {None}
        for key, (outlines, _) in list(self._fetched.items())[:-_KEPT_PIPELINES]:
            if in_use.isdisjoint(outline.digest for outline in outlines.values()):
                self._forget(key)

    def _forget(self, key: str) -> None:
        if key in self._fetched:
            self._fetched.pop(key)[1].close()
