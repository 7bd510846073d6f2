"""`ModelStreamInfer`: many requests in one call, begun and answered in their order of arrival."""

import asyncio
from contextlib import suppress

from shardpipe.arrays import size_bytes
from shardpipe.errors import ShardpipeError, UnavailableError
from shardpipe.protocol.request import InferRequest
from shardpipe_worker.gateway.admission.memory_limiter import MemoryLimiter, Reservation
from shardpipe_worker.gateway.frontend.endpoint import Endpoint, off_loop_if_large
from shardpipe_worker.gateway.frontend.grpc.codec import (
    decode_request,
    encode_stream_error,
    encode_stream_reply,
    parse,
)
from shardpipe_worker.gateway.frontend.grpc.transfer import MAX_WAITING, Context, in_time
from shardpipe_worker.gateway.frontend.outcomes import Call, DeadlineError, message_for, recorded

MAX_UNANSWERED = 64
"""Of one call. The rest stay with the client, which gRPC's flow control holds back."""


class _StalledError(ConnectionResetError):
    """The client does not read its replies, so it can't be told in one."""


class StreamCall:
    def __init__(self, endpoint: Endpoint, admission: MemoryLimiter, context: Context) -> None:
        self._endpoint = endpoint
        self._admission = admission
        self._context = context
        self._places = asyncio.Semaphore(MAX_UNANSWERED)
        self._writing: asyncio.Future[None] | None = None

    async def serve(self) -> None:
        """Until the client has sent its last request, and has all the replies."""
        try:
            async with asyncio.TaskGroup() as group:
                last: asyncio.Task[None] | None = None
                while await self._places.acquire() and (unread := await self._read()):
                    begun = asyncio.Event()
                    last = group.create_task(self._answer(unread, begun, last))
                    await begun.wait()
        except* _StalledError as errors:
            # Its requests have given up their room. A status can only follow a whole message.
            assert self._writing
            await self._writing
            raise DeadlineError(str(errors.exceptions[0])) from None
        finally:
            if self._writing:
                self._writing.cancel()

    async def _read(self) -> list[bytes]:
        """The next message in a list, from which its reader takes it, so that it ends there."""
        data = await self._context.read()
        return [data] if isinstance(data, bytes) else []

    async def _answer(
        self, unread: list[bytes], begun: asyncio.Event, previous: asyncio.Task[None] | None
    ) -> None:
        try:
            with recorded("grpc") as call, self._admission.ticket(MAX_WAITING) as ticket:
                request = await self._request(unread, ticket, call)
                begun.set()  # Nothing runs between this and the backend's call.
                outputs = await self._endpoint.infer_unthrottled(request, call)
                del request
                size, name = sum(map(size_bytes, outputs.values())), self._endpoint.name
                reply = off_loop_if_large(size, encode_stream_reply, name, call.request_id, outputs)
                await self._write(await reply, previous)
        except ShardpipeError as error:
            begun.set()
            await self._write(encode_stream_error(call.request_id, message_for(error)), previous)
        self._places.release()

    async def _request(self, unread: list[bytes], ticket: Reservation, call: Call) -> InferRequest:
        size = len(unread[0])
        while ticket.held_bytes < size:
            # To refuse it would tear a hole in its stream. Waiting only slows the client down.
            with suppress(UnavailableError):
                await self._admission.hold(ticket, size)
        message = parse("InferRequest", unread.pop())
        call.request_id = message.id or call.request_id
        self._endpoint.check_model(message.model_name, message.model_version)
        self._endpoint.check_ready()
        return await off_loop_if_large(size, decode_request, message, *self._endpoint.signature())

    async def _write(self, reply: bytes, previous: asyncio.Task[None] | None) -> None:
        """tritonclient hands on an error without its request's id, so only order tells whose."""
        if previous:
            await previous
        self._writing = asyncio.ensure_future(self._context.write(reply))
        try:
            await in_time(asyncio.shield(self._writing))
        except DeadlineError as error:
            raise _StalledError(str(error)) from None
