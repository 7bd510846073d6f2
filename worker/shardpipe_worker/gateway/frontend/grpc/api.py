"""The gateway's gRPC service: the Open Inference Protocol v2."""

from collections.abc import Awaitable, Callable
from typing import Any

import grpc
import msgspec
import psutil

from shardpipe.arrays import size_bytes
from shardpipe.errors import ShardpipeError, UnavailableError
from shardpipe.protocol.limits import MAX_REQUEST_BYTES
from shardpipe.protocol.metadata import model_config, server_metadata
from shardpipe.protocol.request import InferRequest
from shardpipe.runtime.heap import trim_heap
from shardpipe.units import KIB, MIB
from shardpipe_worker.gateway.admission.memory_limiter import MemoryLimiter, Reservation
from shardpipe_worker.gateway.frontend.backend import Backend
from shardpipe_worker.gateway.frontend.endpoint import Endpoint, off_loop_if_large
from shardpipe_worker.gateway.frontend.grpc.codec import decode_request, encode_reply, parse
from shardpipe_worker.gateway.frontend.grpc.messages import message_class
from shardpipe_worker.gateway.frontend.grpc.stream import StreamCall
from shardpipe_worker.gateway.frontend.grpc.transfer import (
    MAX_WAITING,
    Context,
    in_time,
    read_message,
)
from shardpipe_worker.gateway.frontend.outcomes import Call, Failure, message_for, recorded

MAX_STREAM_CALLS = 256
"""Each may hold one message that waits for admission: its size shows only once it is read."""

_UNREAD_BYTES = 40 * MIB
"""What a message counts as until its size is known. Receiving it takes three times its size, so
this is large enough that messages are received one after the other, unless they are slow."""
_SLOW_BYTES = 256 * KIB

_TRIM_FROM_BYTES = 8 * MIB

_OPTIONS = (
    ("grpc.so_reuseport", 0),
    ("grpc.max_receive_message_length", MAX_REQUEST_BYTES),
    ("grpc.max_send_message_length", -1),
    # Probing widens the flow control windows, and requests that wait their turn would fill them.
    ("grpc.http2.bdp_probe", 0),
    ("grpc.http2.lookahead_bytes", 64 * KIB),
    # A client that vanishes in the middle of a message must give up its room.
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 20_000),
)


async def serve_grpc(
    name: str,
    backend: Backend,
    token: str | None,
    host: str,
    port: int,
    admission: MemoryLimiter | None = None,
) -> grpc.aio.Server:
    """Listens until the server's `stop`. Give `http_app` the same `admission` for one bound."""
    service = _Service(Endpoint(name, backend, token), admission or MemoryLimiter())
    methods = {
        "ServerLive": service.live,
        "ServerReady": service.ready,
        "ModelReady": service.model_ready,
        "ServerMetadata": service.server,
        "ModelMetadata": service.metadata,
        "ModelConfig": service.config,
        "RepositoryIndex": service.index,
        "ModelInfer": service.infer,
        "ModelStreamInfer": service.stream_infer,
    }
    handlers = {method: _handler(serve) for method, serve in methods.items()}
    server = grpc.aio.server(
        handlers=[grpc.method_handlers_generic_handler("inference.GRPCInferenceService", handlers)],
        options=_OPTIONS,
    )
    address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    try:
        server.add_insecure_port(address)
    except RuntimeError as error:
        raise OSError(f"{address} is in use, or is not an address of this machine") from error
    await server.start()
    return server


def _handler(serve: Callable[[Context], Awaitable[None]]) -> "grpc.RpcMethodHandler[bytes, bytes]":
    """On the wire a unary call is a stream of one message. As a stream it is read when we choose,
    which is after the token has been checked and there is room for it.
    """

    async def handle(_: object, context: Context) -> None:
        try:
            await serve(context)
        except ShardpipeError as error:
            context.set_code(Failure.of(error).grpc_code)
            context.set_details(message_for(error))

    return grpc.stream_stream_rpc_method_handler(handle)


class _Service:
    def __init__(self, endpoint: Endpoint, admission: MemoryLimiter) -> None:
        self._endpoint = endpoint
        self._admission = admission
        self._stream_calls = 0

    async def live(self, context: Context) -> None:
        await _answer(context, "Flag", {"value": True})

    async def ready(self, context: Context) -> None:
        await _answer(context, "Flag", {"value": self._endpoint.backend.unready_reason is None})

    async def model_ready(self, context: Context) -> None:
        await self._check_model(context)
        await self.ready(context)

    async def server(self, context: Context) -> None:
        self._authorize(context)
        await _answer(context, "ServerMetadata", server_metadata())

    async def metadata(self, context: Context) -> None:
        self._authorize(context)
        await self._check_model(context)
        await _answer(context, "ModelMetadata", self._endpoint.metadata())

    async def config(self, context: Context) -> None:
        self._authorize(context)
        await self._check_model(context)
        await _answer(context, "ConfigReply", {"config": model_config(self._endpoint.metadata())})

    async def index(self, context: Context) -> None:
        self._authorize(context)
        await _answer(context, "IndexReply", {"models": self._endpoint.index()})

    async def infer(self, context: Context) -> None:
        self._authorize(context)
        with recorded("grpc") as call, self._admission.ticket(MAX_WAITING) as ticket:
            self._endpoint.check_room(self._admission.waiting)
            # Each stage is a call of its own, so that its copy of the tensors ends with it.
            await in_time(context.write(await self._reply(context, ticket, call)))

    async def stream_infer(self, context: Context) -> None:
        self._authorize(context)
        if self._stream_calls >= MAX_STREAM_CALLS:
            raise UnavailableError(
                f"{MAX_STREAM_CALLS} streaming calls are open. One call can carry many streams."
            )
        self._stream_calls += 1
        try:
            await StreamCall(self._endpoint, self._admission, context).serve()
        finally:
            self._stream_calls -= 1

    async def _reply(self, context: Context, ticket: Reservation, call: Call) -> bytes:
        outputs = await self._endpoint.infer(await self._request(context, ticket), call)
        size = sum(map(size_bytes, outputs.values()))
        name = self._endpoint.name
        return await off_loop_if_large(size, encode_reply, name, call.request_id, outputs)

    async def _request(self, context: Context, ticket: Reservation) -> InferRequest:
        await self._admission.hold(ticket, _UNREAD_BYTES)
        # gRPC does not show how much has come, but the memory that it takes does.
        with self._admission.arriving(ticket, _resident_bytes, lambda: _SLOW_BYTES):
            data = await read_message(context)
        size = len(data)
        if size > _TRIM_FROM_BYTES:
            trim_heap()  # gRPC has made two more copies, in small pieces that the heap would keep.
        await self._admission.hold(ticket, size)
        message = parse("InferRequest", data)
        del data
        self._endpoint.check_model(message.model_name, message.model_version)
        self._endpoint.check_ready()
        return await off_loop_if_large(size, decode_request, message, *self._endpoint.signature())

    def _authorize(self, context: Context) -> None:
        metadata: dict[str, Any] = dict(context.invocation_metadata() or ())
        self._endpoint.authorize(metadata.get("authorization", ""))

    async def _check_model(self, context: Context) -> None:
        model = parse("ModelName", await read_message(context))
        self._endpoint.check_model(model.name, model.version)


def _resident_bytes() -> int:
    return int(psutil.Process().memory_info().rss)


async def _answer(context: Context, message: str, fields: object) -> None:
    await context.write(message_class(message)(**msgspec.to_builtins(fields)).SerializeToString())
