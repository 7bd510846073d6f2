"""Stays tuned to the sources of the rollout in use, and reports their statuses."""

import asyncio
from typing import Protocol

from shardpipe.api.control import Rollout
from shardpipe.api.source import SourceStatus
from shardpipe.video.frame_dropping import target_queue_length
from shardpipe.video.frame_format import frame_format_for
from shardpipe.video.lookback import Lookback
from shardpipe_worker.gateway.frontend.backend import Backend
from shardpipe_worker.gateway.sources.source_client import SourceClient
from shardpipe_worker.transport.camera_messages import SUBSCRIBE_SECONDS, CaptureConfig, Subscribe
from shardpipe_worker.transport.peer import Dialer


class SourceBackend(Backend, Protocol):
    """What sources need of the rest of the gateway, beyond what the front ends do."""

    @property
    def serving(self) -> Rollout | None:
        """The rollout that `plan` belongs to. None before the first."""

    def update_sources(self, sources: tuple[SourceStatus, ...]) -> None:
        """Receive the latest status of every source. Motion may change the plan."""


class SourceClients:
    def __init__(self, backend: SourceBackend, dialer: Dialer) -> None:
        self.by_source: dict[str, SourceClient] = {}
        self.takes_frames = True
        """Cleared by a gateway that is about to stop, so that another takes over at once."""
        self._backend = backend
        self._dialer = dialer

    def statuses(self) -> tuple[SourceStatus, ...]:
        return tuple(tuner.status for tuner in self.by_source.values())

    async def run(self) -> None:
        while True:
            self.tune()
            await asyncio.sleep(SUBSCRIBE_SECONDS)

    def tune(self) -> None:
        rollout, plan = self._backend.serving, self._backend.plan
        if rollout is None or plan is None:
            return
        sources = {source.name: source for source in rollout.spec.sources}
        for name in self.by_source.keys() - sources.keys():
            self.by_source.pop(name).close()
            self._report_statuses()
        takes_frames = self.takes_frames and self._backend.unready_reason is None
        for name, source in sources.items():
            if name not in self.by_source:
                self.by_source[name] = SourceClient(
                    source, self._dialer, self._backend, self._report_statuses
                )
            tuner = self.by_source[name]
            feed = CaptureConfig(
                source, frame_format_for(rollout.plan), Lookback.of(rollout.plan.flow)
            )
            mark = target_queue_length(plan) if takes_frames else 0
            is_recorder = tuner.status.motion and all(n.name != source.node for n in plan.nodes)
            address = rollout.workers.get(source.node)
            tuner.tune(Subscribe(feed, rollout.generation, mark), address, is_recorder=is_recorder)

    def _report_statuses(self) -> None:
        self._backend.update_sources(self.statuses())
