"""Many requests on one WebSocket, begun and answered in their order of arrival.

Overlapping HTTP requests have no order. This gives `shardpipe infer` one, on the port it knows.
"""

import asyncio
from contextlib import suppress

import msgspec
from aiohttp import WSMsgType, hdrs, web

from shardpipe.arrays import size_bytes
from shardpipe.errors import InputError, ShardpipeError, UnavailableError
from shardpipe.protocol.body import decode_request, encode_reply
from shardpipe.protocol.socket_messages import MAX_MESSAGE_BYTES, join_message, split_message
from shardpipe_worker.gateway.admission.memory_limiter import MemoryLimiter
from shardpipe_worker.gateway.frontend.endpoint import Endpoint, off_loop_if_large
from shardpipe_worker.gateway.frontend.outcomes import Failure, message_for, recorded

MAX_SOCKETS = 8
"""Each may hold a message that is not admitted yet."""
MAX_UNANSWERED = 64
_MAX_WAITING = 256
_STALL_SECONDS = 30


class Sockets:
    def __init__(self, endpoint: Endpoint, admission: MemoryLimiter) -> None:
        self._endpoint = endpoint
        self._admission = admission
        self._count = 0

    async def serve(self, request: web.Request) -> web.StreamResponse:
        self._endpoint.check_model(request.match_info["model"], "")
        self._endpoint.check_ready()
        if hdrs.ORIGIN in request.headers:
            # Browsers let any site open a WebSocket, and read the answers.
            raise InputError("This route is not for web pages: the request has an Origin header.")
        if self._count >= MAX_SOCKETS:
            raise UnavailableError(f"{MAX_SOCKETS} videos are being fed here. Try again later.")
        socket = web.WebSocketResponse(
            max_msg_size=MAX_MESSAGE_BYTES, compress=False, receive_timeout=10 * _STALL_SECONDS
        )
        self._count += 1
        try:
            await socket.prepare(request)
            await self._read(socket)
        except* (TimeoutError, ConnectionResetError):
            if request.transport:
                request.transport.abort()
        finally:
            self._count -= 1
        return socket

    async def _read(self, socket: web.WebSocketResponse) -> None:
        places = asyncio.Semaphore(MAX_UNANSWERED)
        async with asyncio.TaskGroup() as group:
            last: asyncio.Task[None] | None = None
            while await places.acquire():
                message = await socket.receive()
                if message.type is not WSMsgType.BINARY:
                    return
                begun = asyncio.Event()
                last = group.create_task(self._answer(socket, message.data, begun, last))
                last.add_done_callback(lambda _: places.release())
                await begun.wait()

    async def _answer(
        self,
        socket: web.WebSocketResponse,
        message: bytes,
        begun: asyncio.Event,
        previous: asyncio.Task[None] | None,
    ) -> None:
        endpoint, size = self._endpoint, len(message)
        try:
            with recorded("http") as call, self._admission.ticket(_MAX_WAITING) as ticket:
                while ticket.held_bytes < size:
                    # To refuse it would tear a hole in its stream.
                    with suppress(UnavailableError):
                        await self._admission.hold(ticket, size)
                body, json_bytes = split_message(message)
                inputs, outputs = endpoint.signature()
                request = await off_loop_if_large(
                    size, decode_request, body, json_bytes, inputs, outputs
                )
                begun.set()  # Nothing runs between this and the backend's call.
                arrays = await endpoint.infer_unthrottled(request, call)
                reply = encode_reply(endpoint.name, call.request_id, arrays, request.binary_outputs)
                size = sum(map(size_bytes, arrays.values()))
                data = await off_loop_if_large(size, join_message, reply)
                await _send(socket, data, WSMsgType.BINARY, previous)
        except ShardpipeError as error:
            begun.set()
            refusal = {"error": message_for(error), "status": Failure.of(error).http_status}
            await _send(socket, msgspec.json.encode(refusal), WSMsgType.TEXT, previous)


async def _send(
    socket: web.WebSocketResponse, data: bytes, kind: WSMsgType, previous: asyncio.Task[None] | None
) -> None:
    if previous:
        await previous
    try:
        async with asyncio.timeout(_STALL_SECONDS):
            await socket.send_frame(data, kind)
    except TimeoutError:
        raise ConnectionResetError("The client does not read its replies.") from None
