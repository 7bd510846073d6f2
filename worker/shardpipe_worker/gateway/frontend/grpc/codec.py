"""Inference requests from gRPC messages, and replies to them."""

from collections.abc import Sequence
from typing import Any

from google.protobuf.message import DecodeError

from shardpipe.api.tensor import Datatype, TensorType
from shardpipe.arrays import Array, Arrays, datatype_of, from_raw, to_raw
from shardpipe.errors import InputError
from shardpipe.protocol.elements import from_elements
from shardpipe.protocol.metadata import MODEL_VERSION
from shardpipe.protocol.request import (
    InferRequest,
    Parameters,
    check_booleans,
    check_inputs,
    check_parameters,
    choose_outputs,
    sequence_of,
    timeout_seconds,
)
from shardpipe_worker.gateway.frontend.grpc.messages import (
    RAW_OUTPUT_FIELD,
    STREAM_REPLY_FIELD,
    message_class,
)

_CONTENTS: dict[Datatype, str] = {
    "BOOL": "bool_contents",
    "UINT8": "uint_contents",
    "UINT16": "uint_contents",
    "UINT32": "uint_contents",
    "UINT64": "uint64_contents",
    "INT8": "int_contents",
    "INT16": "int_contents",
    "INT32": "int_contents",
    "INT64": "int64_contents",
    "FP32": "fp32_contents",
    "FP64": "fp64_contents",
    "BYTES": "bytes_contents",
}
_LENGTH_DELIMITED = 2
_FINAL_RESPONSE = {"key": "triton_final_response", "value": {"flag": True}}
"""Triton's models may answer a request many times, so its clients look for this in a stream."""


def parse(name: str, data: bytes) -> Any:
    try:
        return message_class(name).FromString(data)
    except DecodeError as error:
        raise InputError(f"The message is not valid: {error}") from None


def decode_request(
    message: Any, inputs: Sequence[TensorType], outputs: Sequence[TensorType]
) -> InferRequest:
    for holder in (message, *message.inputs, *message.outputs):
        check_parameters(_parameters(holder))
    check_inputs(message.inputs, inputs)
    chosen = choose_outputs([output.name for output in message.outputs], outputs)
    raws = message.raw_input_contents
    if raws and len(raws) != len(message.inputs):
        raise InputError(
            f"There are {len(message.inputs)} inputs, but {len(raws)} raw_input_contents. "
            "Send all inputs raw, or none."
        )
    datatypes = {tensor.name: tensor.datatype for tensor in inputs}
    arrays = {}
    for index, tensor in enumerate(message.inputs):
        try:
            arrays[tensor.name] = _array(
                tensor, datatypes[tensor.name], raws[index] if raws else None
            )
        except InputError as error:
            raise InputError(f"Tensor {tensor.name!r}: {error}.") from None
    check_booleans(arrays)
    parameters = _parameters(message)
    return InferRequest(
        arrays, chosen, message.id, timeout_seconds(parameters), sequence_of(parameters)
    )


def encode_reply(model: str, request_id: str, outputs: Arrays) -> bytes:
    return b"".join(_reply_parts(model, request_id, outputs))


def encode_stream_reply(model: str, request_id: str, outputs: Arrays) -> bytes:
    parts = _reply_parts(model, request_id, outputs, [_FINAL_RESPONSE])
    return b"".join([_field_head(STREAM_REPLY_FIELD, sum(map(len, parts))), *parts])


def encode_stream_error(request_id: str, message: str) -> bytes:
    reply = {"id": request_id, "parameters": [_FINAL_RESPONSE]}
    error = message_class("StreamReply")(error_message=message, infer_response=reply)
    return bytes(error.SerializeToString())


def _reply_parts(
    model: str, request_id: str, outputs: Arrays, parameters: Sequence[object] = ()
) -> list[bytes | memoryview]:
    """Always raw, since that is all that tritonclient reads."""
    head = message_class("InferReply")(
        model_name=model, model_version=MODEL_VERSION, id=request_id, parameters=parameters
    )
    for name, array in outputs.items():
        head.outputs.add(name=name, datatype=datatype_of(array), shape=array.shape)
    # Appending the raw fields copies each tensor once. Going through the message would take four.
    parts: list[bytes | memoryview] = [head.SerializeToString()]
    for raw in map(to_raw, outputs.values()):
        parts += _field_head(RAW_OUTPUT_FIELD, len(raw)), raw
    return parts


def _field_head(number: int, length_bytes: int) -> bytes:
    return _varint(number << 3 | _LENGTH_DELIMITED) + _varint(length_bytes)


def _parameters(holder: Any) -> Parameters:
    return {
        entry.key: value for entry in holder.parameters for _, value in entry.value.ListFields()
    }


def _array(tensor: Any, datatype: Datatype, raw: bytes | None) -> Array:
    filled = [field.name for field, _ in tensor.contents.ListFields()]
    if raw is not None:
        if filled:
            raise InputError(f"it has both {filled[0]} and raw_input_contents")
        return from_raw(raw, datatype, tuple(tensor.shape))
    field = _CONTENTS.get(datatype)
    if filled and filled != [field]:
        raise InputError(f"{datatype} goes in {field or 'raw_input_contents'}")
    elements = getattr(tensor.contents, field) if field else ()
    return from_elements(elements, datatype, tuple(tensor.shape))


def _varint(number: int) -> bytes:
    encoded = bytearray()
    while number >= 0x80:
        encoded.append(number & 0x7F | 0x80)
        number >>= 7
    return bytes([*encoded, number])
