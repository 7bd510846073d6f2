"""Load shedding: refuses requests while the pipeline's queue is at its limit."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from shardpipe.api.plan import Plan
from shardpipe.errors import UnavailableError
from shardpipe_worker.gateway.admission.queue_limit import QueueLimit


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
                scope.reschedule(0)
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
