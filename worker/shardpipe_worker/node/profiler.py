"""The worker's side of a survey: it calibrates, fetches, profiles and measures links."""

import asyncio
from contextlib import ExitStack

from shardpipe.api.cluster import Link, Node
from shardpipe.api.control import OnProgress
from shardpipe.api.summary import PipelineSummary, StepSignature
from shardpipe.api.value import fingerprint
from shardpipe.errors import DoesNotFitError
from shardpipe.units import MIB
from shardpipe_worker.node.jobs.messages import Calibrate, FetchSteps, ProfileSteps
from shardpipe_worker.node.jobs.runner import run_job
from shardpipe_worker.node.settings import WorkerSettings
from shardpipe_worker.node.shard_loader import ShardLoader
from shardpipe_worker.transport.link_speed import measure_link
from shardpipe_worker.transport.messages import Fetch, Profile
from shardpipe_worker.transport.peer import Dialer, Peer, PeerDownError

_JOB_BYTES = 96 * MIB  # A process with onnx and ONNX Runtime imported, before it loads a weight.
_FETCH_BYTES = 72 * MIB  # The process that downloads the models and reads their graphs.
_KEPT_PIPELINES = 3  # The cache keeps the files of this many recently fetched pipelines.

_Signatures = dict[str, StepSignature]  # By step name.


class Profiler:
    """Runs the survey's jobs, and caches the calibration, signatures and link speeds."""

    def __init__(self, settings: WorkerSettings, loader: ShardLoader, dialer: Dialer) -> None:
        self._settings = settings
        self._loader = loader
        self._dialer = dialer
        self._calibration: Node | None = None
        self._fetched: dict[str, tuple[_Signatures, ExitStack]] = {}  # Least recently used first.
        self._links: dict[str, Link] = {}  # By the other worker's address.
        self._calibration_lock = asyncio.Lock()
        self._fetch_lock = asyncio.Lock()

    async def describe(self) -> Node:
        settings = self._settings
        async with self._calibration_lock:
            if self._calibration is None:
                async with self._loader.reserve_for_job(_JOB_BYTES):
                    job = Calibrate(settings.node, settings.memory_bytes, settings.threads)
                    self._calibration = await run_job(job, Node, settings.cache.root)
        return self._calibration

    async def fetch(self, request: Fetch, on_progress: OnProgress) -> _Signatures:
        """Fetch once, so that a node's loss does not switch to a newer file at the same URI."""
        cache = self._settings.cache
        key = fingerprint(request.spec.all_steps)
        async with self._fetch_lock:
            if request.refresh or key not in self._fetched:
                async with self._loader.reserve_for_job(_FETCH_BYTES):
                    job = FetchSteps(request.spec)
                    signatures = await run_job(job, _Signatures, cache.root, on_progress)
                holds = ExitStack()  # Until it is closed, the cache can't evict these files.
                for digest in filter(None, (signature.digest for signature in signatures.values())):
                    holds.enter_context(cache.hold(digest))
                self._forget(key)
                self._fetched[key] = signatures, holds
            self._fetched[key] = self._fetched.pop(key)  # Now the most recently used.
            self._forget_oldest()
            return self._fetched[key][0]

    async def profile(self, request: Profile, on_progress: OnProgress) -> PipelineSummary:
        """Profile in the free memory. If that fails, ask for the whole budget, pausing serving."""
        try:
            return await self._profile(request, 2 * _JOB_BYTES, on_progress)
        except DoesNotFitError:
            if not self._loader.deployments:
                raise
            return await self._profile(request, self._settings.memory_bytes, on_progress)

    async def measure_link_to(self, address: str) -> list[Link]:
        peer = Peer(self._dialer, address)
        try:
            if not await peer.wait_until_up():
                return []
            if address not in self._links:
                self._links[address] = await measure_link(peer)
            return [self._links[address]]
        except PeerDownError:
            return []
        finally:
            peer.close()

    async def _profile(
        self, request: Profile, size_bytes: int, on_progress: OnProgress
    ) -> PipelineSummary:
        async with self._loader.reserve_for_job(size_bytes, greedy=True) as free_bytes:
            job = ProfileSteps(request.spec, request.signatures, free_bytes, self._settings.threads)
            return await run_job(job, PipelineSummary, self._settings.cache.root, on_progress)

    def _forget_oldest(self) -> None:
        """Let the cache evict the oldest pipelines' files, unless a loaded shard needs one."""
        in_use = {
            shard.program.digest
            for deployment in self._loader.deployments.values()
            for stage in deployment.plan.stages
            for shard in stage.shards
        } - {None}
        for key, (signatures, _) in list(self._fetched.items())[:-_KEPT_PIPELINES]:
            if in_use.isdisjoint(signature.digest for signature in signatures.values()):
                self._forget(key)

    def _forget(self, key: str) -> None:
        if key in self._fetched:
            self._fetched.pop(key)[1].close()
