"""A ZeroMQ socket on the event loop, with a callback for each message.

zmq.asyncio makes a future for every send and receive, which costs more than a small shard's run.

Large frames are sent in fragments, so that one is encrypted while the previous one travels or is
decrypted. A full-size fragment means that the frame continues. A shorter or empty one ends it.
"""

import asyncio
from collections.abc import Callable, Iterable

import zmq

from shardpipe.runtime.heap import MESSAGE_BLOCK_BYTES
from shardpipe.units import KIB

FRAGMENT_BYTES = 208 * KIB
_EVENTS, _POLLIN, _MORE = int(zmq.EVENTS), int(zmq.POLLIN), int(zmq.SNDMORE)
_MAX_MESSAGES_PER_POLL = 32  # Then the event loop's other work may run.

_Buffer = bytes | memoryview


class AsyncSocket:
    """Wraps a socket that has no high-water mark, so that sending never blocks."""

    def __init__(
        self, socket: zmq.Socket[bytes], on_message: Callable[[list[memoryview]], None]
    ) -> None:
        self._socket = socket
        self._on_message = on_message
        self._loop = asyncio.get_running_loop()
        self._descriptor = socket.fileno()
        self._is_poll_scheduled = False
        self._is_closed = False
        self._loop.add_reader(self._descriptor, self._poll)
        self._schedule_poll()

    def send(self, frames: Iterable[_Buffer]) -> None:
        """Send one message. Large frames are not copied, so they must not change afterwards."""
        *leading, last = fragment(frames)
        for frame in leading:
            self._socket.send(frame, _MORE, copy=False)
        self._socket.send(last, copy=False)
        if self._has_message():
            self._schedule_poll()

    def close(self) -> None:
        self._is_closed = True
        self._loop.remove_reader(self._descriptor)
        self._socket.close(linger=0)

    def _has_message(self) -> bool:
        return not self._is_closed and bool(int(self._socket.get(_EVENTS)) & _POLLIN)

    def _schedule_poll(self) -> None:
        # The descriptor is edge-triggered, and a send can consume the edge.
        if not self._is_poll_scheduled:
            self._is_poll_scheduled = True
            self._loop.call_soon(self._poll)

    def _poll(self) -> None:
        self._is_poll_scheduled = False
        try:
            for _ in range(_MAX_MESSAGES_PER_POLL):
                if not self._has_message():
                    return
                frames = [self._socket.recv(copy=False)]
                while frames[-1].more:
                    frames.append(self._socket.recv(copy=False))
                self._on_message(reassemble([frame.buffer for frame in frames]))
        except Exception:  # The callback failed, but other messages may still be waiting.
            self._schedule_poll()
            raise
        self._schedule_poll()


def fragment(frames: Iterable[_Buffer]) -> list[_Buffer]:
    """Split large frames. Very large ones stay whole: fragments would bloat the receiver's heap."""
    fragments: list[_Buffer] = []
    for frame in frames:
        if FRAGMENT_BYTES <= len(frame) <= MESSAGE_BLOCK_BYTES:
            # With the + 1, an exact multiple of FRAGMENT_BYTES ends in an empty fragment.
            view, starts = memoryview(frame), range(0, len(frame) + 1, FRAGMENT_BYTES)
            fragments += (view[start : start + FRAGMENT_BYTES] for start in starts)
        else:
            fragments.append(frame)
    return fragments


def reassemble(fragments: Iterable[memoryview]) -> list[memoryview]:
    """Join one message's fragments into frames. The end of the message also ends a frame."""
    frames: list[memoryview] = []
    pending: list[memoryview] = []
    for received in fragments:
        if len(received) == FRAGMENT_BYTES:
            pending.append(received)
        elif pending:
            frames.append(memoryview(b"".join([*pending, received])))
            pending.clear()
        else:
            frames.append(received)
    return [*frames, memoryview(b"".join(pending))] if pending else frames
