"""Decodes a file, a camera or a network stream, frame by frame. Needs the video extra."""

import io
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from shardpipe.arrays import Array
from shardpipe.errors import InputError, UnavailableError
from shardpipe.system.optional_imports import requires_video_extra
from shardpipe.video.frame_format import FrameFormat, PixelFormat
from shardpipe.video.source import redact_uri, video_kind

with requires_video_extra("Reading video"):
    import av
    from av.container import InputContainer

SILENCE_SECONDS = 10.0  # A camera that sends nothing for this long has failed.
_MAX_LAG_SECONDS = 10.0  # How far decoding may fall behind a camera.
_CLOCK_DRIFT = 0.01  # A camera's clock may run this much slower than ours without seeming to lag.
_DEFAULT_FRAME_RATE = 25
_JPEG_QUALITY = 90
_NETWORK_OPTIONS = {
    # Over UDP, a pod behind NAT gets nothing, and a lost packet smears the image.
    "rtsp_transport": "tcp",
    "allowed_media_types": "video",
    "protocol_whitelist": "http,https,rtp,tcp,tls",
    # By default the first five seconds are spent on guessing the frame rate.
    "analyzeduration": "500000",  # Microseconds.
}


class DecodedFrame:
    """One frame of a video. It is scaled and encoded on demand, so a dropped frame is cheap."""

    def __init__(self, frame: av.VideoFrame, seconds: float) -> None:
        self._frame = frame
        self.seconds = seconds  # The frame's time in the video.
        self._right_angles = round(frame.rotation / 90) % 4
        """The rotation to apply. Phones store the sensor's image, and how the phone was held."""

    def content(self, frame_format: FrameFormat) -> bytes:
        if isinstance(frame_format, PixelFormat):
            is_grey = frame_format.channels == 1
            return self.pixels(frame_format.width, frame_format.height, grey=is_grey).tobytes()
        from PIL import Image

        width, height = self._frame.width, self._frame.height
        if self._right_angles % 2:
            width, height = height, width
        scale = min(1, (frame_format.shorter_side or math.inf) / min(width, height))
        pixels = self.pixels(round(width * scale), round(height * scale), grey=False)
        output = io.BytesIO()
        Image.fromarray(pixels).save(output, "JPEG", quality=_JPEG_QUALITY)
        return output.getvalue()

    def pixels(self, width: int, height: int, *, grey: bool) -> Array:
        """Return the frame's pixels, rotated upright and stretched to this size."""
        if self._right_angles % 2:
            width, height = height, width
        layout = "gray" if grey else "rgb24"
        scaled = self._frame.reformat(width, height, layout, interpolation="AREA", threads=1)
        return np.rot90(scaled.to_ndarray(), self._right_angles)


class Video:
    """An open video. Use `open_video` to make one."""

    def __init__(self, container: InputContainer, name: str, is_live: bool) -> None:
        self._container = container
        self._name = name
        self.is_live = is_live  # Whether frames arrive in real time, rather than on demand.
        self._stream = container.streams.video[0]
        # Each extra decoder thread would buffer frames, which costs memory and latency.
        self._stream.codec_context.thread_count = 1
        self.frame_seconds = float(1 / (self._stream.guessed_rate or _DEFAULT_FRAME_RATE))

    def decoded_frames(self) -> Iterator[DecodedFrame]:
        """Yield the frames in order. A live video ends only by raising an error."""
        seconds, min_lag = -self.frame_seconds, math.inf
        for frame in self._decode():
            seconds = seconds + self.frame_seconds if frame.pts is None else frame.time
            # Only RTSP can show lag: other timestamps may be synthetic, and devices drop frames.
            if self.is_live and self._container.format.name == "rtsp":
                lag = time.monotonic() * (1 - _CLOCK_DRIFT) - seconds
                min_lag = min(min_lag, lag)  # The clocks' offset, which stands for no lag.
                if lag - min_lag > _MAX_LAG_SECONDS:
                    raise UnavailableError(
                        f"Reading {self._name} has fallen {_MAX_LAG_SECONDS:g} s behind. "
                        "Set the camera to a smaller picture or fewer frames a second."
                    )
            yield DecodedFrame(frame, seconds)
        if self.is_live:
            raise UnavailableError(f"{self._name} ended the stream.")

    def _decode(self) -> Iterator[av.VideoFrame]:
        for packet in self._container.demux(self._stream):
            try:
                yield from self._stream.decode(packet)
            except av.InvalidDataError:
                # A live stream recovers at its next key frame.
                if not self.is_live:
                    raise


@contextmanager
def open_video(uri: str) -> Iterator[Video]:
    """Open a video. Errors omit passwords, and are InputError for files, else UnavailableError."""
    kind, name = video_kind(uri), redact_uri(uri)
    error_type = InputError if kind == "file" else UnavailableError
    try:
        with av.open(
            str(Path(uri).expanduser().absolute()) if kind == "file" else uri,
            format="v4l2" if kind == "device" else None,
            container_options=_NETWORK_OPTIONS if kind == "network" else None,
            timeout=SILENCE_SECONDS if kind == "network" else None,
            metadata_errors="replace",
        ) as container:
            if not container.streams.video or container.streams.video[0].codec_context is None:
                raise error_type(f"{name} has no video that FFmpeg can decode.")
            has_end = container.duration is not None and not uri.startswith("rtsp")
            yield Video(container, name, kind == "device" or (kind == "network" and not has_end))
    except av.FFmpegError as error:
        # str(error) has the whole URI, with any password, so use only strerror.
        is_silent = isinstance(error, av.ExitError)  # How PyAV reports the timeout.
        cause = f"nothing came for {SILENCE_SECONDS:g} s" if is_silent else error.strerror
        raise error_type(f"Can't read {name}: {cause}.") from None
