"""Counting the branches that requests take, for the conductor to follow the mix."""

from collections import defaultdict

from shardpipe.api.control import BranchCounts
from shardpipe_worker.gateway.dispatch.attempt import Attempt
from shardpipe_worker.gateway.status import metrics


class BranchCounter:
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

    def mix(self) -> BranchCounts:
        return BranchCounts(self._requests, dict(self._runs))
