"""A bound on the bytes of requests in memory. A request waits here before its body is read."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from shardpipe.errors import UnavailableError
from shardpipe.units import KIB, MIB, format_bytes

HELD_BYTES = 64 * MIB
WAIT_SECONDS = 10.0

_LOOK_SECONDS = 0.02
_SLOW_LOOK_SECONDS = 0.25
_BRISK_BYTES = 50 * KIB
"""A body of which less arrives between two looks is slow."""


@dataclass(eq=False)
class Reservation:
    wanted_bytes: int = 0
    held_bytes: int = 0
    is_slow: bool = False
    granted: asyncio.Event = field(default_factory=asyncio.Event)


class MemoryLimiter:
    """First come, first served. The oldest request gets what it wants, so one always advances.

    A slow sender gives up the room that it has not filled, and its turn as the oldest.
    """

    def __init__(self, limit_bytes: int = HELD_BYTES, wait_seconds: float = WAIT_SECONDS) -> None:
        self._limit_bytes = limit_bytes
        self._wait_seconds = wait_seconds
        self._tickets: list[Reservation] = []

    @property
    def held_bytes(self) -> int:
        return sum(ticket.held_bytes for ticket in self._tickets)

    @property
    def waiting(self) -> int:
        return sum(ticket.wanted_bytes > ticket.held_bytes for ticket in self._tickets)

    @contextmanager
    def ticket(self, max_waiting: int) -> Iterator[Reservation]:
        """A place in the line, for as long as the request or its reply is in memory."""
        if self.waiting >= max_waiting:
            raise self._full()
        ticket = Reservation()
        self._tickets.append(ticket)
        try:
            yield ticket
        finally:
            self._tickets.remove(ticket)
            self._grant()

    async def hold(self, ticket: Reservation, size_bytes: int) -> None:
        """Sets what the ticket holds, waiting for room if that is more than before."""
        ticket.wanted_bytes, ticket.is_slow = size_bytes, False
        ticket.held_bytes = min(ticket.held_bytes, size_bytes)
        self._grant()
        if ticket.held_bytes < size_bytes:
            ticket.granted.clear()
            try:
                async with asyncio.timeout(self._wait_seconds):
                    await ticket.granted.wait()
            except TimeoutError:
                raise self._full() from None

    @contextmanager
    def arriving(
        self,
        ticket: Reservation,
        progress_bytes: Callable[[], int],
        filled_bytes: Callable[[], int],
    ) -> Iterator[None]:
        """Watches a body come in. `progress_bytes` is any count that grows with it."""
        loop = asyncio.get_running_loop()
        timer: asyncio.TimerHandle

        def look(before_bytes: int | None) -> None:
            nonlocal timer
            if ticket.is_slow:  # It has nothing more to give up, until it asks for room again.
                timer = loop.call_later(_SLOW_LOOK_SECONDS, look, None)
                return
            now_bytes = progress_bytes()
            is_slow = before_bytes is not None and now_bytes - before_bytes < _BRISK_BYTES
            if is_slow and ticket.held_bytes == ticket.wanted_bytes:
                ticket.wanted_bytes = ticket.held_bytes = min(ticket.held_bytes, filled_bytes())
                ticket.is_slow = True
                self._grant()
            timer = loop.call_later(_LOOK_SECONDS, look, now_bytes)

        # Most bodies are in before the first look, and so cost none.
        timer = loop.call_later(_LOOK_SECONDS, look, None)
        try:
            yield
        finally:
            timer.cancel()

    def _grant(self) -> None:
        free_bytes = self._limit_bytes - self.held_bytes
        is_oldest, slow_bytes = True, 0
        for ticket in self._tickets:
            if extra_bytes := ticket.wanted_bytes - ticket.held_bytes:
                if not is_oldest and extra_bytes > free_bytes:
                    return
                free_bytes -= extra_bytes
                ticket.held_bytes = ticket.wanted_bytes
                ticket.granted.set()
            slow_bytes += ticket.held_bytes
            is_oldest = is_oldest and ticket.is_slow and slow_bytes < self._limit_bytes

    def _full(self) -> UnavailableError:
        return UnavailableError(
            f"The gateway is busy: it holds {format_bytes(self._limit_bytes)} of requests at a "
            "time. Try again, with fewer at once."
        )
