"""Stays tuned to the sources of the rollout in use, and tells the pilot how they are doing."""

import asyncio

from shardpipe.api.source import SourceStatus
from shardpipe.video.form import form_for
from shardpipe.video.reach import Reach
from shardpipe.video.thinning import mark_for
from shardpipe_worker.gateway.pilot import Pilot
from shardpipe_worker.gateway.sources.tuner import Tuner
from shardpipe_worker.transport.feeds import TUNE_SECONDS, Feed, Tune
from shardpipe_worker.transport.peer import Dialer


class Tuners:
    def __init__(self, pilot: Pilot, dialer: Dialer) -> None:
        self.by_source: dict[str, Tuner] = {}
        self.takes_frames = True
        """Cleared by a gateway that is about to stop, so that another takes over at once."""
        self._pilot = pilot
        self._dialer = dialer

    def statuses(self) -> tuple[SourceStatus, ...]:
        return tuple(tuner.status for tuner in self.by_source.values())

    async def run(self) -> None:
        while True:
            self.tune()
            await asyncio.sleep(TUNE_SECONDS)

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
                self.by_source[name] = Tuner(source, self._dialer, self._pilot, self._tell_pilot)
            tuner = self.by_source[name]
            feed = Feed(source, form_for(rollout.plan), Reach.of(rollout.plan.flow))
            mark = mark_for(plan) if takes_frames else 0
            is_recorder = tuner.status.motion and all(n.name != source.node for n in plan.nodes)
            address = rollout.workers.get(source.node)
            tuner.tune(Tune(feed, rollout.generation, mark), address, is_recorder=is_recorder)

    def _tell_pilot(self) -> None:
        self._pilot.see_sources(self.statuses())
