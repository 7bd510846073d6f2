"""CurveZMQ encryption. All sockets of a pipeline use one key pair, derived from its key."""

import zmq
from zmq.utils import z85

from shardpipe.control.gateway_client import derive_secret


class CurveKeys:
    def __init__(self, pipeline_key: str) -> None:
        self._secret = z85.encode(derive_secret(pipeline_key, "curve"))
        self.public: bytes = zmq.curve_public(self._secret)

    def secure(self, socket: zmq.Socket[bytes], address: str, *, server: bool) -> None:
        """Configure a socket for `address`, before it binds or connects."""
        socket.setsockopt(zmq.LINGER, 0)
        if is_unix_socket(address):
            return
        socket.setsockopt(zmq.IPV6, "[" in address)
        socket.setsockopt(zmq.CURVE_SECRETKEY, self._secret)
        if server:
            socket.setsockopt(zmq.CURVE_SERVER, True)
            # Only keepalives detect a connection whose peer lost power.
            socket.setsockopt(zmq.TCP_KEEPALIVE, 1)
            socket.setsockopt(zmq.TCP_KEEPALIVE_IDLE, 60)
            socket.setsockopt(zmq.TCP_KEEPALIVE_INTVL, 10)
        else:
            socket.setsockopt(zmq.CURVE_PUBLICKEY, self.public)
            socket.setsockopt(zmq.CURVE_SERVERKEY, self.public)

    def callback(self, domain: str, key: bytes) -> bool:
        """Whether to admit a client with this public key. pyzmq's authenticator calls it."""
        return key == self.public


def is_unix_socket(address: str) -> bool:
    """A Unix socket is not encrypted: file permissions guard it, and encrypting costs a copy."""
    return address.startswith("ipc://")
