"""Load shedding, with a queue limit that is long for a burst but short under sustained overload.

A long queue absorbs a burst, or a fixed number of clients that each wait for their answer. Under
overload it only stays full, and adds its whole length to every request's latency. The two cases
look alike until the queue has overflowed for a while. From then on, the limit is just large enough
to leave no node idle.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from shardpipe.api.plan import Plan, Prediction
from shardpipe.errors import UnavailableError

BURST_SECONDS = 5.0  # The seconds of work that may be queued.
BURST_REQUESTS = 128  # This many requests may be queued, however long they take.
LASTING_SECONDS = 1.0  # Refusals that go on for this long are overload. A pause as long ends it.

_SLACK_SECONDS = 0.02
"""An allowance for the gateway's own work and uneven arrivals, which no plan predicts."""
_GAP_SAMPLES = 32


class QueueLimit:
    """The limit for one plan. Each `count` includes both waiting and in-flight requests."""

    def __init__(
        self, predicted: Prediction, held: int = 0, clock: Callable[[], float] = time.monotonic
    ) -> None:
        """`held` requests have waited for this plan to load, so they are no sign of overload."""
        self._clock = clock
        self._held = held  # Added to the limit, and reduced as the queue drains.
        self._first_refusal_at = self._last_refusal_at = self._refusals_end_at = -math.inf
        """The latest series of refusals. It ends at the given time, unless another extends it."""
        self._capacity = max(1.0, predicted.throughput * predicted.latency_seconds)
        """The requests in flight that keep every node busy, by Little's law."""
        self._gaps = deque([1 / predicted.throughput] * _GAP_SAMPLES, _GAP_SAMPLES)
        """The latest gaps between answers, in seconds. They start at the plan's prediction."""
        self._full_since: float | None = None  # The last answer's time, if all nodes stayed busy.

    @property
    def limit(self) -> int:
        """Twice the capacity, plus the requests answered in the slack time or the burst time."""
        if self._is_overloaded:
            return math.ceil(2 * self._capacity + _SLACK_SECONDS / self._answer_seconds)
        by_time = math.ceil(2 * self._capacity + BURST_SECONDS / self._answer_seconds)
        return self._held + max(BURST_REQUESTS, by_time)

    def admits(self, count: int) -> bool:
        """Return whether one more request may join `count` others, and record a refusal."""
        self._held = min(self._held, count)
        if count < self.limit:
            return True
        self._record_refusal()
        if self._is_overloaded:
            self._held = 0
        return False

    def excess(self, count: int) -> int:
        """Return how many of `count` requests to evict, once a burst has proved to be overload."""
        return max(0, count - self.limit) if self._is_overloaded else 0

    def record_answer(self, count: int) -> None:
        """Time an answer that leaves `count` requests. Only a full pipeline shows its speed."""
        now = self._clock()
        if self._full_since is not None:
            self._gaps.append(now - self._full_since)
        self._full_since = now if count >= self._capacity else None

    def _record_refusal(self) -> None:
        now = self._last_refusal_at = self._clock()
        if now >= self._refusals_end_at:
            self._first_refusal_at = now
        # A slow pipeline's refusals may be two answers apart without ending the overload.
        self._refusals_end_at = now + max(LASTING_SECONDS, 2 * self._answer_seconds)

    @property
    def _is_overloaded(self) -> bool:
        """Under overload, unlike after a burst that was too large, refusals continue."""
        is_lasting = self._last_refusal_at - self._first_refusal_at >= LASTING_SECONDS
        return is_lasting and self._clock() < self._refusals_end_at

    @property
    def _answer_seconds(self) -> float:
        """The mean time between answers. The longest gap is left out as an outlier."""
        return max(1e-6, (sum(self._gaps) - max(self._gaps)) / (_GAP_SAMPLES - 1))


class OverloadedError(UnavailableError):
    def __init__(self, limit: int) -> None:
        super().__init__(
            f"The pipeline is overloaded: its queue of {limit} requests is full. "
            "Try again later, send fewer at once, or add nodes."
        )


class LoadShedder:
    def __init__(self, steady_plan: Callable[[], Plan | None]) -> None:
        """`steady_plan` returns None during a change of plan, when a long queue is not overload."""
        self._steady_plan = steady_plan
        self._plan: Plan | None = None
        self._queue_limit: QueueLimit | None = None
        self._queue: dict[asyncio.Timeout, bool] = {}
        """Each queued request's cancel scope and whether it is evictable, in order of arrival."""

    def check(self, unread: int) -> None:
        """Refuse a new request if the queue is full. `unread` others still wait to be read."""
        queue_limit = self._current_limit()
        if queue_limit is None or queue_limit.admits(len(self._queue) + unread):
            return
        if excess := queue_limit.excess(len(self._queue)):
            evictable = [scope for scope, can_evict in self._queue.items() if can_evict]
            for scope in evictable[-excess:]:
                del self._queue[scope]
                scope.reschedule(0)  # Expire it now, which cancels the request in `queued`.
        raise OverloadedError(queue_limit.limit)

    @asynccontextmanager
    async def queued(self, *, is_evictable: bool) -> AsyncIterator[None]:
        """Count a request as queued during the block. Eviction raises OverloadedError in it."""
        scope = asyncio.timeout(None)
        try:
            async with scope:
                self._queue[scope] = is_evictable
                try:
                    yield
                finally:
                    self._queue.pop(scope, None)
        except TimeoutError:
            if scope.expired():
                raise OverloadedError(len(self._queue)) from None
            raise
        if queue_limit := self._current_limit():
            queue_limit.record_answer(len(self._queue))

    def _current_limit(self) -> QueueLimit | None:
        if (plan := self._steady_plan()) is not self._plan:
            self._plan = plan
            self._queue_limit = QueueLimit(plan.predicted, len(self._queue)) if plan else None
        return self._queue_limit
