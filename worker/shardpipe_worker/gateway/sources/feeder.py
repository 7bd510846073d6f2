"""Passes the frames that a source sends this gateway through the pipeline, as one stream."""

import asyncio
import secrets
from collections.abc import Callable

from msgspec.structs import replace

from shardpipe.api.sequence import SequenceInfo
from shardpipe.arrays import size_bytes
from shardpipe.errors import ShardpipeError
from shardpipe.protocol.results import FrameResult, encode_result
from shardpipe.video.frame_format import to_inputs
from shardpipe_worker.gateway.frontend.backend import Backend
from shardpipe_worker.gateway.frontend.endpoint import off_loop_if_large
from shardpipe_worker.gateway.frontend.outcomes import message_for, recorded
from shardpipe_worker.transport.camera_messages import CameraFrame, CameraResult


class Feeder:
    def __init__(self, backend: Backend, send: Callable[[CameraResult], None]) -> None:
        self._backend = backend
        self._send = send
        self._stream = secrets.token_hex(16)
        self._turn: int | None = None
        self._tasks: set[asyncio.Task[None]] = set()
        self._last: asyncio.Task[None] | None = None

    def take(self, frame: CameraFrame) -> None:
        sequence = SequenceInfo(
            self._stream, is_start=frame.turn != self._turn, source=frame.source
        )
        if sequence.is_start:
            self.stop()
        self._turn = frame.turn
        # Tasks start in the order made, which is then the stream's.
        self._last = asyncio.create_task(self._answer(frame, sequence, self._last))
        self._tasks.add(self._last)
        self._last.add_done_callback(self._tasks.discard)

    def stop(self) -> None:
        """Withdraw the frames under way. The worker still has them."""
        for task in self._tasks:
            task.cancel()
        self._turn = self._last = None

    async def _answer(
        self, frame: CameraFrame, sequence: SequenceInfo, previous: asyncio.Task[None] | None
    ) -> None:
        result, event = FrameResult(frame.number, frame.captured_at, frame.dropped), b""
        try:
            with recorded("source") as call:
                call.request_id = f"{frame.source}/{frame.number}"
                inputs = to_inputs(frame.form, frame.content)
                outputs = await self._backend.infer(inputs, call.request_id, sequence)
                if frame.is_wanted:
                    size = sum(map(size_bytes, outputs.values()))
                    event = await off_loop_if_large(size, encode_result, result, outputs)
        except ShardpipeError as error:
            if frame.is_wanted:
                event = encode_result(replace(result, error=message_for(error)), {})
        if previous:
            await previous
        self._send(CameraResult(frame.source, frame.turn, frame.number, event))
