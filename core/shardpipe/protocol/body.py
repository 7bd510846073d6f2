"""The HTTP bodies of inference requests and replies: JSON, followed by any binary tensor data."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import msgspec
import numpy as np

from shardpipe.api.flow import SequenceInfo
from shardpipe.api.tensor import Datatype, TensorType
from shardpipe.arrays import DTYPES, Array, Arrays, datatype_of, from_raw, size_bytes, to_raw
from shardpipe.errors import InputError
from shardpipe.protocol.elements import from_json, quote_non_finite, to_json
from shardpipe.protocol.metadata import MODEL_VERSION
from shardpipe.protocol.request import InferRequest, listing, validated_request

JSON_LENGTH_HEADER = "Inference-Header-Content-Length"

_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
_DATATYPES: dict[str, Datatype] = {datatype: datatype for datatype in DTYPES}
_T = TypeVar("_T")


class Body(msgspec.Struct, frozen=True):
    parts: Iterable[bytes | memoryview]
    """Views of the arrays, or JSON that is generated lazily. It can be iterated only once."""
    json_bytes: int | None = None  # Both lengths are None if the whole body is JSON.
    total_bytes: int | None = None

    @property
    def headers(self) -> dict[str, str]:
        if self.json_bytes is None:
            return {"Content-Type": "application/json"}
        return {
            "Content-Type": "application/octet-stream",
            "Content-Length": str(self.total_bytes),
            JSON_LENGTH_HEADER: str(self.json_bytes),
        }


class _TensorJson(msgspec.Struct):
    name: str
    datatype: str
    shape: tuple[int, ...]
    parameters: dict[str, Any] | None = None
    data: msgspec.Raw = msgspec.Raw()  # Left unparsed until the datatype and shape are checked.


class _RequestedOutputJson(msgspec.Struct):
    name: str
    parameters: dict[str, Any] | None = None


class _RequestJson(msgspec.Struct):
    inputs: list[_TensorJson]
    outputs: list[_RequestedOutputJson] | None = None
    id: str | None = None
    parameters: dict[str, Any] | None = None


class _ReplyJson(msgspec.Struct):
    outputs: list[_TensorJson]


def parse_json_length(header: str | None) -> int | None:
    if header is None:
        return None
    if not (header.isdecimal() and len(header) < 20):
        raise InputError(f"{JSON_LENGTH_HEADER} must be a number of bytes, not {header[:40]!r}.")
    return int(header)


def decode_request(
    body: memoryview,
    json_bytes: int | None,
    inputs: Sequence[TensorType],
    outputs: Sequence[TensorType],
) -> InferRequest:
    """Decode and validate a request, or a plain file. Binary tensors are views of `body`."""
    if body and (json_bytes == 0 or (json_bytes is None and not _starts_like_json(body))):
        return request_for_files([bytes(body)], inputs, outputs)
    request, raw = _parse_body(body, json_bytes, _RequestJson)
    names = [output.name for output in request.outputs or ()]
    request_parameters = request.parameters or {}
    output_parameters = {output.name: output.parameters or {} for output in request.outputs or ()}
    input_parameters = (tensor.parameters or {} for tensor in request.inputs)
    parameters = [request_parameters, *output_parameters.values(), *input_parameters]
    decode = partial(_decode_tensors, request.inputs, raw)
    result = validated_request(
        request.id or "", parameters, request.inputs, names, inputs, outputs, decode
    )
    default = request_parameters.get("binary_data_output")  # An output's binary_data overrides it.
    binary = (n for n in result.outputs if output_parameters.get(n, {}).get("binary_data", default))
    return msgspec.structs.replace(result, binary_outputs=frozenset(binary))


def request_for_files(
    files: Sequence[bytes], inputs: Sequence[TensorType], outputs: Sequence[TensorType]
) -> InferRequest:
    """Build the request for plain files: each is one element of the pipeline's only input."""
    if [tensor.datatype for tensor in inputs] != ["BYTES"]:
        raise InputError(
            'The body must be JSON such as {"inputs": [{"name", "datatype", "shape", "data"}]}. '
            f"A plain file suits only a pipeline with one BYTES input. {listing('input', inputs)}"
        )
    array = files_to_array(files, inputs[0])
    given = _TensorJson(inputs[0].name, "BYTES", array.shape)
    return validated_request("", [{}], [given], (), inputs, outputs, lambda: {given.name: array})


def files_to_array(files: Sequence[bytes], tensor: TensorType) -> Array:
    """Build a BYTES array with one element for each file, along the first axis."""
    array = np.array(files, dtype=object)
    if tensor.shape == () and len(files) == 1:
        return array.reshape(())
    return array.reshape(len(files), *(1 for _ in (tensor.shape or ())[1:]))


def decode_reply(body: memoryview, json_bytes: int | None) -> Arrays:
    reply, raw = _parse_body(body, json_bytes, _ReplyJson)
    return _decode_tensors(reply.outputs, raw)


def encode_request(inputs: Arrays, sequence: SequenceInfo | None = None) -> Body:
    """Encode a request that sends every tensor as binary data, and asks for a binary reply."""
    parameters: dict[str, object] = {"binary_data_output": True}
    if sequence:
        parameters["sequence_id"] = sequence.id
        parameters |= {"sequence_start": sequence.is_start, "sequence_end": sequence.is_end}
        if sequence.index is not None:
            parameters["sequence_index"] = sequence.index
    return _encode({"parameters": parameters}, "inputs", inputs, inputs)


