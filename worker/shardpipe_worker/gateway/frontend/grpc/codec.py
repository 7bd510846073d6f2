"""Decodes and encodes the gRPC messages of inference.proto, which is compiled to inference.binpb.

The messages are loaded into a private descriptor pool. In the default pool, they would clash with
any other copy in the process, such as tritonclient's or KServe's.
"""

from collections.abc import Sequence
from functools import partial
from importlib.resources import files
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from shardpipe.api.tensor import TensorType
from shardpipe.arrays import Array, Arrays, datatype_of, from_raw, to_raw
from shardpipe.errors import InputError
from shardpipe.protocol.elements import from_elements
from shardpipe.protocol.metadata import MODEL_VERSION
from shardpipe.protocol.request import InferRequest, Parameters, validated_request

_DESCRIPTOR_SET = files(__package__).joinpath("inference.binpb").read_bytes()
_POOL = descriptor_pool.DescriptorPool()
_POOL.Add(descriptor_pb2.FileDescriptorSet.FromString(_DESCRIPTOR_SET).file[0])
SERVICE = _POOL.FindServiceByName("inference.GRPCInferenceService")

_CONTENTS_FIELDS: dict[str, str] = {  # The field that holds each datatype's elements, unless raw.
    **dict.fromkeys(("UINT8", "UINT16", "UINT32"), "uint_contents"),
    **dict.fromkeys(("INT8", "INT16", "INT32"), "int_contents"),
    **{d: f"{d.lower()}_contents" for d in ("BOOL", "UINT64", "INT64", "FP32", "FP64", "BYTES")},
}
_LENGTH_DELIMITED = 2  # Protobuf's wire type for bytes and nested messages.
_FINAL_RESPONSE = {"triton_final_response": {"bool_param": True}}
"""Triton's models may answer a request many times, so its clients look for this in a stream."""


def encode(name: str, /, **fields: object) -> bytes:
    return bytes(_message_class(name)(**fields).SerializeToString())


def parse(name: str, data: bytes) -> Any:
    try:
        return _message_class(name).FromString(data)
    except DecodeError as error:
        raise InputError(f"The message is not valid: {error}") from None


def decode_request(
    message: Any, inputs: Sequence[TensorType], outputs: Sequence[TensorType]
) -> InferRequest:
    parameters = [_parameters(part) for part in (message, *message.inputs, *message.outputs)]
    names = [output.name for output in message.outputs]
    decode = partial(_decode_tensors, message)
    return validated_request(message.id, parameters, message.inputs, names, inputs, outputs, decode)


def _decode_tensors(message: Any) -> Arrays:
    raws = message.raw_input_contents
    if raws and len(raws) != len(message.inputs):
        raise InputError(
            f"There are {len(message.inputs)} inputs, but {len(raws)} raw_input_contents. "
            "Send all inputs raw, or none."
        )
    arrays = {}
    for index, tensor in enumerate(message.inputs):
        try:
            arrays[tensor.name] = _decode_tensor(tensor, raws[index] if raws else None)
        except InputError as error:
            raise InputError(f"Tensor {tensor.name!r}: {error}.") from None
    return arrays


def encode_reply(model: str, request_id: str, outputs: Arrays) -> bytes:
    return b"".join(_reply_parts(model, request_id, outputs, {}))


def encode_stream_reply(model: str, request_id: str, outputs: Arrays) -> bytes:
    parts = _reply_parts(model, request_id, outputs, _FINAL_RESPONSE)
    header = _field_header("ModelStreamInferResponse.infer_response", sum(map(len, parts)))
    return b"".join([header, *parts])


def encode_stream_error(request_id: str, message: str) -> bytes:
    reply = {"id": request_id, "parameters": _FINAL_RESPONSE}
    return encode("ModelStreamInferResponse", error_message=message, infer_response=reply)


def _message_class(name: str) -> Any:
    return message_factory.GetMessageClass(_POOL.FindMessageTypeByName(f"inference.{name}"))


def _reply_parts(
    model: str, request_id: str, outputs: Arrays, parameters: Parameters
) -> list[bytes | memoryview]:
    """Encode a ModelInferResponse. Its outputs are raw, since tritonclient reads no others."""
    reply = _message_class("ModelInferResponse")(
        model_name=model, model_version=MODEL_VERSION, id=request_id, parameters=parameters
    )
    for name, array in outputs.items():
        reply.outputs.add(name=name, datatype=datatype_of(array), shape=array.shape)
    # Appending the raw fields copies each tensor once. Setting them on the message would take four.
    parts: list[bytes | memoryview] = [reply.SerializeToString()]
    for raw in map(to_raw, outputs.values()):
        parts += _field_header("ModelInferResponse.raw_output_contents", len(raw)), raw
    return parts


def _field_header(field: str, length_bytes: int) -> bytes:
    """Encode the tag and length that precede a length-delimited field's value."""
    number = _POOL.FindFieldByName(f"inference.{field}").number
    return _varint(number << 3 | _LENGTH_DELIMITED) + _varint(length_bytes)


def _parameters(message: Any) -> Parameters:
    """Each parameter is a `oneof`, and `ListFields` gives the one value that is set."""
    return {key: v for key, choice in message.parameters.items() for _, v in choice.ListFields()}


def _decode_tensor(tensor: Any, raw: bytes | None) -> Array:
    datatype, shape = tensor.datatype, tuple(tensor.shape)
    filled = [field.name for field, _ in tensor.contents.ListFields()]
    if raw is not None:
        if filled:
            raise InputError(f"it has both {filled[0]} and raw_input_contents")
        return from_raw(raw, datatype, shape)
    field = _CONTENTS_FIELDS.get(datatype)
    if filled and filled != [field]:
        raise InputError(f"{datatype} goes in {field or 'raw_input_contents'}")
    return from_elements(getattr(tensor.contents, field) if field else (), datatype, shape)


def _varint(number: int) -> bytes:
    """Protobuf's integer: 7 bits a byte, lowest first, with the top bit set if more follow."""
    encoded = bytearray()
    while number >= 0x80:
        encoded.append(number & 0x7F | 0x80)
        number >>= 7
    return bytes([*encoded, number])
