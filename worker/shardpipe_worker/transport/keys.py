"""CURVE for the sockets of one pipeline, all of which use one key pair."""

import zmq
from zmq.utils import z85

from shardpipe.control.gateway_client import derive_secret


class Keys:
    def __init__(self, pipeline_key: str) -> None:
        self._secret = z85.encode(derive_secret(pipeline_key, "curve"))
        self.public: bytes = zmq.curve_public(self._secret)

    def secure(self, socket: zmq.Socket[bytes], address: str, *, server: bool) -> None:
        """Set a socket up for `address`, before it binds or connects."""
        socket.setsockopt(zmq.LINGER, 0)
        if is_private(address):
            return
        socket.setsockopt(zmq.IPV6, "[" in address)
        socket.setsockopt(zmq.CURVE_SECRETKEY, self._secret)
        if server:
            socket.setsockopt(zmq.CURVE_SERVER, True)
            # The only way to be rid of a connection whose other end lost power.
            socket.setsockopt(zmq.TCP_KEEPALIVE, 1)
            socket.setsockopt(zmq.TCP_KEEPALIVE_IDLE, 60)
            socket.setsockopt(zmq.TCP_KEEPALIVE_INTVL, 10)
        else:
            socket.setsockopt(zmq.CURVE_PUBLICKEY, self.public)
            socket.setsockopt(zmq.CURVE_SERVERKEY, self.public)


def is_private(address: str) -> bool:
    """File permissions guard a Unix socket, so encrypting would only cost a copy."""
    return address.startswith("ipc://")
