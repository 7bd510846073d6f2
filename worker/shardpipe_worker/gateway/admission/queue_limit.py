"""How many requests a gateway takes on: all of a burst, but few in lasting overload. No I/O.

A long queue serves a burst, or a fixed number of clients that each wait for their answer. Under
overload it only stays full, and every request that gets in waits for all of it. The two look alike
until the queue has been overflowing for a while. From then on it is kept just long enough to leave
no node idle.
"""

import math
import time
from collections import deque
from collections.abc import Callable

from shardpipe.api.plan import Prediction

BURST_SECONDS = 5.0
"""The work that may be queued."""
BURST_REQUESTS = 128
"""Are taken however long they last."""
LASTING_SECONDS = 1.0
"""Refusals that go on for this long are overload, and a pause as long ends it."""

_SLACK_SECONDS = 0.02
"""For the gateway's own work and the clients' uneven arrival, which no plan predicts."""
_TIMED_ANSWERS = 32


class _Overload:
    """Tells overload from a burst that was too large: its refusals don't stop."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._first_at = self._last_at = self._over_at = -math.inf

    @property
    def is_on(self) -> bool:
        return self._clock() < self._over_at and self._last_at - self._first_at >= LASTING_SECONDS

    def note_refusal(self, pause_seconds: float) -> None:
        """`pause_seconds` is a time without refusals that says nothing, if longer than usual."""
        self._last_at = self._clock()
        if self._last_at >= self._over_at:
            self._first_at = self._last_at
        self._over_at = self._last_at + max(LASTING_SECONDS, pause_seconds)


class QueueLimit:
    """For one plan. Counts are of the requests that wait and those under way, together."""

    def __init__(
        self, predicted: Prediction, held: int = 0, clock: Callable[[], float] = time.monotonic
    ) -> None:
        """`held` have waited for this plan. That they are many is no sign of overload."""
        self._clock = clock
        self._held = held
        self._overload = _Overload(clock)
        self._filling = max(1.0, predicted.throughput * predicted.latency_seconds)
        self._gaps = deque([1 / predicted.throughput] * _TIMED_ANSWERS, _TIMED_ANSWERS)
        self._full_since: float | None = None

    @property
    def limit(self) -> int:
        if self._overload.is_on:
            return math.ceil(2 * self._filling + _SLACK_SECONDS / self._answer_seconds)
        by_time = math.ceil(2 * self._filling + BURST_SECONDS / self._answer_seconds)
        return self._held + max(BURST_REQUESTS, by_time)

    def admits(self, count: int) -> bool:
        """Whether one more may join `count` others."""
        self._held = min(self._held, count)
        if count < self.limit:
            return True
        self._overload.note_refusal(pause_seconds=2 * self._answer_seconds)
        if self._overload.is_on:
            self._held = 0
        return False

    def excess(self, count: int) -> int:
        """How many of `count` to turn away after all, now that their burst has proved endless."""
        return max(0, count - self.limit) if self._overload.is_on else 0

    def note_answer(self, count: int) -> None:
        """`count` are left. Only a pipeline that is full shows how fast it can answer."""
        now = self._clock()
        if self._full_since is not None:
            self._gaps.append(now - self._full_since)
        self._full_since = now if count >= self._filling else None

    @property
    def _answer_seconds(self) -> float:
        """The time between answers. One long gap is a hiccup, and is left out."""
        return max(1e-6, (sum(self._gaps) - max(self._gaps)) / (_TIMED_ANSWERS - 1))
