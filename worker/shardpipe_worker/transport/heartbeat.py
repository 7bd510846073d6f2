"""Telling a worker that is gone from one that is only busy.

Heartbeats have a connection of their own, so no tensor is ever ahead of one. They are echoed
inside libzmq, without the GIL, which loading a shard can hold for seconds.
"""

import contextlib
import threading

import zmq

from shardpipe_worker.transport.keys import Keys, is_private

_INTERVAL_SECONDS = 0.3
_MISSES_ALLOWED = 4
_FIRST_INTERVAL_SECONDS = 0.025
_FIRST_MISSES_ALLOWED = 120
"""Until the first echo: often, to notice it soon, and for longer, to allow for connecting."""
_MAX_FRAME_BYTES = 1024  # Room for CURVE's handshake.


def heartbeat_address(address: str) -> str:
    if is_private(address):
        return f"{address}.beat"
    host, _, port = address.rpartition(":")
    return f"{host}:{int(port) + 1}"


class HeartbeatServer:
    """The worker's end.

    Its context has no authenticator, since that would need the GIL. CURVE still demands the
    server's public key, which is as secret as the pipeline's key.
    """

    def __init__(self, address: str, keys: Keys) -> None:
        self._context = zmq.Context()
        socket = self._context.socket(zmq.ROUTER)
        keys.secure(socket, address, server=True)
        socket.setsockopt(zmq.MAXMSGSIZE, _MAX_FRAME_BYTES)
        socket.bind(heartbeat_address(address))
        threading.Thread(target=self._run, args=(socket,), name="echo", daemon=True).start()

    @staticmethod
    def _run(socket: zmq.Socket[bytes]) -> None:
        with socket, contextlib.suppress(zmq.ContextTerminated):
            zmq.proxy(socket, socket)

    def close(self) -> None:
        self._context.term()


class HeartbeatClient:
    """The watcher's end. It counts beats, not time, so that its own stalls blame nobody."""

    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], address: str, keys: Keys) -> None:
        self._socket = context.socket(zmq.DEALER)
        keys.secure(self._socket, address, server=False)
        self._socket.connect(heartbeat_address(address))
        self._misses = 0
        self.heard = False

    @property
    def interval_seconds(self) -> float:
        return _INTERVAL_SECONDS if self.heard else _FIRST_INTERVAL_SECONDS

    def beat(self) -> bool:
        """Call after each interval. False once the worker has been silent for too long."""
        self._misses += 1
        while int(self._socket.get(zmq.EVENTS)) & zmq.POLLIN.value:
            self._socket.recv()
            self._misses, self.heard = 0, True
        with contextlib.suppress(zmq.Again):
            self._socket.send(b"", zmq.DONTWAIT)
        return self._misses <= (_MISSES_ALLOWED if self.heard else _FIRST_MISSES_ALLOWED)

    def close(self) -> None:
        self._socket.close()
