"""How much longer each node takes than the plan expects, from the receipts that it sends."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from shardpipe_worker.transport.messages import Deployment

_WEIGHT = 0.25
_ENOUGH_SAMPLES = 4
_FRESH_SECONDS = 15.0
"""After this a node counts as planned again, so that one which was shunned gets another try."""

_MEASURABLE_SECONDS = 0.002
"""Below this, a time says more about the scheduler than about the node."""
_LEAST_SHARE = 0.5
"""Of a node's mean time. A request that mostly passes it by says little about its speed."""


@dataclass
class _Pace:
    expected_seconds: float
    branch_seconds: Mapping[str, float]
    slowdown: float = 1.0
    samples: int = 0
    seen_at: float = -math.inf


class SlowdownTracker:
    """By the worker's address."""

    def __init__(self, deployment: Deployment, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._paces = {
            deployment.addresses[node.name]: _Pace(node.seconds, node.branch_seconds)
            for node in deployment.plan.nodes
            # The time of one that reloads tells of its disk's cache and its queue, not its speed.
            if node.seconds >= _MEASURABLE_SECONDS and not node.reloaded_bytes
        }

    def observe(
        self, worker: str, seconds: float, scale: float, branches: Mapping[str, float] | None = None
    ) -> None:
        """`scale` is the request's size against a typical one, and `branches` those that it took.

        A time is held against that of its own branches, so a shift in the mix is none in speed.
        """
        pace = self._paces.get(worker)
        if pace is None or scale <= 0 or seconds <= 0:
            return
        expected_seconds = pace.expected_seconds
        if branches and pace.branch_seconds:
            expected_seconds = sum(pace.branch_seconds.get(b, 0) * w for b, w in branches.items())
            if expected_seconds < max(_MEASURABLE_SECONDS, _LEAST_SHARE * pace.expected_seconds):
                return
        pace.samples = pace.samples + 1 if self._fresh(worker) else 1
        pace.seen_at = self._clock()
        slowdown = seconds / (expected_seconds * scale)
        pace.slowdown += (slowdown - pace.slowdown) * max(_WEIGHT, 1 / pace.samples)

    def late_seconds(self, worker: str) -> float:
        """What a typical request takes there now, beyond the plan's figure. May be negative."""
        pace = self._fresh(worker)
        return pace.expected_seconds * (pace.slowdown - 1) if pace else 0

    def slowdown(self, worker: str) -> float | None:
        """None unless there is enough recent evidence to plan on."""
        pace = self._fresh(worker)
        return pace.slowdown if pace and pace.samples >= _ENOUGH_SAMPLES else None

    def _fresh(self, worker: str) -> _Pace | None:
        pace = self._paces.get(worker)
        return pace if pace and self._clock() - pace.seen_at < _FRESH_SECONDS else None
