"""A subscriber's bounded queue. On overflow, the oldest events are replaced by a `missed` event."""

import asyncio
from collections import deque

from shardpipe.units import MIB

MAX_EVENTS = 256
MAX_BYTES = 4 * MIB


def encode_event(event_type: str, data: bytes) -> bytes:
    return b"event: %s\ndata: %s\n\n" % (event_type.encode(), data)


class Subscription:
    def __init__(self) -> None:
        self._events: deque[bytes] = deque()
        self._bytes = 0
        self._missed = 0
        self._is_closed = False
        self._changed = asyncio.Event()

    def put(self, event: bytes) -> None:
        self._events.append(event)
        self._bytes += len(event)
        # Drop the oldest while over either limit, but keep the newest event however large it is.
        while len(self._events) > (MAX_EVENTS if self._bytes <= MAX_BYTES else 1):
            self._bytes -= len(self._events.popleft())
            self._missed += 1
        self._changed.set()

    def close(self) -> None:
        self._is_closed = True
        self._changed.set()

    async def get(self) -> bytes | None:
        """Wait for the next event. Return None once the subscription is closed."""
        while not (self._events or self._is_closed):
            self._changed.clear()
            await self._changed.wait()
        if self._is_closed:
            return None
        if self._missed:
            missed, self._missed = self._missed, 0
            return encode_event("missed", b"%d" % missed)
        self._bytes -= len(self._events[0])
        return self._events.popleft()
