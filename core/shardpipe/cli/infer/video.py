"""`shardpipe infer VIDEO`: sends a file, a camera or a network stream as one sequence."""

import asyncio
import secrets
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import suppress

from shardpipe.api.flow import SequenceInfo
from shardpipe.api.plan import Plan
from shardpipe.arrays import Arrays
from shardpipe.cli.infer.outputs import OnResult
from shardpipe.errors import InputError
from shardpipe.protocol.frame_result import FrameResult
from shardpipe.protocol.websocket import WebSocketClient, connect
from shardpipe.video.frame_dropping import FrameDropper, max_queue_length, target_queue_length
from shardpipe.video.frame_format import frame_format_for, frame_to_inputs
from shardpipe.video.reader import open_video
from shardpipe.video.source import redact_uri


def send_video(uri: str, plan: Plan, url: str, headers: dict[str, str], report: OnResult) -> None:
    """Send frames until the video ends. Under overload, a file waits and a camera drops frames."""
    sender = _VideoSender(uri, plan)
    try:
        asyncio.run(sender.run(url, headers, report))
    finally:
        if sender.frames:
            print(f"{sender.frames} frames, {sender.dropped} dropped.", file=sys.stderr)


class _VideoSender:
    """Decodes and sends frames in a thread, while the event loop receives the responses."""

    def __init__(self, uri: str, plan: Plan) -> None:
        self.frames = self.dropped = self._answered = 0
        self._uri = uri
        self._format = frame_format_for(plan)
        self._target_length = target_queue_length(plan)
        self._in_flight_limit = threading.Semaphore(max_queue_length(self._target_length))
        self._pending: asyncio.Queue[FrameResult | Exception | None] = asyncio.Queue()
        """The frames that await a response, followed by None or the sending thread's exception."""

    async def run(self, url: str, headers: dict[str, str], on_result: OnResult) -> None:
        async with connect(url, headers) as client:
            # A daemon, since nothing can interrupt the wait for a camera's next frame.
            loop = asyncio.get_running_loop()
            threading.Thread(target=self._send_frames, args=(client, loop), daemon=True).start()
            while (result := await self._pending.get()) is not None:
                if isinstance(result, Exception):
                    raise result
                on_result(result, await client.receive())
                self._answered += 1
                self._in_flight_limit.release()

    def _send_frames(self, client: WebSocketClient, loop: asyncio.AbstractEventLoop) -> None:
        sequence_id, failure = secrets.token_hex(16), None
        try:
            for result, inputs, is_last in self._admitted_frames():
                sequence = SequenceInfo(sequence_id, is_end=is_last)
                asyncio.run_coroutine_threadsafe(client.send(inputs, sequence), loop).result()
                loop.call_soon_threadsafe(self._pending.put_nowait, result)
        except CancelledError:
            return
        except Exception as error:
            failure = error
        with suppress(RuntimeError):  # The loop closes early if a response is an error.
            loop.call_soon_threadsafe(self._pending.put_nowait, failure)

    def _admitted_frames(self) -> Iterator[tuple[FrameResult, Arrays, bool]]:
        """Yield (result, inputs, is_last) for each frame that is not dropped."""
        dropper = FrameDropper()
        with open_video(self._uri) as video:
            decoded_frames = video.decoded_frames()
            next_frame = next(decoded_frames, None)
            if next_frame is None:
                raise InputError(f"{redact_uri(self._uri)} has no frames.")
            while frame := next_frame:
                # Reading ahead identifies a file's last frame, but would delay a camera's frames.
                next_frame = None if video.is_live else next(decoded_frames, None)
                in_flight = self.frames - self.dropped - self._answered
                is_dropped = video.is_live and not dropper.admits(in_flight, self._target_length)
                timestamp = time.time() if video.is_live else frame.seconds
                result = FrameResult(self.frames, timestamp, self.dropped)
                self.frames += 1
                self.dropped += is_dropped
                if not is_dropped:
                    self._in_flight_limit.acquire()
                    inputs = frame_to_inputs(self._format, frame.content(self._format))
                    yield result, inputs, next_frame is None and not video.is_live
                if video.is_live:
                    next_frame = next(decoded_frames)
