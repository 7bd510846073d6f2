"""The server side of the transport: the listening socket, and the RPC server on top of it."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence

import msgspec
import zmq
import zmq.asyncio
from zmq.auth.asyncio import AsyncioAuthenticator

from shardpipe.api.control import Failure, OnProgress, Progress
from shardpipe.errors import InputError, ShardpipeError
from shardpipe_worker.transport import messages
from shardpipe_worker.transport.async_socket import AsyncSocket
from shardpipe_worker.transport.heartbeat import serve_heartbeats
from shardpipe_worker.transport.keys import CurveKeys, is_unix_socket
from shardpipe_worker.transport.messages import FromWorker, RpcBody, RpcRequest, ToWorker

_log = logging.getLogger(__name__)

RpcHandler = Callable[[bytes, RpcBody, OnProgress], Awaitable[object]]
"""Takes the sender, the request's body and a progress callback, and returns the reply's value."""


class Listener:
    """A ROUTER socket and its heartbeat server. A sender is known by its ZeroMQ routing id."""

    def __init__(self, context: zmq.SyncContext, address: str, keys: CurveKeys) -> None:
        # Without an authenticator, CURVE admits any client that knows the public key.
        self._authenticator = AsyncioAuthenticator(zmq.asyncio.Context(context))
        if not is_unix_socket(address):
            self._authenticator.start()
            self._authenticator.configure_curve_callback("*", keys)
        self._router = context.socket(zmq.ROUTER)
        keys.secure(self._router, address, server=True)
        self._router.set_hwm(0)  # Credits bound the queues, in bytes.
        self._router.setsockopt(zmq.ROUTER_HANDOVER, True)  # A gateway may reconnect under its id.
        try:
            self._router.bind(address)
            self._heartbeat_context = serve_heartbeats(address, keys)
        except (zmq.ZMQError, ValueError) as error:
            self._router.close()
            self._authenticator.stop()
            raise InputError(f"Can't listen on {address}: {error}.") from error

    def serve(self, on_message: Callable[[bytes, ToWorker, Sequence[memoryview]], None]) -> None:
        def receive(frames: list[memoryview]) -> None:  # The sender, the header, then tensors.
            try:
                message = messages.decode(messages.TO_WORKER, frames[1])
            except ShardpipeError as error:
                _log.warning("Dropped %s", error)
            else:
                on_message(bytes(frames[0]), message, frames[2:])

        self._socket = AsyncSocket(self._router, receive)

    def send(self, to: bytes, message: FromWorker, frames: Sequence[memoryview] = ()) -> None:
        """Send a message, or drop it if the peer has disconnected and so abandoned its attempts."""
        self._socket.send([to, messages.encode(message), *frames])

    def close(self) -> None:
        self._socket.close()
        self._authenticator.stop()
        self._heartbeat_context.term()


class RpcServer:
    """Runs each `Peer.call` as a task, and replies with the handler's result or exception."""

    def __init__(self, listener: Listener, handler: RpcHandler) -> None:
        self._listener = listener
        self._handler = handler
        self._tasks: set[asyncio.Task[None]] = set()

    def accept(self, sender: bytes, request: RpcRequest) -> None:
        # Tasks start in the order of creation, so calls take effect in the order sent.
        task = asyncio.create_task(self._reply(sender, request))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _reply(self, sender: bytes, request: RpcRequest) -> None:
        def on_progress(progress: Progress) -> None:
            self._listener.send(sender, messages.RpcProgress(request.id, progress))

        value = failure = None
        try:
            value = await self._handler(sender, request.body, on_progress)
        except Exception as error:
            if not isinstance(error, ShardpipeError):
                _log.exception("%s failed", type(request.body).__name__)
            failure = Failure.of(error)
        encoded = msgspec.Raw(messages.encode(value))
        self._listener.send(sender, messages.RpcReply(request.id, encoded, failure))
