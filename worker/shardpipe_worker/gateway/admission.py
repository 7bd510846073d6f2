"""A bound on the bytes of requests in memory. A request waits here before its body is read."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from shardpipe.errors import UnavailableError
from shardpipe.units import MIB, format_bytes

HELD_BYTES = 64 * MIB
WAIT_SECONDS = 10.0


@dataclass(eq=False)
class Ticket:
    wanted_bytes: int = 0
    held_bytes: int = 0
    granted: asyncio.Event = field(default_factory=asyncio.Event)


class Admission:
    """First come, first served. The oldest request gets what it wants, so one always advances."""

    def __init__(self, limit_bytes: int = HELD_BYTES, wait_seconds: float = WAIT_SECONDS) -> None:
        self._limit_bytes = limit_bytes
        self._wait_seconds = wait_seconds
        self._tickets: list[Ticket] = []

    @property
    def held_bytes(self) -> int:
        return sum(ticket.held_bytes for ticket in self._tickets)

    @property
    def waiting(self) -> int:
        return sum(ticket.wanted_bytes > ticket.held_bytes for ticket in self._tickets)

    @contextmanager
    def ticket(self, max_waiting: int) -> Iterator[Ticket]:
        """A place in the line, for as long as the request or its reply is in memory."""
        if self.waiting >= max_waiting:
            raise self._full()
        ticket = Ticket()
        self._tickets.append(ticket)
        try:
            yield ticket
        finally:
            self._tickets.remove(ticket)
            self._grant()

    async def hold(self, ticket: Ticket, size_bytes: int) -> None:
        """Sets what the ticket holds, waiting for room if that is more than before."""
        ticket.wanted_bytes = size_bytes
        ticket.held_bytes = min(ticket.held_bytes, size_bytes)
        self._grant()
        if ticket.held_bytes < size_bytes:
            ticket.granted.clear()
            try:
                async with asyncio.timeout(self._wait_seconds):
                    await ticket.granted.wait()
            except TimeoutError:
                raise self._full() from None

    def _grant(self) -> None:
        free_bytes = self._limit_bytes - self.held_bytes
        for place, ticket in enumerate(self._tickets):
            if extra_bytes := ticket.wanted_bytes - ticket.held_bytes:
                if place and extra_bytes > free_bytes:
                    return
                free_bytes -= extra_bytes
                ticket.held_bytes = ticket.wanted_bytes
                ticket.granted.set()

    def _full(self) -> UnavailableError:
        return UnavailableError(
            f"The gateway is busy: it holds {format_bytes(self._limit_bytes)} of requests at a "
            "time. Try again, with fewer at once."
        )
