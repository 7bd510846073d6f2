"""Heartbeats, which distinguish a failed worker from a busy one.

Heartbeats have a connection of their own, so they never queue behind a tensor. They are echoed
inside libzmq, without the GIL, which loading a shard can hold for seconds.
"""

import contextlib
import threading

import zmq

from shardpipe_worker.transport.keys import CurveKeys, is_unix_socket

_INTERVAL_SECONDS = 0.3
_MAX_MISSES = 4
_INITIAL_INTERVAL_SECONDS = 0.025
_MAX_INITIAL_MISSES = 120
"""Before the first echo, beats are frequent, to see it soon, and allow time for connecting."""
_MAX_FRAME_BYTES = 1024  # Enough for CURVE's handshake.


def _heartbeat_address(address: str) -> str:
    if is_unix_socket(address):
        return f"{address}.beat"
    host, _, port = address.rpartition(":")
    return f"{host}:{int(port) + 1}"


def serve_heartbeats(address: str, keys: CurveKeys) -> zmq.SyncContext:
    """Echo heartbeats from a thread, until the returned context is terminated.

    That context has no authenticator, since one would need the GIL. CURVE still demands the
    server's public key, which is as secret as the pipeline's key.
    """
    context = zmq.Context()
    socket = context.socket(zmq.ROUTER)
    keys.secure(socket, address, server=True)
    socket.setsockopt(zmq.MAXMSGSIZE, _MAX_FRAME_BYTES)
    socket.bind(_heartbeat_address(address))

    def echo() -> None:
        with socket, contextlib.suppress(zmq.ContextTerminated):
            zmq.proxy(socket, socket)  # A ROUTER proxied to itself returns each message.

    threading.Thread(target=echo, name="echo", daemon=True).start()
    return context


class HeartbeatClient:
    """Sends heartbeats. It counts misses, not time, so its own stalls never fail a peer."""

    def __init__(self, context: zmq.SyncContext, address: str, keys: CurveKeys) -> None:
        self._socket = context.socket(zmq.DEALER)
        keys.secure(self._socket, address, server=False)
        self._socket.connect(_heartbeat_address(address))
        self._misses = 0
        self.has_echo = False

    @property
    def interval_seconds(self) -> float:
        return _INTERVAL_SECONDS if self.has_echo else _INITIAL_INTERVAL_SECONDS

    def beat(self) -> bool:
        """Send a heartbeat, once per interval. Returns False once too many have been missed."""
        self._misses += 1
        while int(self._socket.get(zmq.EVENTS)) & zmq.POLLIN.value:
            self._socket.recv()
            self._misses, self.has_echo = 0, True
        with contextlib.suppress(zmq.Again):
            self._socket.send(b"", zmq.DONTWAIT)
        return self._misses <= (_MAX_MISSES if self.has_echo else _MAX_INITIAL_MISSES)

    def close(self) -> None:
        self._socket.close()
