"""The process that decodes one source, looks for motion and drops frames, until that fails."""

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
from shardpipe.video.address import password_variable, shown, with_password
from shardpipe.video.frame_dropping import FrameDropper
from shardpipe_worker.node.capture.messages import Backpressure, DecoderConfig, DecoderReport

if TYPE_CHECKING:
    from shardpipe.video.reader import Picture

_REPORT_SECONDS = 0.5
_CATCH_UP_SECONDS = 1.0


class _Worker:
    """Follows what the worker says, and ends the process when the worker has."""

    def __init__(self) -> None:
        self.pressure = Backpressure()
        self._hear(sys.stdin.buffer.readline())
        threading.Thread(target=self._listen, daemon=True).start()

    def _hear(self, line: bytes) -> None:
        if not line.endswith(b"\n"):
            os._exit(0)
        self.pressure = msgspec.json.decode(line, type=Backpressure)

    def _listen(self) -> None:
        while True:
            self._hear(sys.stdin.buffer.readline())


def _address(source: Source) -> str:
    variable = password_variable(source.name)
    if password := os.environ.get(variable, "").rstrip("\r\n"):
        return with_password(source.uri, password)
    if source.password_secret:
        raise InputError(f"Outside a cluster, passwordSecret is read from ${variable}. Set that.")
    return source.uri


def _pictures(uri: str) -> Iterator["Picture"]:
    """A recording plays as a camera would have sent it, over and over."""
    from shardpipe.video.reader import open_video

    due_at = time.monotonic()
    while True:
        with open_video(uri) as video:
            last_seconds = None
            for picture in video.pictures():
                if not video.is_live:
                    is_first = last_seconds is None
                    gap = video.frame_seconds if is_first else picture.seconds - (last_seconds or 0)
                    now = time.monotonic()
                    due_at = max(due_at + max(0, gap), now - (0 if is_first else _CATCH_UP_SECONDS))
                    time.sleep(max(0, due_at - now))
                last_seconds = picture.seconds
                yield picture
        if last_seconds is None:
            raise InputError(f"{shown(uri)} has no frames.")


def _sightings(order: DecoderConfig, worker: _Worker) -> Iterator[DecoderReport]:
    thinner, detector = FrameDropper(), motion.MotionDetector()
    sent = dropped = 0
    reported_at = 0.0
    for picture in _pictures(_address(order.source)):
        now, captured_at, was_moving = time.monotonic(), time.time(), detector.is_moving
        if order.source.role_swap and detector.is_due(now):
            detector.look(picture.pixels(motion.WIDTH, motion.HEIGHT, grey=True), now)
        pressure, content = worker.pressure, None
        if pressure.mark and thinner.admits(sent - pressure.settled, pressure.mark):
            content, sent = picture.content(order.form), sent + 1
        else:
            dropped += 1
        if content or detector.is_moving != was_moving or now - reported_at > _REPORT_SECONDS:
            yield DecoderReport(dropped, detector.is_moving, captured_at, content)
            dropped, reported_at = 0, now


def main() -> None:
    for number in (signal.SIGINT, signal.SIGPIPE):
        signal.signal(number, signal.SIG_DFL)
    # Libraries print, too: keep them off the pipe.
    pipe = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    order = msgspec.json.decode(sys.stdin.buffer.readline(), type=DecoderConfig)
    try:
        for sighting in _sightings(order, _Worker()):
            pipe.write(sighting.framed())
            pipe.flush()
    except ShardpipeError as error:
        pipe.write(DecoderReport(failure=str(error)).framed())
        pipe.flush()
    # A thread holds the lock of standard input, for which shutting down would wait.
    os._exit(1)


if __name__ == "__main__":
    main()
