"""The result of one frame, as subscribers get it and `shardpipe infer -o json` prints it."""

import msgspec

from shardpipe.api.value import Value
from shardpipe.arrays import Arrays
from shardpipe.protocol.body import decode_reply, encode_outputs


class FrameResult(Value, frozen=True, omit_defaults=True):
    frame: int
    """The frame's number in the video, from 0. Dropped frames have numbers too."""
    time: float
    """Seconds. For a file that a client sends, the position in it. Else Unix time at capture."""
    dropped: int
    """The total number of frames dropped before this one."""
    error: str | None = None


def encode_result(result: FrameResult, outputs: Arrays) -> bytes:
    """Encode the result as one line of JSON, with an `outputs` field like that of a reply."""
    outputs_json = b"".join(encode_outputs(outputs).parts)
    return msgspec.json.encode(result).removesuffix(b"}") + b"," + outputs_json.removeprefix(b"{")


def decode_result(line: bytes) -> tuple[FrameResult, Arrays]:
    return msgspec.json.decode(line, type=FrameResult), decode_reply(memoryview(line), None)
