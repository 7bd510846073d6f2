"""The client side of the transport: one connection to a `Listener`, with RPC and heartbeats."""

import asyncio
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import msgspec
import zmq

from shardpipe.api.control import OnProgress
from shardpipe.errors import ShardpipeError, UnavailableError
from shardpipe_worker.transport import messages as m
from shardpipe_worker.transport.async_socket import AsyncSocket
from shardpipe_worker.transport.heartbeat import HeartbeatClient
from shardpipe_worker.transport.keys import CurveKeys

_T = TypeVar("_T")
Delivery = m.Tensors | m.Ack | m.Rejection | m.Crash  # The messages about attempts.

_CLOSED = "its connection closed"
_monitor_ids = itertools.count()


class PeerDownError(UnavailableError):
    """The connection failed before the reply arrived."""


@dataclass(frozen=True)
class Dialer:
    """The keys, identity and ZeroMQ contexts that all connections of a process share."""

    keys: CurveKeys
    identity: str | None = None
    """A gateway's routing id, to which workers send results."""
    data_context: zmq.SyncContext = field(default_factory=zmq.Context)
    heartbeat_context: zmq.SyncContext = field(default_factory=zmq.Context)
    """A second context has its own I/O thread, which encrypting a large tensor does not delay."""


class Peer:
    """A connection that ends at its first failure. Reconnecting would hide lost messages."""

    def __init__(
        self,
        dialer: Dialer,
        address: str,
        on_delivery: Callable[[Delivery, Sequence[memoryview]], None] | None = None,
    ) -> None:
        self.address = address
        self.failure: str | None = None  # Why the connection ended. None while it lasts.
        self.on_state_change: Callable[[], None] = lambda: None
        """Called when the connection fails, or the worker sends `SyncNow`."""
        self.on_notification: Callable[[m.Notification], None] = lambda _: None
        self._on_delivery = on_delivery
        self._is_up_or_failed = asyncio.Event()
        self._call_ids = itertools.count()
        self._calls: dict[int, tuple[asyncio.Future[m.RpcReply | None], OnProgress | None]] = {}

        socket = dialer.data_context.socket(zmq.DEALER)
        dialer.keys.secure(socket, address, server=False)
        socket.set_hwm(0)  # Credits bound the queues, in bytes.
        if dialer.identity:
            socket.setsockopt(zmq.ROUTING_ID, dialer.identity.encode())
        monitor = socket.get_monitor_socket(
            zmq.EVENT_DISCONNECTED, f"inproc://monitor-{next(_monitor_ids)}"
        )
        socket.connect(address)
        self._stop_monitoring = socket.disable_monitor
        self._monitor = AsyncSocket(monitor, lambda _: self.close(_CLOSED))
        self._socket = AsyncSocket(socket, self._receive)
        self._heartbeat = HeartbeatClient(dialer.heartbeat_context, address, dialer.keys)
        self._beat()

    @property
    def up(self) -> bool:
        return self._heartbeat.has_echo and self.failure is None

    @property
    def has_exited(self) -> bool:
        """Whether the peer's process has exited, as opposed to being frozen or unreachable."""
        return self.failure == _CLOSED

    async def wait_until_up(self) -> bool:
        """Wait for the first heartbeat or for a failure, and return whether the peer is up."""
        await self._is_up_or_failed.wait()
        return self.up

    def send(self, message: m.ToWorker, frames: Sequence[memoryview] = ()) -> None:
        if self.failure is None:
            self._socket.send([m.encode(message), *frames])

    async def call(
        self,
        body: m.RpcBody,
        reply_type: type[_T],
        *,
        frames: Sequence[memoryview] = (),
        on_progress: OnProgress | None = None,
    ) -> _T:
        """Make an RPC. There is no deadline: it waits for as long as the connection is up."""
        call_id = next(self._call_ids)
        future: asyncio.Future[m.RpcReply | None] = asyncio.get_running_loop().create_future()
        self._calls[call_id] = future, on_progress
        try:
            self.send(m.RpcRequest(call_id, body), frames)
            reply = None if self.failure else await future
        finally:
            del self._calls[call_id]
        if reply is None:
            raise PeerDownError(self.failure)
        if reply.failure:
            raise reply.failure.error()
        return msgspec.msgpack.decode(reply.value, type=reply_type)

    def close(self, reason: str = "it is no longer used") -> None:
        if self.failure:
            return
        self.failure = reason
        self._timer.cancel()
        for future, _ in self._calls.values():
            if not future.done():
                future.set_result(None)  # `call` raises PeerDownError for this.
        self._stop_monitoring()
        self._monitor.close()
        self._socket.close()
        self._heartbeat.close()
        self._is_up_or_failed.set()
        self.on_state_change()

    def _receive(self, frames: list[memoryview]) -> None:
        try:
            message = m.decode(m.FROM_WORKER, frames[0])
        except ShardpipeError as error:
            self.close(f"it sent {error}")
            return
        if isinstance(message, m.RpcReply | m.RpcProgress):
            future, on_progress = self._calls.get(message.call_id, (None, None))
            if isinstance(message, m.RpcProgress) and on_progress:
                on_progress(message.progress)
            elif isinstance(message, m.RpcReply) and future and not future.done():
                future.set_result(message)
        elif isinstance(message, m.SyncNow):
            self.on_state_change()
        elif not isinstance(message, Delivery):
            self.on_notification(message)
        elif self._on_delivery:
            self._on_delivery(message, frames[1:])

    def _beat(self) -> None:
        if not self._heartbeat.beat():
            was_up = self._heartbeat.has_echo
            self.close("it stopped answering heartbeats" if was_up else "it does not answer")
            return
        if self._heartbeat.has_echo:
            self._is_up_or_failed.set()
        # Timers are aligned, so that one wake-up of a slow board serves all its connections.
        loop, interval = asyncio.get_running_loop(), self._heartbeat.interval_seconds
        self._timer = loop.call_at((round(loop.time() / interval) + 1) * interval, self._beat)
