"""The messages between a worker and the decoder process of a source."""

import msgspec

from shardpipe.api.spec import Source
from shardpipe.api.value import Value
from shardpipe.video.frame_format import FrameFormat

LENGTH_BYTES = 4  # The size of the length prefix before each report.


class DecoderConfig(Value, frozen=True):
    """The first line of the process's input. As an argument, it would expose the URI's password."""

    source: Source
    frame_format: FrameFormat = msgspec.field(name="form")


class Backpressure(Value, frozen=True):
    """Every later line of the process's input."""

    completed: int = msgspec.field(default=0, name="settled")
    """How many of the frames that the process has sent are no longer in flight."""
    target_queue_length: int = msgspec.field(default=0, name="mark")  # 0 drops every frame.


class DecoderReport(Value, frozen=True):
    """The process's output: one report for each admitted frame, and at least two a second."""

    dropped: int = 0  # The frames dropped since the previous report. They all precede `content`.
    motion: bool = False
    captured_at: float = 0  # Unix time.
    content: bytes | None = None  # The frame, if one was admitted.
    failure: str | None = None  # Why the process is about to exit.

    def encode(self) -> bytes:
        encoded = msgspec.msgpack.encode(self)
        return len(encoded).to_bytes(LENGTH_BYTES) + encoded
