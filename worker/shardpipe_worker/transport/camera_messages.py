"""The one-way messages between a worker that captures a source and the gateways.

The worker sends frames to one gateway, and forwards its results to every gateway with subscribers.
"""

import math

from msgspec import field

from shardpipe.api.flow import Flow
from shardpipe.api.spec import Source
from shardpipe.api.status import SourceStatus
from shardpipe.api.value import Value
from shardpipe.video.frame_format import FrameFormat

SUBSCRIBE_SECONDS = 0.5


class Lookback(Value, frozen=True):
    """How many of a sequence's earlier frames a pipeline's answer depends on."""

    earlier_frames: int = field(default=0, name="earlier")
    """An answer depends on at most this many frames before its own."""
    period: int = 1  # The strides of all windows line up again after this many frames.

    @classmethod
    def of(cls, flow: Flow) -> "Lookback":
        """`filling_requests` is the frames that fill every window, the current one included."""
        return cls(flow.filling_requests - 1, math.prod(window.stride for window in flow.windows))

    def replay_start(self, position: int) -> int:
        """Return where to restart a sequence so that answers from `position` on are unchanged."""
        return max(0, position - self.earlier_frames) // self.period * self.period


class CaptureConfig(Value, frozen=True):
    source: Source
    frame_format: FrameFormat = field(name="form")
    lookback: Lookback = field(name="reach")


class Subscribe(Value, frozen=True, tag="Tune"):
    """A gateway repeats this every SUBSCRIBE_SECONDS while its pipeline has the source."""

    config: CaptureConfig = field(name="feed")
    generation: int
    target_queue_length: int = field(name="mark")
    """The frames in flight at which the plan is almost full. 0 if the gateway takes no frames."""
    connection: str = ""  # An id that changes whenever messages may have been lost.
    has_subscribers: bool = False  # Whether any client of this gateway reads the results.


class SourceReport(Value, frozen=True, tag="Report"):
    status: SourceStatus


class CameraFrame(Value, frozen=True, tag="Frame"):
    source: str
    epoch: int = field(name="turn")
    """The epoch changes whenever the sequence restarts, on this gateway or another."""
    frame_format: FrameFormat = field(name="form")
    number: int  # Counted from 0. Dropped frames have numbers too.
    captured_at: float  # Unix time.
    dropped: int  # The total number of frames dropped before this one.
    content: bytes
    is_wanted: bool = True  # Whether any subscriber is to receive the frame's result.


class CameraResult(Value, frozen=True, tag="Result"):
    source: str
    epoch: int = field(name="turn")
    number: int
    event: bytes  # The encoded result for subscribers. Empty if the result is not wanted.


ToCamera = Subscribe | CameraResult
FromCamera = SourceReport | CameraFrame | CameraResult
