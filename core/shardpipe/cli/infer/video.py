"""`shardpipe infer VIDEO`: feeding a file, a camera or a network stream as one stream."""

import asyncio
import secrets
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass

from shardpipe.api.plan import Plan
from shardpipe.api.sequence import SequenceInfo
from shardpipe.arrays import Arrays
from shardpipe.cli.infer.results import OnResult
from shardpipe.errors import InputError
from shardpipe.protocol.results import FrameResult
from shardpipe.protocol.socket_client import OrderedClient, connect
from shardpipe.video.address import shown
from shardpipe.video.frame_dropping import FrameDropper, max_queue_length, target_queue_length
from shardpipe.video.frame_format import frame_format_for, to_inputs
from shardpipe.video.reader import open_video


@dataclass
class _Counts:
    frames: int = 0
    dropped: int = 0
    answered: int = 0

    @property
    def under_way(self) -> int:
        return self.frames - self.dropped - self.answered


def feed_video(
    uri: str, plan: Plan, url: str, headers: dict[str, str], on_result: OnResult
) -> None:
    """Until the video ends. A file waits for room, and a live video drops frames."""
    feeding = _Feeding(uri, plan)
    try:
        asyncio.run(feeding.run(url, headers, on_result))
    finally:
        if (counts := feeding.counts).frames:
            print(f"{counts.frames} frames, {counts.dropped} dropped.", file=sys.stderr)


class _Feeding:
    def __init__(self, uri: str, plan: Plan) -> None:
        self.counts = _Counts()
        self._uri = uri
        self._form = frame_format_for(plan)
        self._mark = target_queue_length(plan)
        self._room = threading.Semaphore(max_queue_length(self._mark))
        self._sent: asyncio.Queue[FrameResult | Exception | None] = asyncio.Queue()
        """What awaits a reply, and last of all how the video ended."""

    async def run(self, url: str, headers: dict[str, str], on_result: OnResult) -> None:
        async with connect(url, headers) as client:
            # A daemon, since nothing can interrupt the wait for a camera's next frame.
            loop = asyncio.get_running_loop()
            threading.Thread(target=self._read, args=(client, loop), daemon=True).start()
            while (result := await self._sent.get()) is not None:
                if isinstance(result, Exception):
                    raise result
                on_result(result, await client.receive())
                self.counts.answered += 1
                self._room.release()

    def _read(self, client: OrderedClient, loop: asyncio.AbstractEventLoop) -> None:
        stream, ending = secrets.token_hex(16), None
        try:
            for result, inputs, is_last in self._requests():
                sequence = SequenceInfo(stream, is_end=is_last)
                asyncio.run_coroutine_threadsafe(client.send(inputs, sequence), loop).result()
                loop.call_soon_threadsafe(self._sent.put_nowait, result)
        except CancelledError:
            return
        except Exception as error:
            ending = error
        with suppress(RuntimeError):  # The loop has closed: a reply was an error.
            loop.call_soon_threadsafe(self._sent.put_nowait, ending)

    def _requests(self) -> Iterator[tuple[FrameResult, Arrays, bool]]:
        counts, thinner = self.counts, FrameDropper()
        with open_video(self._uri) as video:
            pictures = video.pictures()
            following = next(pictures, None)
            if following is None:
                raise InputError(f"{shown(self._uri)} has no frames.")
            while picture := following:
                # Looking ahead tells a file's last frame, but would delay a camera's.
                following = None if video.is_live else next(pictures, None)
                is_dropped = video.is_live and not thinner.admits(counts.under_way, self._mark)
                when = time.time() if video.is_live else picture.seconds
                result = FrameResult(counts.frames, when, counts.dropped)
                counts.frames += 1
                counts.dropped += is_dropped
                if not is_dropped:
                    self._room.acquire()
                    inputs = to_inputs(self._form, picture.content(self._form))
                    yield result, inputs, following is None and not video.is_live
                if video.is_live:
                    following = next(pictures)
