"""The gateway's gRPC service: the Open Inference Protocol v2."""

from collections.abc import Callable
from typing import Any

import grpc
import msgspec
import psutil
from google.protobuf.descriptor import MethodDescriptor

from shardpipe.errors import ShardpipeError, UnavailableError
from shardpipe.protocol.metadata import model_config, server_metadata
from shardpipe.protocol.request import MAX_REQUEST_BYTES, InferRequest
from shardpipe.runtime.heap import trim_heap
from shardpipe.units import KIB, MIB
from shardpipe_worker.gateway.admission.memory_limiter import Reservation
from shardpipe_worker.gateway.frontend.endpoint import Endpoint, off_loop_if_large
from shardpipe_worker.gateway.frontend.grpc import codec, transfer
from shardpipe_worker.gateway.frontend.grpc.transfer import Context, GrpcStream
from shardpipe_worker.gateway.frontend.outcomes import ErrorStatus, error_message, record_request

MAX_STREAM_CALLS = 256
"""Each call may hold one message that is not admitted yet: its size is known only once read."""

_UNKNOWN_SIZE_BYTES = 40 * MIB
"""The reservation for a message of unknown size. Receiving one takes three times its size, so
this is large enough that messages are received one at a time, unless they are slow."""
_SLOW_UPLOAD_BYTES = 256 * KIB  # The reservation for a message that arrives slowly.
_TRIM_THRESHOLD_BYTES = 8 * MIB  # After a larger message, free heap memory goes back to the system.

_OPTIONS = (
    ("grpc.so_reuseport", 0),
    ("grpc.max_receive_message_length", MAX_REQUEST_BYTES),
    ("grpc.max_send_message_length", -1),
    # Probing widens the flow control windows, and requests that wait for memory would fill them.
    ("grpc.http2.bdp_probe", 0),
    ("grpc.http2.lookahead_bytes", 64 * KIB),
    # A client that vanishes in the middle of a message must release its reservation.
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 20_000),
)

_HEALTH_METHODS = ("ServerLive", "ServerReady", "ModelReady")  # These need no token.
_RESPONSES: dict[str, Callable[[Endpoint], object]] = {
    "ServerLive": lambda _: {"live": True},
    "ServerReady": lambda endpoint: {"ready": endpoint.backend.unready_reason is None},
    "ModelReady": lambda endpoint: {"ready": endpoint.backend.unready_reason is None},
    "ServerMetadata": lambda _: server_metadata(),
    "ModelMetadata": Endpoint.metadata,
    "ModelConfig": lambda endpoint: {"config": model_config(endpoint.metadata())},
    "RepositoryIndex": lambda endpoint: {"models": endpoint.index()},
}
"""The fields of the response to each method that runs no inference."""


async def serve_grpc(endpoint: Endpoint, host: str, port: int) -> grpc.aio.Server:
    """Listen until the server's `stop`."""
    service = _Service(endpoint)
    handlers = {method.name: service.handler(method) for method in codec.SERVICE.methods}
    server = grpc.aio.server(
        handlers=[grpc.method_handlers_generic_handler(codec.SERVICE.full_name, handlers)],
        options=_OPTIONS,
    )
    address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    try:
        server.add_insecure_port(address)
    except RuntimeError as error:
        raise OSError(f"{address} is in use, or is not an address of this machine") from error
    await server.start()
    return server


class _Service:
    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._limiter = endpoint.memory_limiter
        self._stream_calls = 0

    def handler(self, method: MethodDescriptor) -> "grpc.RpcMethodHandler[bytes, bytes]":
        """Register even a unary method as a stream, which is the same on the network.

        Its message is then read only after the token is checked and memory is reserved.
        """

        async def handle(_: object, context: Context) -> None:
            try:
                await self._serve(method, context)
            except ShardpipeError as error:
                context.set_code(ErrorStatus.of(error).grpc_code)
                context.set_details(error_message(error))

        return grpc.stream_stream_rpc_method_handler(handle)

    async def _serve(self, method: MethodDescriptor, context: Context) -> None:
        if method.name not in _HEALTH_METHODS:
            metadata: dict[str, Any] = dict(context.invocation_metadata() or ())
            self._endpoint.authorize(metadata.get("authorization", ""))
        if method.name == "ModelInfer":
            return await self._infer(context)
        if method.name == "ModelStreamInfer":
            return await self._stream_infer(context)
        if method.name in ("ModelReady", "ModelMetadata", "ModelConfig"):
            model = codec.parse(method.input_type.name, await transfer.read_message(context))
            self._endpoint.check_model(model.name, model.version)
        fields = msgspec.to_builtins(_RESPONSES[method.name](self._endpoint))
        return await context.write(codec.encode(method.output_type.name, **fields))

    async def _infer(self, context: Context) -> None:
        endpoint, max_waiting = self._endpoint, transfer.MAX_WAITING
        with record_request("grpc") as record, self._limiter.reserve(max_waiting) as reservation:
            endpoint.check_overload()
            # Only one form of the tensors is kept at a time: the inputs, outputs or reply.
            outputs = await endpoint.infer(await self._read_request(context, reservation), record)
            reply = await off_loop_if_large(
                outputs, codec.encode_reply, endpoint.name, record.request_id, outputs
            )
            del outputs
            await transfer.with_deadline(context.write(reply))

    async def _stream_infer(self, context: Context) -> None:
        if self._stream_calls >= MAX_STREAM_CALLS:
            raise UnavailableError(
                f"{MAX_STREAM_CALLS} streaming calls are open. One call can carry many streams."
            )
        self._stream_calls += 1
        try:
            await GrpcStream(self._endpoint, context).serve()
        finally:
            self._stream_calls -= 1

    async def _read_request(self, context: Context, reservation: Reservation) -> InferRequest:
        await self._limiter.resize(reservation, _UNKNOWN_SIZE_BYTES)
        # gRPC does not report how much has arrived, but the process's resident memory grows.
        with self._limiter.watch_upload(reservation, _resident_bytes, lambda: _SLOW_UPLOAD_BYTES):
            data = await transfer.read_message(context)
        size = len(data)
        if size > _TRIM_THRESHOLD_BYTES:
            trim_heap()  # gRPC has made two more copies, in small blocks that the heap would keep.
        await self._limiter.resize(reservation, size)
        message = codec.parse("ModelInferRequest", data)
        del data
        self._endpoint.check_model(message.model_name, message.model_version)
        self._endpoint.check_ready()
        signature = self._endpoint.signature()
        return await off_loop_if_large(size, codec.decode_request, message, *signature)


def _resident_bytes() -> int:
    return int(psutil.Process().memory_info().rss)
