"""One connection to a worker, from its opening to its first failure."""

import asyncio
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import msgspec
import zmq
import zmq.asyncio

from shardpipe.api.control import Progress
from shardpipe.errors import UnavailableError
from shardpipe_worker.transport import messages
from shardpipe_worker.transport.heartbeat import INTERVAL_SECONDS, Pulse
from shardpipe_worker.transport.keys import Keys
from shardpipe_worker.transport.messages import (
    Answer,
    Call,
    Question,
    Receipt,
    Rejection,
    Tensors,
    ToWorker,
    Update,
)

_T = TypeVar("_T")
Delivery = Tensors | Receipt | Rejection
OnProgress = Callable[[Progress], None]


class PeerDownError(UnavailableError):
    pass


@dataclass(frozen=True)
class Dialer:
    """What the connections of one process have in common."""

    keys: Keys
    identity: str | None = None
    """A gateway's name for itself, by which workers send results back."""
    data: zmq.asyncio.Context = field(default_factory=zmq.asyncio.Context)
    beats: zmq.Context[zmq.Socket[bytes]] = field(default_factory=zmq.Context)
    """Has an I/O thread of its own, which encrypting a large tensor does not hold up."""


class Peer:
    """It never reconnects: messages may be lost by then, and its owner has to know."""

    def __init__(
        self,
        dialer: Dialer,
        address: str,
        on_delivery: Callable[[Delivery, Sequence[memoryview]], None] | None = None,
    ) -> None:
        self.address = address
        self.failure: str | None = None
        self._on_delivery = on_delivery
        self._settled = asyncio.Event()
        self._down = asyncio.Event()
        self._call_ids = itertools.count()
        self._calls: dict[int, tuple[asyncio.Future[Answer | None], OnProgress | None]] = {}

        self._socket = dialer.data.socket(zmq.DEALER)
        dialer.keys.secure(self._socket, address, server=False)
        self._socket.set_hwm(0)  # Credits bound the queues, in bytes.
        if dialer.identity:
            self._socket.setsockopt(zmq.ROUTING_ID, dialer.identity.encode())
        self._monitor = self._socket.get_monitor_socket(
            zmq.EVENT_DISCONNECTED, f"inproc://monitor-{next(_monitor_ids)}"
        )
        self._socket.connect(address)
        self._pulse = Pulse(dialer.beats, address, dialer.keys)
        self._tasks = [
            asyncio.create_task(job()) for job in (self._receive, self._beat, self._watch)
        ]

    @property
    def up(self) -> bool:
        return self._pulse.heard and self.failure is None

    async def reached(self) -> bool:
        """Wait for the first heartbeat, or the failure."""
        await self._settled.wait()
        return self.up

    async def failed(self) -> None:
        await self._down.wait()

    def send(self, message: ToWorker, frames: Sequence[memoryview] = ()) -> None:
        if self.failure is None:
            self._socket.send_multipart([messages.encode(message), *frames], copy=False)

    async def call(
        self,
        question: Question,
        answer_type: type[_T],
        *,
        frames: Sequence[memoryview] = (),
        on_progress: OnProgress | None = None,
    ) -> _T:
        """Wait for the answer for as long as the worker lives."""
        call = next(self._call_ids)
        future: asyncio.Future[Answer | None] = asyncio.get_running_loop().create_future()
        self._calls[call] = future, on_progress
        try:
            self.send(Call(call, question), frames)
            answer = None if self.failure else await future
        finally:
            del self._calls[call]
        if answer is None:
            raise PeerDownError(self.failure)
        if answer.failure:
            raise answer.failure.error()
        return msgspec.msgpack.decode(answer.value, type=answer_type)

    def close(self, reason: str = "it is no longer used") -> None:
        if self.failure:
            return
        self.failure = reason
        for task in self._tasks:
            task.cancel()
        for future, _ in self._calls.values():
            if not future.done():
                future.set_result(None)
        self._socket.disable_monitor()
        self._monitor.close(linger=0)
        self._socket.close()
        self._pulse.close()
        self._settled.set()
        self._down.set()

    async def _receive(self) -> None:
        while True:
            header, *frames = await self._socket.recv_multipart(copy=False)
            try:
                self._handle(messages.FROM_WORKER.decode(header.buffer), frames)
            except msgspec.DecodeError as error:
                self.close(f"it sent a message that this release can't read ({error})")
                return
            del header, frames  # Or they would be kept until the next message.

    def _handle(self, message: messages.FromWorker, frames: list[zmq.Frame]) -> None:
        if isinstance(message, Answer | Update):
            future, on_progress = self._calls.get(message.call, (None, None))
            if isinstance(message, Update) and on_progress:
                on_progress(message.progress)
            elif isinstance(message, Answer) and future and not future.done():
                future.set_result(message)
        elif self._on_delivery:
            self._on_delivery(message, [frame.buffer for frame in frames])

    async def _beat(self) -> None:
        while self._pulse.beat():
            if self._pulse.heard:
                self._settled.set()
            await asyncio.sleep(INTERVAL_SECONDS)
        self.close("it stopped answering heartbeats" if self._pulse.heard else "it does not answer")

    async def _watch(self) -> None:
        await self._monitor.recv_multipart()
        self.close("its connection closed")


_monitor_ids = itertools.count()
