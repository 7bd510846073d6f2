"""An ordered stream of requests on a WebSocket.

Concurrent HTTP requests can overtake each other, so `shardpipe infer` sends a video's frames here.
"""

import asyncio
from collections.abc import Callable, Collection
from functools import partial

import msgspec
from aiohttp import WSMsgType, hdrs, web

from shardpipe.arrays import Arrays
from shardpipe.errors import InputError, ShardpipeError, UnavailableError
from shardpipe.protocol.body import decode_request, encode_reply
from shardpipe.protocol.request import InferRequest
from shardpipe.protocol.websocket import MAX_MESSAGE_BYTES, join_message, split_message
from shardpipe_worker.gateway.frontend.endpoint import Endpoint
from shardpipe_worker.gateway.frontend.ordered_stream import OrderedStream
from shardpipe_worker.gateway.frontend.outcomes import ErrorStatus, RequestRecord, error_message

MAX_SOCKETS = 8
"""Each WebSocket may hold one message that the memory limiter has not admitted yet."""
_STALL_SECONDS = 30  # The time limit for sending a reply. A client may be idle ten times as long.


class WebSocketRoute:
    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._open_sockets = 0

    async def serve(self, request: web.Request) -> web.StreamResponse:
        self._endpoint.check_model(request.match_info["model"], "")
        self._endpoint.check_ready()
        if hdrs.ORIGIN in request.headers:
            # Browsers let any site open a WebSocket, and read the answers.
            raise InputError("This route is not for web pages: the request has an Origin header.")
        if self._open_sockets >= MAX_SOCKETS:
            raise UnavailableError(f"{MAX_SOCKETS} videos are being fed here. Try again later.")
        socket = web.WebSocketResponse(
            max_msg_size=MAX_MESSAGE_BYTES, compress=False, receive_timeout=10 * _STALL_SECONDS
        )
        self._open_sockets += 1
        try:
            await socket.prepare(request)
            await _WebSocketStream(self._endpoint, socket).serve()
        except* (TimeoutError, ConnectionResetError):
            if request.transport:
                request.transport.abort()
        finally:
            self._open_sockets -= 1
        return socket


class _WebSocketStream(OrderedStream):
    protocol, max_waiting, max_unanswered = "http", 256, 64

    def __init__(self, endpoint: Endpoint, socket: web.WebSocketResponse) -> None:
        super().__init__(endpoint)
        self._socket = socket

    async def _receive(self) -> list[bytes]:
        message = await self._socket.receive()
        return [message.data] if message.type is WSMsgType.BINARY else []

    def _parse(self, data: bytes, record: RequestRecord) -> Callable[[], InferRequest]:
        return partial(decode_request, *split_message(data), *self._endpoint.signature())

    def _encode_reply(self, request_id: str, outputs: Arrays, binary: Collection[str]) -> bytes:
        return join_message(encode_reply(self._endpoint.name, request_id, outputs, binary))

    def _encode_error(self, request_id: str, error: ShardpipeError) -> bytes:
        status = ErrorStatus.of(error).http_status
        return msgspec.json.encode({"error": error_message(error), "status": status})

    async def _send(self, data: bytes, *, is_error: bool) -> None:
        opcode = WSMsgType.TEXT if is_error else WSMsgType.BINARY
        try:
            async with asyncio.timeout(_STALL_SECONDS):
                await self._socket.send_frame(data, opcode)
        except TimeoutError:
            raise ConnectionResetError("The client does not read its replies.") from None
