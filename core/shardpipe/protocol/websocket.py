"""Inference over a WebSocket. A message is the length of its JSON, then the body as in HTTP.

The client keeps several requests of one sequence in flight, and gets the replies in order.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from http import HTTPStatus

import aiohttp
import msgspec

from shardpipe.api.flow import SequenceInfo
from shardpipe.arrays import Arrays
from shardpipe.errors import InputError, UnavailableError
from shardpipe.protocol.body import Body, decode_reply, encode_request
from shardpipe.units import MIB, format_bytes

MAX_MESSAGE_BYTES = 32 * MIB  # The limit on a request. It is enough for a 1080p frame as FP32.
_PREFIX_BYTES = 8  # The size of the integer that gives the JSON's length.
_HEARTBEAT_SECONDS = 120


def join_message(body: Body) -> bytes:
    parts = list(body.parts)
    json_bytes = body.json_bytes or sum(map(len, parts))
    return b"".join([json_bytes.to_bytes(_PREFIX_BYTES, "little"), *parts])


def split_message(message: bytes) -> tuple[memoryview, int]:
    """Return the message's body, and the length of the body's JSON."""
    return memoryview(message)[_PREFIX_BYTES:], int.from_bytes(message[:_PREFIX_BYTES], "little")


class _WebSocketErrorJson(msgspec.Struct):
    error: str
    status: int


class WebSocketClient:
    """An open WebSocket to a gateway. Use `connect` to make one."""

    def __init__(self, socket: aiohttp.ClientWebSocketResponse) -> None:
        self._socket = socket

    async def send(self, inputs: Arrays, sequence: SequenceInfo) -> None:
        message = join_message(encode_request(inputs, sequence))
        if len(message) >= MAX_MESSAGE_BYTES:
            raise InputError(
                f"A frame takes {format_bytes(len(message))}, but the limit is "
                f"{format_bytes(MAX_MESSAGE_BYTES)}. Put an image step before the model."
            )
        await self._socket.send_bytes(message)

    async def receive(self) -> Arrays:
        """Return the outputs of the oldest unanswered request, or raise its error."""
        message = await self._socket.receive()
        if message.type is aiohttp.WSMsgType.BINARY:
            return decode_reply(*split_message(message.data))
        if message.type is aiohttp.WSMsgType.TEXT:
            failure = msgspec.json.decode(message.data, type=_WebSocketErrorJson)
            is_client_error = failure.status < HTTPStatus.INTERNAL_SERVER_ERROR
            raise (InputError if is_client_error else UnavailableError)(failure.error)
        raise ConnectionResetError("it closed the connection")


@asynccontextmanager
async def connect(url: str, headers: dict[str, str]) -> AsyncIterator[WebSocketClient]:
    try:
        async with (
            aiohttp.ClientSession(headers=headers) as session,
            session.ws_connect(url, max_msg_size=0, heartbeat=_HEARTBEAT_SECONDS) as socket,
        ):
            yield WebSocketClient(socket)
    except aiohttp.WSServerHandshakeError as error:
        raise UnavailableError(
            f"{url} answered {error.status} to a WebSocket. The gateway is busy or not ready, "
            "or a proxy is in the way."
        ) from error
    except (aiohttp.ClientError, ConnectionError) as error:
        raise UnavailableError(f"Lost the gateway at {url}: {error}.") from error
