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
    timeout_seconds,
)
from shardpipe_worker.gateway.grpc_messages import RAW_OUTPUT_FIELD, message_class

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
    return InferRequest(arrays, chosen, message.id, timeout_seconds(_parameters(message)))


def encode_reply(model: str, request_id: str, outputs: Arrays) -> bytes:
    """Always raw, since that is all that tritonclient reads."""
    head = message_class("InferReply")(model_name=model, model_version=MODEL_VERSION, id=request_id)
    for name, array in outputs.items():
        head.outputs.add(name=name, datatype=datatype_of(array), shape=array.shape)
    # Appending the raw fields copies each tensor once. Going through the message would take four.
    parts = [head.SerializeToString()]
    for raw in map(to_raw, outputs.values()):
        parts += _varint(RAW_OUTPUT_FIELD << 3 | _LENGTH_DELIMITED), _varint(len(raw)), raw
    return b"".join(parts)


def _parameters(holder: Any) -> Parameters:
    """Those that are not zero, false or empty, which all mean the same as leaving one out."""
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
