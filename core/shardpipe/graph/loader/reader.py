"""Reading a model file's graph and the location of each weight, without loading the weights.

The file is read with seeks, not mapped: pages that were touched would count as resident memory.
"""

import posixpath
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PureWindowsPath
from typing import Any, BinaryIO

from google.protobuf.message import DecodeError, Message
from onnx import ModelProto, TensorProto

from shardpipe.errors import InputError
from shardpipe.graph.ir import protobuf_scanner
from shardpipe.graph.ir.protobuf_scanner import MalformedError, TruncatedError
from shardpipe.units import MIB, format_bytes

EMBEDDED = "embedded"
"""The external-data key of a tensor whose `offset` and `length` lie in the model file itself.

They span the raw data if the key's value is RAW, and the whole TensorProto if it is CODED.
"""
RAW, CODED = "raw", "coded"

FIXED_WIDTH_FIELDS = (
    TensorProto.RAW_DATA_FIELD_NUMBER,
    TensorProto.FLOAT_DATA_FIELD_NUMBER,
    TensorProto.DOUBLE_DATA_FIELD_NUMBER,
)
VARINT_FIELDS = (
    TensorProto.INT32_DATA_FIELD_NUMBER,
    TensorProto.INT64_DATA_FIELD_NUMBER,
    TensorProto.UINT64_DATA_FIELD_NUMBER,
)

MAX_GRAPH_BYTES = 256 * MIB
"""The limit for everything but numeric tensors: operators, their attributes, and strings."""
_MAX_DEPTH = 100  # Of protobuf messages inside each other.
_WHOLE_MESSAGE_BYTES = 1024  # A message up to this size is copied without being scanned.
_UNUSED_FIELDS = ("doc_string", "metadata_props", "training_info", "quantization_annotation")

HEAD_BYTES = 512  # The length of a file's start that `other_format` needs.
_EXPORT = "Export the model to ONNX first; see docs/exporting.md."
_OTHER_FORMATS = (
    (rb"\Z", "is empty. Copy or download it again."),
    (
        rb"version https://git-lfs",
        "is a Git LFS pointer, not the model. Run `git lfs pull`, or use the file's download link.",
    ),
    (
        rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|head|body|!--)",
        "is an HTML page, not a model. Use the link to the raw file: in place of /blob/ it has "
        "/resolve/ on Hugging Face, and /raw/ on GitHub.",
    ),
    (rb"\s*<\?xml", "is XML, such as a storage server's error or an OpenVINO model, not ONNX."),
    (rb"[./]*(git/)?annex/objects/", "is a git-annex pointer, not the model. Run `git annex get`."),
    (
        rb"PK\x03\x04.*(data\.pkl|\.format_version|/version|/byteorder|/data/|/code/)",
        f"is a PyTorch file. {_EXPORT}",
    ),
    (rb"PK\x03\x04", "is a zip archive, such as PyTorch and Keras save. Unpack or export to ONNX."),
    (rb"\x80[\x02-\x05]", f"is a Python pickle, such as PyTorch saves. {_EXPORT}"),
    (rb"....TFL3", f"is a TFLite model. {_EXPORT}"),
    (rb"....ORTM", "is in ORT format, which can't be split. Use the .onnx file it was made from."),
    (rb"GGUF", f"is a GGUF model. {_EXPORT}"),
    (rb"\x89HDF", f"is an HDF5 file, such as Keras saves. {_EXPORT}"),
    (rb'....\0\0\0\0\{\s*"', f"is a safetensors file, which has weights but no graph. {_EXPORT}"),
    (rb"\n.{1,3}\n.*\x12(\x0bPlaceholder|\x05Const)", f"is a TensorFlow graph. {_EXPORT}"),
    (rb"\x1f\x8b", "is a gzip archive. Unpack it first."),
    (rb"BZh\d|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|.{257}ustar", "is an archive. Unpack it first."),
    (rb"\xff\xd8\xff|\x89PNG", "is a picture, not a model. Name the .onnx file."),
    (rb'\s*\{\s*"', "is JSON text, not a model. Name the .onnx file."),
    (
        rb"[^\0-\x08]*apiVersion:",
        "is a pipeline file, not a model. Give it a name that ends in .yaml, on this machine.",
    ),
    (rb"\xff\xfe|\xfe\xff|[\s -~]+\Z", "is text, not a model. Open it to see what it says."),
)


def read_model(model_file: Path) -> ModelProto:
    """Reads a model, replacing each large embedded tensor's data by an EMBEDDED reference."""
    with named_errors(model_file), _open(model_file) as file:
        head = file.read(HEAD_BYTES)
        if description := other_format(head):
            raise InputError(f"{model_file.name} {description}")
        try:
            content = _GraphCopier(file).message(ModelProto.DESCRIPTOR, 0, file.seek(0, 2), depth=0)
        except TruncatedError as error:
            if head[0] == ModelProto.IR_VERSION_FIELD_NUMBER << 3:  # It starts as ONNX files do.
                raise
            raise MalformedError("it doesn't start as one") from error
        model = ModelProto.FromString(bytes(content))
        if not model.HasField("graph"):
            raise MalformedError("it has no graph, and may be truncated")
        if not model.opset_import:
            raise MalformedError("it names no opset, and may be truncated")
        for message in _messages(model):
            _clean_text(message)
        return model


