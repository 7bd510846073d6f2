"""Counting the branches that requests take, for the conductor to follow the mix."""

from collections import defaultdict

from shardpipe.api.control import Mix
from shardpipe_worker.gateway import metrics
from shardpipe_worker.gateway.attempt import Attempt


class Usage:
    def __init__(self) -> None:
        self._requests = 0
        self._runs = defaultdict[str, float](float)

    def add(self, attempt: Attempt) -> None:
        """For one that has its outputs."""
        branches = attempt.branches()
        for worker, seconds in attempt.worker_seconds.items():
            attempt.router.paces.observe(worker, seconds, attempt.scale, branches)
        self._requests += 1
        for step in attempt.flow.decisions:
            self._runs[step] += branches.get(step, 0)
            metrics.BRANCH_REQUESTS.labels(step).inc(branches.get(step, 0))

    def mix(self) -> Mix:
        return Mix(self._requests, dict(self._runs))
