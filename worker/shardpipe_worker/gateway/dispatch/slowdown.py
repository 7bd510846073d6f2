"""Each node's slowdown against the plan: a moving average of the times in its Acks."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from shardpipe_worker.transport.messages import Deployment

_SAMPLE_WEIGHT = 0.25
_MIN_SAMPLES = 4
_FRESH_SECONDS = 15.0
"""Older samples are ignored, so that a node which the router avoided is tried again."""

_MEASURABLE_SECONDS = 0.002
"""Below this, a time says more about the scheduler than about the node."""
_MIN_SHARE = 0.5
"""A request that needs less than this share of a node's mean time says little about its speed."""


@dataclass
class _Average:
    expected_seconds: float
    branch_seconds: Mapping[str, float]
    slowdown: float = 1.0
    samples: int = 0
    seen_at: float = -math.inf


class SlowdownTracker:
    def __init__(self, deployment: Deployment, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._averages = {
            deployment.addresses[node.name]: _Average(node.seconds, node.branch_seconds)
            for node in deployment.plan.nodes
            # With offloading, the time depends on the page cache and the queue, not on speed.
            if node.seconds >= _MEASURABLE_SECONDS and not node.reloaded_bytes
        }

    def observe(
        self, worker: str, seconds: float, scale: float, branches: Mapping[str, float] | None = None
    ) -> None:
        """Add a sample for a request that is `scale` times the typical size.

        It is compared with the planned time of its `branches`, so that a change in branch rates
        does not look like a change in speed.
        """
        average = self._averages.get(worker)
        if average is None or scale <= 0 or seconds <= 0:
            return
        expected_seconds = average.expected_seconds
        if branches and average.branch_seconds:
            expected_seconds = sum(
                average.branch_seconds.get(b, 0) * w for b, w in branches.items()
            )
            if expected_seconds < max(_MEASURABLE_SECONDS, _MIN_SHARE * average.expected_seconds):
                return
        average.samples = average.samples + 1 if self._fresh(worker) else 1
        average.seen_at = self._clock()
        slowdown = seconds / (expected_seconds * scale)
        average.slowdown += (slowdown - average.slowdown) * max(_SAMPLE_WEIGHT, 1 / average.samples)

    def extra_seconds(self, worker: str) -> float:
        """How much longer than planned a typical request now takes. May be negative."""
        average = self._fresh(worker)
        return average.expected_seconds * (average.slowdown - 1) if average else 0

    def slowdown(self, worker: str) -> float | None:
        """The ratio of measured to planned time. None without enough recent samples."""
        average = self._fresh(worker)
        return average.slowdown if average and average.samples >= _MIN_SAMPLES else None

    def _fresh(self, worker: str) -> _Average | None:
        average = self._averages.get(worker)
        return average if average and self._clock() - average.seen_at < _FRESH_SECONDS else None
