"""What a worker and the process that decodes a source send each other."""

import msgspec

from shardpipe.api.spec import Source
from shardpipe.api.value import Value
from shardpipe.video.frame_format import FrameFormat

LENGTH_BYTES = 4


class DecoderConfig(Value, frozen=True):
    """The first line to the process. Its command line would show the password to everybody."""

    source: Source
    form: FrameFormat


class Backpressure(Value, frozen=True):
    """Every later line."""

    settled: int = 0
    """How many of the frames that it has sent are no longer under way."""
    mark: int = 0


class DecoderReport(Value, frozen=True):
    """What the process sends: for each frame that it lets in, and twice a second."""

    dropped: int = 0
    """Since the last one, and before `content`."""
    motion: bool = False
    captured_at: float = 0
    content: bytes | None = None
    failure: str | None = None

    def framed(self) -> bytes:
        encoded = msgspec.msgpack.encode(self)
        return len(encoded).to_bytes(LENGTH_BYTES) + encoded
