"""A request's place in a stream, as Triton's clients state it."""

from shardpipe.api.value import Value


class Sequence(Value, frozen=True):
    id: str
    is_start: bool = False
    """Whether the stream's windows are emptied before this request."""
    is_end: bool = False
    """Whether the stream is forgotten after it."""
    source: str | None = None
    """Set if the pipeline captures the stream itself."""
