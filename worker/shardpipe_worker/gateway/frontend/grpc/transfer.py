"""Receives and sends gRPC messages within a deadline, singly or as a stream.

`ModelStreamInfer` is an ordered stream of requests in one call. tritonclient reports an error
without its request's id, so only the order identifies the request.
"""

import asyncio
from collections.abc import Awaitable, Callable, Collection
from functools import partial
from typing import TypeVar

import grpc

from shardpipe.arrays import Arrays
from shardpipe.errors import InputError, ShardpipeError
from shardpipe.protocol.request import InferRequest
from shardpipe_worker.gateway.frontend.endpoint import Endpoint
from shardpipe_worker.gateway.frontend.grpc import codec
from shardpipe_worker.gateway.frontend.ordered_stream import OrderedStream
from shardpipe_worker.gateway.frontend.outcomes import DeadlineError, RequestRecord, error_message

TRANSFER_SECONDS = 120
"""The deadline for one whole message, since gRPC does not report a transfer's progress."""

MAX_WAITING = 512
"""Each call that waits for admission has one flow control window of its message buffered."""
MAX_UNANSWERED = 64

Context = grpc.aio.ServicerContext[bytes, bytes]
_T = TypeVar("_T")


async def read_message(context: Context) -> bytes:
    data = await with_deadline(context.read())
    if not isinstance(data, bytes):
        raise InputError("The call ended without a whole message.")
    return data


async def with_deadline(transfer: Awaitable[_T]) -> _T:
    try:
        async with asyncio.timeout(TRANSFER_SECONDS):
            return await transfer
    except TimeoutError:
        raise DeadlineError(f"The message took more than {TRANSFER_SECONDS} s to send.") from None


class _StalledError(ConnectionResetError):
    """The client does not read its replies, so this error can't be sent as one."""


class GrpcStream(OrderedStream):
    protocol, max_waiting, max_unanswered = "grpc", MAX_WAITING, MAX_UNANSWERED

    def __init__(self, endpoint: Endpoint, context: Context) -> None:
        super().__init__(endpoint)
        self._context = context
        self._writing: asyncio.Future[None] | None = None  # The latest write of a reply.

    async def serve(self) -> None:
        stalled = None
        try:
            await super().serve()
        except* _StalledError as errors:
            # The requests' memory is free. Finish the write: gRPC sends no status in mid-message.
            assert self._writing
            await self._writing
            stalled = errors.exceptions[0]
        finally:
            if self._writing:
                self._writing.cancel()
        if stalled:  # Inside `except*`, Python before 3.11.4 would wrap this in an ExceptionGroup.
            raise DeadlineError(str(stalled))

    async def _receive(self) -> list[bytes]:
        data = await self._context.read()
        return [data] if isinstance(data, bytes) else []

    def _parse(self, data: bytes, record: RequestRecord) -> Callable[[], InferRequest]:
        message = codec.parse("ModelInferRequest", data)
        record.request_id = message.id or record.request_id
        self._endpoint.check_model(message.model_name, message.model_version)
        self._endpoint.check_ready()
        return partial(codec.decode_request, message, *self._endpoint.signature())

    def _encode_reply(self, request_id: str, outputs: Arrays, binary: Collection[str]) -> bytes:
        return codec.encode_stream_reply(self._endpoint.name, request_id, outputs)

    def _encode_error(self, request_id: str, error: ShardpipeError) -> bytes:
        return codec.encode_stream_error(request_id, error_message(error))

    async def _send(self, data: bytes, *, is_error: bool) -> None:
        self._writing = asyncio.ensure_future(self._context.write(data))
        try:
            await with_deadline(asyncio.shield(self._writing))
        except DeadlineError as error:
            raise _StalledError(str(error)) from None