def encode_reply(model: str, request_id: str, outputs: Arrays, binary: Collection[str]) -> Body:
    fields = {"model_name": model, "model_version": MODEL_VERSION, "id": request_id}
    return _encode(fields, "outputs", outputs, binary)


def encode_outputs(outputs: Arrays) -> Body:
    """Encode a JSON object that holds only the `outputs` field of a reply."""
    return _encode({}, "outputs", outputs, ())


def _starts_like_json(body: memoryview) -> bool:
    return bytes(body[:1024]).removeprefix(_BYTE_ORDER_MARK).lstrip().startswith(b"{")


def _parse_body(body: memoryview, json_bytes: int | None, kind: type[_T]) -> tuple[_T, memoryview]:
    """Return the body's parsed JSON, and the binary data that follows it."""
    if json_bytes is None:
        json_bytes = len(body)
    if json_bytes > len(body):
        raise InputError(f"{JSON_LENGTH_HEADER} is {json_bytes}, but {len(body)} bytes came.")
    start = len(_BYTE_ORDER_MARK) if body[:3] == _BYTE_ORDER_MARK else 0
    try:
        return _parse_json(body[start:json_bytes], kind), body[json_bytes:]
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"The body is not valid Open Inference Protocol JSON: {error}") from None


def _parse_json(text: memoryview, schema: type[_T]) -> _T:
    try:
        return msgspec.json.decode(text, type=schema)
    except msgspec.DecodeError as error:
        if isinstance(error, msgspec.ValidationError) or not (quoted := quote_non_finite(text)):
            raise
    return msgspec.json.decode(quoted, type=schema)


def _decode_tensors(tensors: Sequence[_TensorJson], raw: memoryview) -> Arrays:
    arrays = {}
    for tensor in tensors:
        try:
            arrays[tensor.name], raw = _decode_tensor(tensor, raw)
        except InputError as error:
            raise InputError(f"Tensor {tensor.name!r}: {error}.") from None
    if raw:
        raise InputError(f"The last {len(raw)} bytes are in no tensor's binary_data_size.")
    return arrays


def _decode_tensor(tensor: _TensorJson, raw: memoryview) -> tuple[Array, memoryview]:
    """Return the tensor's array, and the rest of `raw`, which belongs to later tensors."""
    datatype = _DATATYPES.get(tensor.datatype)
    if datatype is None:
        raise InputError(f"the datatype {tensor.datatype} is not supported")
    size = (tensor.parameters or {}).get("binary_data_size")
    if (size is None) == (not tensor.data):  # Both are given, or neither.
        raise InputError("it needs either data or the parameter binary_data_size")
    if size is None:
        return from_json(memoryview(tensor.data), datatype, tensor.shape), raw
    if not isinstance(size, int) or not 0 <= size <= len(raw):
        raise InputError(
            f"binary_data_size is {size!r:.40}, but {len(raw)} bytes are left after the JSON, "
            f"whose length goes in {JSON_LENGTH_HEADER}"
        )
    return from_raw(raw[:size], datatype, tensor.shape), raw[size:]


def _check_utf8(name: str, array: Array) -> None:
    try:
        for element in array.flat:
            element.decode()
    except UnicodeDecodeError:
        raise InputError(
            f"Output {name!r} is not UTF-8 text, so JSON can't hold it. Ask for it as raw bytes, "
            "with the parameter binary_data."
        ) from None


def _encode(head: Mapping[str, object], key: str, arrays: Arrays, binary: Collection[str]) -> Body:
    """Encode `{**head, key: [tensors]}`. The data of those named in `binary` follows the JSON."""
    for name, array in arrays.items():
        if array.dtype == object and name not in binary:
            _check_utf8(name, array)
    json_parts = _json_parts(head, key, arrays, binary)
    raw_parts = [to_raw(array) for name, array in arrays.items() if name in binary]
    if not raw_parts:
        return Body(json_parts)
    text = list(json_parts)
    json_bytes = sum(map(len, text))
    return Body([*text, *raw_parts], json_bytes, json_bytes + sum(map(len, raw_parts)))


def _json_parts(
    fields: Mapping[str, object], key: str, arrays: Arrays, binary: Collection[str]
) -> Iterator[bytes]:
    yield _unfinished_json_object(fields, key) + b"["
    for index, (name, array) in enumerate(arrays.items()):
        declared = {"name": name, "datatype": datatype_of(array), "shape": array.shape}
        if index:
            yield b","
        if name in binary:
            parameters = {"binary_data_size": size_bytes(array)}
            yield msgspec.json.encode({**declared, "parameters": parameters})
        else:
            yield _unfinished_json_object(declared, "data")
            yield from to_json(array)
            yield b"}"
    yield b"]}"


def _unfinished_json_object(fields: Mapping[str, object], last_key: str) -> bytes:
    """Encode text such as `{"name":"x","data":`. The caller streams the last value and the `}`."""
    return msgspec.json.encode({**fields, last_key: None}).removesuffix(b"null}")
