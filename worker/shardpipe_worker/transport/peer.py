"""One connection to a worker, from its opening to its first failure."""

import asyncio
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import msgspec
import zmq

from shardpipe.api.control import Progress
from shardpipe.errors import ShardpipeError, UnavailableError
from shardpipe_worker.transport import messages
from shardpipe_worker.transport.camera_messages import FromCamera
from shardpipe_worker.transport.channel import Channel
from shardpipe_worker.transport.heartbeat import HeartbeatClient
from shardpipe_worker.transport.keys import Keys
from shardpipe_worker.transport.messages import (
    Ack,
    Crash,
    Rejection,
    RpcBody,
    RpcProgress,
    RpcReply,
    RpcRequest,
    SyncNow,
    Tensors,
    ToWorker,
)

_T = TypeVar("_T")
Delivery = Tensors | Ack | Rejection | Crash
OnProgress = Callable[[Progress], None]

_CLOSED = "its connection closed"
_monitor_ids = itertools.count()


class PeerDownError(UnavailableError):
    pass


@dataclass(frozen=True)
class Dialer:
    """What the connections of one process have in common."""

    keys: Keys
    identity: str | None = None
    """A gateway's name for itself, by which workers send results back."""
    data: zmq.Context[zmq.Socket[bytes]] = field(default_factory=zmq.Context)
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
        self.on_alarm: Callable[[], None] = lambda: None
        """Called when the connection fails, or the worker raises an Alarm."""
        self.on_feed: Callable[[FromCamera], None] = lambda _: None
        self._on_delivery = on_delivery
        self._settled = asyncio.Event()
        self._call_ids = itertools.count()
        self._calls: dict[int, tuple[asyncio.Future[RpcReply | None], OnProgress | None]] = {}

        socket = dialer.data.socket(zmq.DEALER)
        dialer.keys.secure(socket, address, server=False)
        socket.set_hwm(0)  # Credits bound the queues, in bytes.
        if dialer.identity:
            socket.setsockopt(zmq.ROUTING_ID, dialer.identity.encode())
        monitor = socket.get_monitor_socket(
            zmq.EVENT_DISCONNECTED, f"inproc://monitor-{next(_monitor_ids)}"
        )
        socket.connect(address)
        self._stop_monitoring = socket.disable_monitor
        self._monitor = Channel(monitor, lambda _: self.close(_CLOSED))
        self._channel = Channel(socket, self._receive)
        self._pulse = HeartbeatClient(dialer.beats, address, dialer.keys)
        self._beat()

    @property
    def up(self) -> bool:
        return self._pulse.heard and self.failure is None

    @property
    def has_ended(self) -> bool:
        """Whether its process is gone, as opposed to frozen or out of reach."""
        return self.failure == _CLOSED

    async def reached(self) -> bool:
        """Wait for the first heartbeat, or the failure."""
        await self._settled.wait()
        return self.up

    def send(self, message: ToWorker, frames: Sequence[memoryview] = ()) -> None:
        if self.failure is None:
            self._channel.send([messages.encode(message), *frames])

    async def call(
        self,
        question: RpcBody,
        answer_type: type[_T],
        *,
        frames: Sequence[memoryview] = (),
        on_progress: OnProgress | None = None,
    ) -> _T:
        """Wait for the answer for as long as the worker lives."""
        call = next(self._call_ids)
        future: asyncio.Future[RpcReply | None] = asyncio.get_running_loop().create_future()
        self._calls[call] = future, on_progress
        try:
            self.send(RpcRequest(call, question), frames)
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
        self._timer.cancel()
        for future, _ in self._calls.values():
            if not future.done():
                future.set_result(None)
        self._stop_monitoring()
        self._monitor.close()
        self._channel.close()
        self._pulse.close()
        self._settled.set()
        self.on_alarm()

    def _receive(self, frames: list[memoryview]) -> None:
        try:
            message = messages.decode(messages.FROM_WORKER, frames[0])
        except ShardpipeError as error:
            self.close(f"it sent {error}")
            return
        if isinstance(message, RpcReply | RpcProgress):
            future, on_progress = self._calls.get(message.call, (None, None))
            if isinstance(message, RpcProgress) and on_progress:
                on_progress(message.progress)
            elif isinstance(message, RpcReply) and future and not future.done():
                future.set_result(message)
        elif isinstance(message, SyncNow):
            self.on_alarm()
        elif isinstance(message, FromCamera):
            self.on_feed(message)
        elif self._on_delivery:
            self._on_delivery(message, frames[1:])

    def _beat(self) -> None:
        if not self._pulse.beat():
            heard = self._pulse.heard
            self.close("it stopped answering heartbeats" if heard else "it does not answer")
            return
        if self._pulse.heard:
            self._settled.set()
        # On a grid, so that one wake-up of a slow board serves all its connections.
        loop, interval = asyncio.get_running_loop(), self._pulse.interval_seconds
        self._timer = loop.call_at((round(loop.time() / interval) + 1) * interval, self._beat)
