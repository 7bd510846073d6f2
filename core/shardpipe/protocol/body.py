"""HTTP bodies of inference requests and replies: JSON, then any tensors that go as raw bytes."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import msgspec
import numpy as np

from shardpipe.api import sequence as streams
from shardpipe.api.tensor import Datatype, TensorType
from shardpipe.arrays import DTYPES, Array, Arrays, datatype_of, from_raw, size_bytes, to_raw
from shardpipe.errors import InputError
from shardpipe.protocol.elements import from_json, quote_non_finite, to_json
from shardpipe.protocol.metadata import MODEL_VERSION
from shardpipe.protocol.request import (
    InferRequest,
    check_booleans,
    check_inputs,
    check_parameters,
    choose_outputs,
    listing,
    sequence_of,
    sequence_parameters,
    timeout_seconds,
)

JSON_LENGTH_HEADER = "Inference-Header-Content-Length"

_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
_DATATYPES: dict[str, Datatype] = {datatype: datatype for datatype in DTYPES}
_T = TypeVar("_T")


class Body(msgspec.Struct, frozen=True):
    parts: Iterable[bytes | memoryview]
    """Views of the arrays, or JSON that is made as it is read. To be read once."""
    json_bytes: int | None = None
    total_bytes: int | None = None
    """Both are None if all of it is JSON."""

    @property
    def headers(self) -> dict[str, str]:
        if self.json_bytes is None:
            return {"Content-Type": "application/json"}
        return {
            "Content-Type": "application/octet-stream",
            "Content-Length": str(self.total_bytes),
            JSON_LENGTH_HEADER: str(self.json_bytes),
        }


class _Tensor(msgspec.Struct):
    name: str
    datatype: str
    shape: tuple[int, ...]
    parameters: dict[str, Any] | None = None
    data: msgspec.Raw = msgspec.Raw()


class _AskedOutput(msgspec.Struct):
    name: str
    parameters: dict[str, Any] | None = None


class _Request(msgspec.Struct):
    inputs: list[_Tensor]
    outputs: list[_AskedOutput] | None = None
    id: str | None = None
    parameters: dict[str, Any] | None = None


class _Reply(msgspec.Struct):
    outputs: list[_Tensor]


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
    """A checked request, whose raw tensors are views of `body`."""
    if body and (json_bytes == 0 or (json_bytes is None and not _opens_an_object(body))):
        return request_for_files([bytes(body)], inputs, outputs)
    request, raw = _split(body, json_bytes, _Request)
    parameters = request.parameters or {}
    asked = {output.name: output.parameters or {} for output in request.outputs or ()}
    for each in (parameters, *asked.values(), *(t.parameters or {} for t in request.inputs)):
        check_parameters(each)
    check_inputs(request.inputs, inputs)
    chosen = choose_outputs([output.name for output in request.outputs or ()], outputs)
    arrays = _decode_tensors(request.inputs, raw)
    check_booleans(arrays)
    binary = parameters.get("binary_data_output")
    return InferRequest(
        inputs=arrays,
        outputs=chosen,
        id=request.id or "",
        timeout_seconds=timeout_seconds(parameters),
        sequence=sequence_of(parameters),
        binary_outputs=frozenset(n for n in chosen if asked.get(n, {}).get("binary_data", binary)),
    )


def request_for_files(
    files: Sequence[bytes], inputs: Sequence[TensorType], outputs: Sequence[TensorType]
) -> InferRequest:
    """A request whose only input has the files as its elements."""
    if [tensor.datatype for tensor in inputs] != ["BYTES"]:
        raise InputError(
            'The body must be JSON such as {"inputs": [{"name", "datatype", "shape", "data"}]}. '
            f"A plain file suits only a pipeline with one BYTES input. {listing('input', inputs)}"
        )
    array = files_to_array(files, inputs[0])
    check_inputs([_Tensor(inputs[0].name, "BYTES", array.shape)], inputs)
    return InferRequest({inputs[0].name: array}, choose_outputs((), outputs))


def files_to_array(files: Sequence[bytes], tensor: TensorType) -> Array:
    """One element for each file, along the first axis."""
    array = np.array(files, dtype=object)
    if tensor.shape == () and len(files) == 1:
        return array.reshape(())
    return array.reshape(len(files), *(1 for _ in (tensor.shape or ())[1:]))


def decode_reply(body: memoryview, json_bytes: int | None) -> Arrays:
    reply, raw = _split(body, json_bytes, _Reply)
    return _decode_tensors(reply.outputs, raw)


def encode_request(inputs: Arrays, sequence: streams.SequenceInfo | None = None) -> Body:
    """All raw, and asking for a raw reply."""
    parameters = {"binary_data_output": True, **(sequence_parameters(sequence) if sequence else {})}
    return _encode({"parameters": parameters}, "inputs", inputs, inputs)


def encode_reply(model: str, request_id: str, outputs: Arrays, binary: Collection[str]) -> Body:
    fields = {"model_name": model, "model_version": MODEL_VERSION, "id": request_id}
    return _encode(fields, "outputs", outputs, binary)


def encode_outputs(outputs: Arrays) -> Body:
    """The outputs of a JSON reply alone."""
    return _encode({}, "outputs", outputs, ())


def _opens_an_object(body: memoryview) -> bool:
    return bytes(body[:1024]).removeprefix(_BYTE_ORDER_MARK).lstrip().startswith(b"{")


def _split(body: memoryview, json_bytes: int | None, kind: type[_T]) -> tuple[_T, memoryview]:
    if json_bytes is None:
        json_bytes = len(body)
    if json_bytes > len(body):
        raise InputError(f"{JSON_LENGTH_HEADER} is {json_bytes}, but {len(body)} bytes came.")
    start = len(_BYTE_ORDER_MARK) if body[:3] == _BYTE_ORDER_MARK else 0
    try:
        return _parse(body[start:json_bytes], kind), body[json_bytes:]
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"The body is not valid Open Inference Protocol JSON: {error}") from None


def _parse(text: memoryview, kind: type[_T]) -> _T:
    try:
        return msgspec.json.decode(text, type=kind)
    except msgspec.DecodeError as error:
        if isinstance(error, msgspec.ValidationError) or not (quoted := quote_non_finite(text)):
            raise
    return msgspec.json.decode(quoted, type=kind)


def _decode_tensors(tensors: Sequence[_Tensor], raw: memoryview) -> Arrays:
    arrays = {}
    for tensor in tensors:
        try:
            arrays[tensor.name], raw = _decode_tensor(tensor, raw)
        except InputError as error:
            raise InputError(f"Tensor {tensor.name!r}: {error}.") from None
    if raw:
        raise InputError(f"The last {len(raw)} bytes are in no tensor's binary_data_size.")
    return arrays


def _decode_tensor(tensor: _Tensor, raw: memoryview) -> tuple[Array, memoryview]:
    """The array, and the raw bytes that it leaves to the tensors after it."""
    datatype = _DATATYPES.get(tensor.datatype)
    if datatype is None:
        raise InputError(f"the datatype {tensor.datatype} is not supported")
    size = (tensor.parameters or {}).get("binary_data_size")
    if (size is None) == (not tensor.data):
        raise InputError("it needs either data or the parameter binary_data_size")
    if size is None:
        return from_json(memoryview(tensor.data), datatype, tensor.shape), raw
    if not isinstance(size, int) or not 0 <= size <= len(raw):
        raise InputError(
            f"binary_data_size is {size!r:.40}, but {len(raw)} bytes are left after the JSON, "
            f"whose length goes in {JSON_LENGTH_HEADER}"
        )
    return from_raw(raw[:size], datatype, tensor.shape), raw[size:]


def _check_text(name: str, array: Array) -> None:
    try:
        for element in array.flat:
            element.decode()
    except UnicodeDecodeError:
        raise InputError(
            f"Output {name!r} is not UTF-8 text, so JSON can't hold it. Ask for it as raw bytes, "
            "with the parameter binary_data."
        ) from None


def _encode(
    fields: Mapping[str, object], role: str, arrays: Arrays, binary: Collection[str]
) -> Body:
    for name, array in arrays.items():
        if array.dtype == object and name not in binary:
            _check_text(name, array)
    pieces = _json_pieces(fields, role, arrays, binary)
    raws = [to_raw(array) for name, array in arrays.items() if name in binary]
    if not raws:
        return Body(pieces)
    text = list(pieces)
    json_bytes = sum(map(len, text))
    return Body([*text, *raws], json_bytes, json_bytes + sum(map(len, raws)))


def _json_pieces(
    fields: Mapping[str, object], role: str, arrays: Arrays, binary: Collection[str]
) -> Iterator[bytes]:
    yield _open_object(fields, role) + b"["
    for index, (name, array) in enumerate(arrays.items()):
        declared = {"name": name, "datatype": datatype_of(array), "shape": array.shape}
        if index:
            yield b","
        if name in binary:
            parameters = {"binary_data_size": size_bytes(array)}
            yield msgspec.json.encode({**declared, "parameters": parameters})
        else:
            yield _open_object(declared, "data")
            yield from to_json(array)
            yield b"}"
    yield b"]}"


def _open_object(fields: Mapping[str, object], last_key: str) -> bytes:
    """A JSON object up to where the value of its last key starts."""
    return msgspec.json.encode({**fields, last_key: None}).removesuffix(b"null}")
