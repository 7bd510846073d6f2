"""Runs the frames that this gateway receives from a source, as one sequence of requests."""

import asyncio
import secrets
from collections.abc import Callable

from msgspec.structs import replace

from shardpipe.api.sequence import SequenceInfo
from shardpipe.errors import ShardpipeError
from shardpipe.protocol.results import FrameResult, encode_result
from shardpipe.video.frame_format import to_inputs
from shardpipe_worker.gateway.frontend.backend import Backend
from shardpipe_worker.gateway.frontend.endpoint import off_loop_if_large
from shardpipe_worker.gateway.frontend.outcomes import error_message, record_request
from shardpipe_worker.transport.camera_messages import CameraFrame, CameraResult


class FrameRunner:
    def __init__(self, backend: Backend, send: Callable[[CameraResult], None]) -> None:
        self._backend = backend
        self._send = send
        self._sequence_id = secrets.token_hex(16)
        self._epoch: int | None = None
        self._tasks: set[asyncio.Task[None]] = set()
        self._last_task: asyncio.Task[None] | None = None

    def submit(self, frame: CameraFrame) -> None:
        is_start = frame.epoch != self._epoch
        sequence = SequenceInfo(self._sequence_id, is_start=is_start, source=frame.source)
        if is_start:
            self.cancel_all()
        self._epoch = frame.epoch
        # Tasks start in the order of their creation, which keeps the sequence in order.
        self._last_task = asyncio.create_task(self._answer(frame, sequence, self._last_task))
        self._tasks.add(self._last_task)
        self._last_task.add_done_callback(self._tasks.discard)

    def cancel_all(self) -> None:
        """Cancel the frames in flight. The worker still has them, and replays them."""
        for task in self._tasks:
            task.cancel()
        self._epoch = self._last_task = None

    async def _answer(
        self, frame: CameraFrame, sequence: SequenceInfo, previous: asyncio.Task[None] | None
    ) -> None:
        result, event = FrameResult(frame.number, frame.captured_at, frame.dropped), b""
        try:
            with record_request("source") as record:
                record.request_id = f"{frame.source}/{frame.number}"
                inputs = to_inputs(frame.frame_format, frame.content)
                outputs = await self._backend.infer(inputs, record.request_id, sequence)
                if frame.is_wanted:
                    event = await off_loop_if_large(outputs, encode_result, result, outputs)
        except ShardpipeError as error:
            if frame.is_wanted:
                event = encode_result(replace(result, error=error_message(error)), {})
        if previous:
            await previous
        self._send(CameraResult(frame.source, frame.epoch, frame.number, event))
