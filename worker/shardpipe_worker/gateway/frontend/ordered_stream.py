"""Many requests on one stream, started and answered in their order of arrival."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from contextlib import suppress

from shardpipe.arrays import Arrays
from shardpipe.errors import ShardpipeError, UnavailableError
from shardpipe.protocol.request import InferRequest
from shardpipe_worker.gateway.admission.memory_limiter import Reservation
from shardpipe_worker.gateway.frontend.endpoint import Endpoint, off_loop_if_large
from shardpipe_worker.gateway.frontend.outcomes import RequestRecord, record_request


class OrderedStream(ABC):
    """Pipelines the requests of a WebSocket or a gRPC stream. A subclass supplies the I/O.

    Each request is a task. The next message is read only once that task has called the backend,
    and each task sends its reply only after the previous task has ended.
    """

    protocol: str  # The label of the stream's requests in the metrics.
    max_waiting: int  # A request is refused if this many already wait for memory.
    max_unanswered: int  # Reading pauses at this many requests, so flow control slows the client.

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._slots = asyncio.Semaphore(self.max_unanswered)

    @abstractmethod
    async def _receive(self) -> list[bytes]:
        """Return the next message, if any, in a list: popping it then drops the last reference."""

    @abstractmethod
    def _parse(self, data: bytes, record: RequestRecord) -> Callable[[], InferRequest]:
        """Parse a message's envelope. Return the rest of the decoding, which may be slow."""

    @abstractmethod
    def _encode_reply(self, request_id: str, outputs: Arrays, binary: Collection[str]) -> bytes: ...

    @abstractmethod
    def _encode_error(self, request_id: str, error: ShardpipeError) -> bytes: ...

    @abstractmethod
    async def _send(self, data: bytes, *, is_error: bool) -> None: ...

    async def serve(self) -> None:
        """Serve until the client has sent its last request and has all the replies."""
        async with asyncio.TaskGroup() as group:
            previous: asyncio.Task[None] | None = None
            while await self._slots.acquire() and (inbox := await self._receive()):
                started = asyncio.Event()
                previous = group.create_task(self._answer(inbox, started, previous))
                await started.wait()

    async def _answer(
        self, inbox: list[bytes], started: asyncio.Event, previous: asyncio.Task[None] | None
    ) -> None:
        async def send_in_order(data: bytes, *, is_error: bool) -> None:
            if previous:
                await previous
            await self._send(data, is_error=is_error)

        try:
            with (
                record_request(self.protocol) as record,
                self._endpoint.memory_limiter.reserve(self.max_waiting) as reservation,
            ):
                request = await self._decode(inbox, reservation, record)
                started.set()  # No other task runs between this and the call to the backend.
                outputs = await self._endpoint.infer_without_shedding(request, record)
                request_id, binary = record.request_id, request.binary_outputs
                del request  # Free the inputs before waiting for earlier replies.
                reply = off_loop_if_large(outputs, self._encode_reply, request_id, outputs, binary)
                await send_in_order(await reply, is_error=False)
        except ShardpipeError as error:
            started.set()
            await send_in_order(self._encode_error(record.request_id, error), is_error=True)
        self._slots.release()

    async def _decode(
        self, inbox: list[bytes], reservation: Reservation, record: RequestRecord
    ) -> InferRequest:
        size = len(inbox[0])
        while reservation.held_bytes < size:
            # A refusal would leave a gap in the sequence. Waiting only slows the client down.
            with suppress(UnavailableError):
                await self._endpoint.memory_limiter.resize(reservation, size)
        return await off_loop_if_large(size, self._parse(inbox.pop(), record))
