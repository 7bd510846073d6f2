"""Stays tuned to the sources of the rollout in use, and tells the pilot how they are doing."""

import asyncio

from shardpipe.api.source import SourceStatus
from shardpipe.video.frame_dropping import target_queue_length
from shardpipe.video.frame_format import frame_format_for
from shardpipe.video.lookback import Lookback
from shardpipe_worker.gateway.rollout.plan_controller import PlanController
from shardpipe_worker.gateway.sources.source_client import SourceClient
from shardpipe_worker.transport.camera_messages import SUBSCRIBE_SECONDS, CaptureConfig, Subscribe
from shardpipe_worker.transport.peer import Dialer


class SourceClients:
    def __init__(self, pilot: PlanController, dialer: Dialer) -> None:
        self.by_source: dict[str, SourceClient] = {}
        self.takes_frames = True
        """Cleared by a gateway that is about to stop, so that another takes over at once."""
        self._pilot = pilot
        self._dialer = dialer

    def statuses(self) -> tuple[SourceStatus, ...]:
        return tuple(tuner.status for tuner in self.by_source.values())

    async def run(self) -> None:
        while True:
            self.tune()
            await asyncio.sleep(SUBSCRIBE_SECONDS)

    def tune(self) -> None:
        rollout, plan = self._pilot.serving, self._pilot.plan
        if rollout is None or plan is None:
            return
        sources = {source.name: source for source in rollout.spec.sources}
        for name in self.by_source.keys() - sources.keys():
            self.by_source.pop(name).close()
            self._tell_pilot()
        takes_frames = self.takes_frames and self._pilot.unready_reason is None
        for name, source in sources.items():
            if name not in self.by_source:
                self.by_source[name] = SourceClient(
                    source, self._dialer, self._pilot, self._tell_pilot
                )
            tuner = self.by_source[name]
            feed = CaptureConfig(
                source, frame_format_for(rollout.plan), Lookback.of(rollout.plan.flow)
            )
            mark = target_queue_length(plan) if takes_frames else 0
            is_recorder = tuner.status.motion and all(n.name != source.node for n in plan.nodes)
            address = rollout.workers.get(source.node)
            tuner.tune(Subscribe(feed, rollout.generation, mark), address, is_recorder=is_recorder)

    def _tell_pilot(self) -> None:
        self._pilot.update_sources(self.statuses())
