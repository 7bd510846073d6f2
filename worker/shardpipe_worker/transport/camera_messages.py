"""What a worker that has a camera and the gateways say to each other. Nothing is answered.

The worker sends frames to one gateway, and passes that one's results on to all that want them.
"""

from shardpipe.api.source import SourceStatus
from shardpipe.api.spec import Source
from shardpipe.api.value import Value
from shardpipe.video.frame_format import FrameFormat
from shardpipe.video.lookback import Lookback

SUBSCRIBE_SECONDS = 0.5


class CaptureConfig(Value, frozen=True):
    source: Source
    form: FrameFormat
    reach: Lookback


class Subscribe(Value, frozen=True, tag="Tune"):
    """A gateway repeats this for as long as its pipeline has the source."""

    feed: CaptureConfig
    generation: int
    mark: int
    """The frames under way with which the plan is almost full. 0 if the gateway takes none."""
    connection: str = ""
    """Changes when messages may have been lost."""
    has_subscribers: bool = False


class SourceReport(Value, frozen=True, tag="Report"):
    status: SourceStatus


class CameraFrame(Value, frozen=True, tag="Frame"):
    source: str
    turn: int
    """Changes when the stream starts anew, on this gateway or another."""
    form: FrameFormat
    number: int
    captured_at: float
    dropped: int
    content: bytes
    is_wanted: bool = True
    """Whether anybody is to have its result."""


class CameraResult(Value, frozen=True, tag="Result"):
    source: str
    turn: int
    number: int
    event: bytes
    """What subscribers get. Empty if the result is not wanted."""


ToCamera = Subscribe | CameraResult
FromCamera = SourceReport | CameraFrame | CameraResult
