"""The decoder process: decodes one source, detects motion and drops frames, until an error."""

import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

import msgspec

from shardpipe.api.spec import Source
from shardpipe.errors import InputError, ShardpipeError
from shardpipe.video import motion
from shardpipe.video.frame_dropping import FrameDropper
from shardpipe.video.source import password_variable, redact_uri, with_password
from shardpipe_worker.node.capture.messages import Backpressure, DecoderConfig, DecoderReport

if TYPE_CHECKING:
    from shardpipe.video.reader import DecodedFrame

_REPORT_SECONDS = 0.5  # While frames are dropped, a report is still sent this often.
_CATCH_UP_SECONDS = 1.0  # The most lag that a recording makes up for by playing faster.


class _BackpressureReader:
    """Reads the worker's backpressure from standard input. Exits the process if the worker ends."""

    def __init__(self) -> None:
        self.latest = self._read()
        threading.Thread(target=self._read_forever, daemon=True).start()

    def _read(self) -> Backpressure:
        line = sys.stdin.buffer.readline()
        if not line.endswith(b"\n"):
            os._exit(0)
        return msgspec.json.decode(line, type=Backpressure)

    def _read_forever(self) -> None:
        while True:
            self.latest = self._read()


def _authenticated_uri(source: Source) -> str:
    variable = password_variable(source.name)
    if password := os.environ.get(variable, "").rstrip("\r\n"):
        return with_password(source.uri, password)
    if source.password_secret:
        raise InputError(f"Outside a cluster, passwordSecret is read from ${variable}. Set that.")
    return source.uri


def _real_time_frames(uri: str) -> Iterator["DecodedFrame"]:
    """Yield a video's frames. A recording plays in real time and in a loop, like a camera."""
    from shardpipe.video.reader import open_video

    due_at = time.monotonic()
    while True:
        with open_video(uri) as video:
            last_seconds = None  # The previous frame's time in the video.
            for frame in video.decoded_frames():
                if not video.is_live:
                    is_first = last_seconds is None
                    gap = video.frame_seconds if is_first else frame.seconds - (last_seconds or 0)
                    now = time.monotonic()
                    max_lag_seconds = 0 if is_first else _CATCH_UP_SECONDS
                    due_at = max(due_at + max(0, gap), now - max_lag_seconds)
                    time.sleep(max(0, due_at - now))
                last_seconds = frame.seconds
                yield frame
        if last_seconds is None:
            raise InputError(f"{redact_uri(uri)} has no frames.")


def _reports(config: DecoderConfig, reader: _BackpressureReader) -> Iterator[DecoderReport]:
    dropper, detector = FrameDropper(), motion.MotionDetector()
    sent = dropped = 0
    reported_at = 0.0
    for frame in _real_time_frames(_authenticated_uri(config.source)):
        now, captured_at, was_moving = time.monotonic(), time.time(), detector.is_moving
        if config.source.role_swap and detector.is_due(now):
            detector.update(frame.pixels(motion.WIDTH, motion.HEIGHT, grey=True), now)
        backpressure, content = reader.latest, None
        target_length = backpressure.target_queue_length  # 0 while no gateway takes frames.
        if target_length and dropper.admits(sent - backpressure.completed, target_length):
            content, sent = frame.content(config.frame_format), sent + 1
        else:
            dropped += 1
        if content or detector.is_moving != was_moving or now - reported_at > _REPORT_SECONDS:
            yield DecoderReport(dropped, detector.is_moving, captured_at, content)
            dropped, reported_at = 0, now


def main() -> None:
    for number in (signal.SIGINT, signal.SIGPIPE):
        signal.signal(number, signal.SIG_DFL)
    # Libraries may print to standard output, which would corrupt the reports.
    pipe = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    config = msgspec.json.decode(sys.stdin.buffer.readline(), type=DecoderConfig)
    try:
        for report in _reports(config, _BackpressureReader()):
            pipe.write(report.encode())
            pipe.flush()
    except ShardpipeError as error:
        pipe.write(DecoderReport(failure=str(error)).encode())
        pipe.flush()
    # A normal exit would wait for the lock of standard input, which the reader's thread holds.
    os._exit(1)


if __name__ == "__main__":
    main()
