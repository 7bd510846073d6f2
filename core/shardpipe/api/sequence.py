"""A request's place in a stream, as Triton's clients state it."""

from shardpipe.api.value import Value
from shardpipe.units import MIB

MAX_STREAMS = 1024
MAX_HELD_BYTES = 128 * MIB
"""In the windows of all streams together."""
IDLE_SECONDS = 120.0


class SequenceInfo(Value, frozen=True):
    id: str
    is_start: bool = False
    """Whether the stream's windows are emptied before this request."""
    is_end: bool = False
    """Whether the stream is forgotten after it."""
    source: str | None = None
    """Set if the pipeline captures the stream itself."""
    index: int | None = None
    """The client's count. One that has been seen takes the stream back to just before it."""
