"""A request's place in a sequence, as Triton's clients state it."""

from shardpipe.api.value import Value
from shardpipe.units import MIB

MAX_SEQUENCES = 1024
MAX_HELD_BYTES = 128 * MIB
"""The limit for the windows of all sequences together."""
IDLE_SECONDS = 120.0


class SequenceInfo(Value, frozen=True):
    id: str
    is_start: bool = False
    """Whether the sequence's windows are emptied before this request."""
    is_end: bool = False
    """Whether the sequence is forgotten after it."""
    source: str | None = None
    """The source's name, if the sequence is the frames of one."""
    index: int | None = None
    """The client's count. An index that was seen before rewinds the sequence to just before it."""
