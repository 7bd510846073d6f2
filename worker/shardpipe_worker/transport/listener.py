"""The worker's socket, on which tensors and calls come in and results go back."""

import logging
from collections.abc import Callable, Sequence

import zmq
import zmq.asyncio
from zmq.auth.asyncio import AsyncioAuthenticator

from shardpipe.errors import InputError, ShardpipeError
from shardpipe_worker.transport import messages
from shardpipe_worker.transport.channel import Channel
from shardpipe_worker.transport.heartbeat import HeartbeatServer
from shardpipe_worker.transport.keys import Keys, is_private
from shardpipe_worker.transport.messages import FromWorker, ToWorker

_log = logging.getLogger(__name__)

OnMessage = Callable[[bytes, ToWorker, Sequence[memoryview]], None]


class _OnlyOurKey:
    def __init__(self, keys: Keys) -> None:
        self._keys = keys

    def callback(self, domain: str, key: bytes) -> bool:
        return key == self._keys.public


class Listener:
    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], address: str, keys: Keys) -> None:
        # Without an authenticator, CURVE admits any client that knows the public key.
        self._authenticator = AsyncioAuthenticator(zmq.asyncio.Context(context))
        if not is_private(address):
            self._authenticator.start()
            self._authenticator.configure_curve_callback("*", _OnlyOurKey(keys))
        self._socket = context.socket(zmq.ROUTER)
        keys.secure(self._socket, address, server=True)
        self._socket.set_hwm(0)  # Credits bound the queues, in bytes.
        self._socket.setsockopt(zmq.ROUTER_HANDOVER, True)
        try:
            self._socket.bind(address)
            self._echo = HeartbeatServer(address, keys)
        except (zmq.ZMQError, ValueError) as error:
            self._socket.close()
            self._authenticator.stop()
            raise InputError(f"Can't listen on {address}: {error}.") from error

    def serve(self, on_message: OnMessage) -> None:
        def receive(frames: list[memoryview]) -> None:
            try:
                message = messages.decode(messages.TO_WORKER, frames[1])
            except ShardpipeError as error:
                _log.warning("Dropped %s", error)
            else:
                on_message(bytes(frames[0]), message, frames[2:])

        self._channel = Channel(self._socket, receive)

    def send(self, to: bytes, message: FromWorker, frames: Sequence[memoryview] = ()) -> None:
        """Dropped if that peer has gone, in which case it has given the attempt up, too."""
        self._channel.send([to, messages.encode(message), *frames])

    def close(self) -> None:
        self._channel.close()
        self._authenticator.stop()
        self._echo.close()
