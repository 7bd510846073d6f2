"""Limits the bytes of requests in memory. A request waits here before its body is read."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from shardpipe.errors import UnavailableError
from shardpipe.units import KIB, MIB, format_bytes

LIMIT_BYTES = 64 * MIB
WAIT_SECONDS = 10.0

_POLL_SECONDS = 0.02
_SLOW_POLL_SECONDS = 0.25
_MIN_PROGRESS_BYTES = 50 * KIB  # An upload is slow if less than this arrives between two polls.


@dataclass(eq=False)
class Reservation:
    wanted_bytes: int = 0
    held_bytes: int = 0  # What has been granted. The request waits while it wants more.
    is_slow: bool = False
    granted: asyncio.Event = field(default_factory=asyncio.Event)


class MemoryLimiter:
    """Grants memory in FIFO order. The oldest request may exceed the limit, so none deadlocks.

    A slow upload gives up the memory that it has not filled, and its privilege as the oldest.
    """

    def __init__(self, limit_bytes: int = LIMIT_BYTES, wait_seconds: float = WAIT_SECONDS) -> None:
        self._limit_bytes = limit_bytes
        self._wait_seconds = wait_seconds
        self._reservations: list[Reservation] = []

    @property
    def held_bytes(self) -> int:
        return sum(reservation.held_bytes for reservation in self._reservations)

    @property
    def waiting(self) -> int:
        return sum(each.wanted_bytes > each.held_bytes for each in self._reservations)

    @contextmanager
    def reserve(self, max_waiting: int) -> Iterator[Reservation]:
        """Open an empty reservation. Keep it while the request or its reply is in memory."""
        if self.waiting >= max_waiting:
            raise self._busy_error()
        reservation = Reservation()
        self._reservations.append(reservation)
        try:
            yield reservation
        finally:
            self._reservations.remove(reservation)
            self._grant()

    async def resize(self, reservation: Reservation, size_bytes: int) -> None:
        """Set the size of a reservation. Growing may wait, and time out with UnavailableError."""
        reservation.wanted_bytes, reservation.is_slow = size_bytes, False
        reservation.held_bytes = min(reservation.held_bytes, size_bytes)
        self._grant()
        if reservation.held_bytes < size_bytes:
            reservation.granted.clear()
            try:
                async with asyncio.timeout(self._wait_seconds):
                    await reservation.granted.wait()
            except TimeoutError:
                raise self._busy_error() from None

    @contextmanager
    def watch_upload(
        self,
        reservation: Reservation,
        progress_bytes: Callable[[], int],
        filled_bytes: Callable[[], int],
    ) -> Iterator[None]:
        """Shrink the reservation to `filled_bytes` if the upload in the block is slow.

        `progress_bytes` is any count that grows as the body arrives.
        """
        loop = asyncio.get_running_loop()
        timer: asyncio.TimerHandle

        def poll(before_bytes: int | None) -> None:
            nonlocal timer
            if reservation.is_slow:  # It can't shrink further until the next `resize`.
                timer = loop.call_later(_SLOW_POLL_SECONDS, poll, None)
                return
            now_bytes = progress_bytes()
            is_slow = before_bytes is not None and now_bytes - before_bytes < _MIN_PROGRESS_BYTES
            if is_slow and reservation.held_bytes == reservation.wanted_bytes:
                reservation.held_bytes = min(reservation.held_bytes, filled_bytes())
                reservation.wanted_bytes = reservation.held_bytes
                reservation.is_slow = True
                self._grant()
            timer = loop.call_later(_POLL_SECONDS, poll, now_bytes)

        # Most bodies arrive before the first poll, and so are never polled.
        timer = loop.call_later(_POLL_SECONDS, poll, None)
        try:
            yield
        finally:
            timer.cancel()

    def _grant(self) -> None:
        """Grant what is wanted, oldest first, and stop at the first request that does not fit."""
        free_bytes = self._limit_bytes - self.held_bytes
        may_exceed, older_bytes = True, 0
        for reservation in self._reservations:
            if extra_bytes := reservation.wanted_bytes - reservation.held_bytes:
                if not may_exceed and extra_bytes > free_bytes:
                    return
                free_bytes -= extra_bytes
                reservation.held_bytes = reservation.wanted_bytes
                reservation.granted.set()
            older_bytes += reservation.held_bytes
            # The right to exceed the limit passes over slow uploads, until they alone fill it.
            may_exceed = may_exceed and reservation.is_slow and older_bytes < self._limit_bytes

    def _busy_error(self) -> UnavailableError:
        return UnavailableError(
            f"The gateway is busy: it holds {format_bytes(self._limit_bytes)} of requests at a "
            "time. Try again, with fewer at once."
        )