def external_locations(model_file: Path) -> tuple[str, ...]:
    """The files that hold the model's external data, relative to its folder and inside it."""
    return locations_in(read_model(model_file))


def locations_in(model: ModelProto) -> tuple[str, ...]:
    references = (
        reference_of(message)
        for message in _messages(model)
        if isinstance(message, TensorProto) and message.data_location == TensorProto.EXTERNAL
    )
    return tuple(sorted({location_of(entry) for entry in references if EMBEDDED not in entry}))


def reference_of(tensor: TensorProto) -> dict[str, str]:
    return {entry.key: entry.value for entry in tensor.external_data}


def set_reference(tensor: TensorProto, **reference: str | int) -> None:
    tensor.data_location = TensorProto.EXTERNAL
    del tensor.external_data[:]
    for key, value in reference.items():
        tensor.external_data.add(key=key, value=str(value))


def location_of(reference: dict[str, str]) -> str:
    """The normalised path of an external tensor's file. It is untrusted, so it is checked."""
    raw_location = reference.get("location", "")
    location = posixpath.normpath(raw_location)
    # Windows' rules know both separators, and drives.
    path = PureWindowsPath(location)
    if path.anchor or not path.parts or ".." in path.parts or "\0" in location:
        raise InputError(
            f"The model keeps external data at {raw_location!r}, which is not a file inside its "
            "folder. Save it again with its data beside it."
        )
    return location


@contextmanager
def named_errors(model_file: Path) -> Iterator[None]:
    """Turns errors in a model's bytes or structure into an `InputError` that names the file."""
    try:
        yield
    except TruncatedError as error:
        raise InputError(
            f"{model_file.name} is truncated: {error}. Copy or download it again."
        ) from error
    except (MalformedError, DecodeError) as error:
        raise InputError(
            f"{model_file.name} is not a valid ONNX model: {error}. Copy or export it again."
        ) from error


def _open(model_file: Path) -> BinaryIO:
    try:
        return model_file.open("rb")
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"Can't read the model {model_file}: {error.strerror}.") from error


class _GraphCopier:
    """Copies a protobuf message out of a file, skipping the data of its large tensors."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._read_bytes = 0

    def message(self, descriptor: Any, start: int, stop: int, depth: int) -> bytes | bytearray:
        if depth > _MAX_DEPTH:
            raise MalformedError(f"it is nested more than {_MAX_DEPTH} deep")
        if depth and stop - start <= _WHOLE_MESSAGE_BYTES:
            return self._read(start, stop)
        if descriptor is TensorProto.DESCRIPTOR:
            return self._tensor(start, stop)
        content = bytearray()
        for field in protobuf_scanner.fields(self._file, start, stop):
            schema = descriptor.fields_by_number.get(field.number)
            if schema is None or schema.name in _UNUSED_FIELDS:
                continue
            if schema.message_type and field.wire_type == protobuf_scanner.DELIMITED:
                value = self.message(schema.message_type, field.start, field.stop, depth + 1)
            else:
                value = self._read(field.start, field.stop)
            content += protobuf_scanner.encode_field(field.number, field.wire_type, value)
        return content

    def _tensor(self, start: int, stop: int) -> bytes:
        header = bytearray()
        reference: dict[str, str | int] = {}
        for field in protobuf_scanner.fields(self._file, start, stop):
            if field.number not in FIXED_WIDTH_FIELDS + VARINT_FIELDS:
                value = self._read(field.start, field.stop)
                header += protobuf_scanner.encode_field(field.number, field.wire_type, value)
            elif field.stop == field.start:
                continue
            elif field.number in FIXED_WIDTH_FIELDS and not reference:
                length = field.stop - field.start
                reference = {EMBEDDED: RAW, "offset": field.start, "length": length}
            else:
                reference = {EMBEDDED: CODED, "offset": start, "length": stop - start}
        tensor = TensorProto.FromString(bytes(header))
        if reference and tensor.data_location != TensorProto.EXTERNAL:
            set_reference(tensor, **reference)
        return tensor.SerializeToString()

    def _read(self, start: int, stop: int) -> bytes:
        self._read_bytes += stop - start
        if self._read_bytes > MAX_GRAPH_BYTES:
            raise MalformedError(f"it has over {format_bytes(MAX_GRAPH_BYTES)} besides its weights")
        return protobuf_scanner.read_range(self._file, start, stop)


def _messages(root: Message) -> Iterator[Message]:
    pending = [root]
    while pending:
        message = pending.pop()
        yield message
        for field, value in message.ListFields():
            if field.message_type:
                pending.extend([value] if isinstance(value, Message) else value)


def _clean_text(message: Message) -> None:
    """Drops unused fields, and rejects non-UTF-8 strings, which protobuf returns as bytes."""
    for field, value in message.ListFields():
        if field.name in _UNUSED_FIELDS:
            message.ClearField(field.name)
        elif field.type == field.TYPE_STRING:
            texts = [value] if isinstance(value, str | bytes) else value
            if any(isinstance(text, bytes) for text in texts):
                raise MalformedError(f"a {field.full_name} is not UTF-8")


def other_format(head: bytes) -> str | None:
    """Names a file that is not ONNX from its first bytes, as the rest of an error sentence."""
    return next((text for start, text in _OTHER_FORMATS if re.match(start, head, re.DOTALL)), None)
