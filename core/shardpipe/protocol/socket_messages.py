"""Inference over a WebSocket. A message is the length of its JSON, then the body as in HTTP."""

from shardpipe.protocol.body import Body
from shardpipe.units import MIB

MAX_MESSAGE_BYTES = 32 * MIB
"""The limit on a request. It is enough for a 1080p frame as FP32."""
_LENGTH_BYTES = 8


def join_message(body: Body) -> bytes:
    parts = list(body.parts)
    json_bytes = body.json_bytes or sum(map(len, parts))
    return b"".join([json_bytes.to_bytes(_LENGTH_BYTES, "little"), *parts])


def split_message(message: bytes) -> tuple[memoryview, int]:
    """Return the message's body, and the length of the body's JSON."""
    return memoryview(message)[_LENGTH_BYTES:], int.from_bytes(message[:_LENGTH_BYTES], "little")
