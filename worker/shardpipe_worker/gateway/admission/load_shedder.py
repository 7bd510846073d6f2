"""Turning clients away while the pipeline has more to do than its backlog allows."""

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
        """`steady_plan` gives None during a change of plan, when a long queue is no overload."""
        self._steady_plan = steady_plan
        self._plan: Plan | None = None
        self._backlog: QueueLimit | None = None
        self._places: dict[asyncio.Timeout, bool] = {}
        """In order of arrival, with whether each may be taken away again."""

    def check(self, unread: int) -> None:
        """Before a request's body is read. So many others are `unread` still."""
        backlog = self._current()
        if backlog is None or backlog.admits(len(self._places) + unread):
            return
        if excess := backlog.excess(len(self._places)):
            revocable = [place for place, is_revocable in self._places.items() if is_revocable]
            for place in revocable[-excess:]:
                del self._places[place]
                place.reschedule(0)
        raise OverloadedError(backlog.limit)

    @asynccontextmanager
    async def place(self, *, is_revocable: bool) -> AsyncIterator[None]:
        """Around the wait for an answer, which is cancelled if the place is taken away."""
        place = asyncio.timeout(None)
        try:
            async with place:
                self._places[place] = is_revocable
                try:
                    yield
                finally:
                    self._places.pop(place, None)
        except TimeoutError:
            if place.expired():
                raise OverloadedError(len(self._places)) from None
            raise
        if backlog := self._current():
            backlog.note_answer(len(self._places))

    def _current(self) -> QueueLimit | None:
        if (plan := self._steady_plan()) is not self._plan:
            self._plan = plan
            self._backlog = QueueLimit(plan.predicted, held=len(self._places)) if plan else None
        return self._backlog
