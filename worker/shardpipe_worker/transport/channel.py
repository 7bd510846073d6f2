"""A ZeroMQ socket on the event loop, with a callback for each message.

zmq.asyncio makes a future for every send and receive, which costs more than a small shard's run.
"""

import asyncio
from collections.abc import Callable, Sequence

import zmq

from shardpipe_worker.transport.fragments import Frame, in_slices, joined

_EVENTS, _POLLIN, _MORE = int(zmq.EVENTS), int(zmq.POLLIN), int(zmq.SNDMORE)
_BATCH = 32
"""Messages handled in a row, before the loop's other work gets a turn."""


class Channel:
    """For sockets without a high-water mark, on which sending never blocks."""

    def __init__(
        self, socket: zmq.Socket[bytes], on_message: Callable[[list[memoryview]], None]
    ) -> None:
        self._socket = socket
        self._on_message = on_message
        self._loop = asyncio.get_running_loop()
        self._descriptor = socket.fileno()
        self._check_due = False
        self._is_closed = False
        self._loop.add_reader(self._descriptor, self._receive)
        self._check_soon()

    def send(self, frames: Sequence[Frame]) -> None:
        """Large frames are not copied, so they must not change afterwards."""
        *first, last = in_slices(frames)
        for frame in first:
            self._socket.send(frame, _MORE, copy=False)
        self._socket.send(last, copy=False)
        if self._has_message():
            self._check_soon()

    def close(self) -> None:
        self._is_closed = True
        self._loop.remove_reader(self._descriptor)
        self._socket.close(linger=0)

    def _has_message(self) -> bool:
        return not self._is_closed and bool(int(self._socket.get(_EVENTS)) & _POLLIN)

    def _check_soon(self) -> None:
        # The descriptor signals once for any number of messages, and a send can swallow that.
        if not self._check_due:
            self._check_due = True
            self._loop.call_soon(self._receive)

    def _receive(self) -> None:
        self._check_due = False
        try:
            for _ in range(_BATCH):
                if not self._has_message():
                    return
                frames = [self._socket.recv(copy=False)]
                while frames[-1].more:
                    frames.append(self._socket.recv(copy=False))
                self._on_message(joined([frame.buffer for frame in frames]))
        except Exception:
            self._check_soon()
            raise
        self._check_soon()
