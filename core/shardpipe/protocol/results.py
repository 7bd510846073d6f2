"""The result of one frame, as subscribers get it and `shardpipe infer -o json` prints it."""

import msgspec

from shardpipe.api.value import Value
from shardpipe.arrays import Arrays
from shardpipe.protocol.body import decode_reply, encode_outputs


class FrameResult(Value, frozen=True, omit_defaults=True):
    frame: int
    """Its number in the video, from 0. Dropped frames have numbers too."""
    time: float
    """When it was captured, in seconds since 1970. For a file that is fed, since its start."""
    dropped: int
    """How many frames were dropped before it, in all."""
    error: str | None = None


def encode_result(result: FrameResult, outputs: Arrays) -> bytes:
    """One line of JSON, with `outputs` as in a reply."""
    rest = b"".join(encode_outputs(outputs).parts)
    return msgspec.json.encode(result).removesuffix(b"}") + b"," + rest.removeprefix(b"{")


def decode_result(line: bytes) -> tuple[FrameResult, Arrays]:
    return msgspec.json.decode(line, type=FrameResult), decode_reply(memoryview(line), None)
