"""Scanning protobuf fields in a file, so that a large field can be skipped without reading it."""

from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

VARINT, FIXED64, DELIMITED, FIXED32 = 0, 1, 2, 5  # Protobuf's wire types.
MAX_VARINT_BYTES = 10
_FIXED_BYTES = {FIXED64: 8, FIXED32: 4}


class MalformedError(Exception):
    """The file is not a valid ONNX model. The message says why, but doesn't name the file."""


class TruncatedError(MalformedError):
    """A field runs past the end of the file."""


class ProtoField(NamedTuple):
    number: int
    wire_type: int
    start: int
    stop: int
    """The byte range of the field's value in the file, without its tag and length."""


def fields(file: BinaryIO, start: int, stop: int) -> Iterator[ProtoField]:
    """Yields the fields of the message in start..stop. The caller may seek between them."""
    while start < stop:
        file.seek(start)
        tag = _read_varint(file)
        number, wire_type = tag >> 3, tag & 7
        start = file.tell()
        if number == 0 or wire_type not in (VARINT, DELIMITED, *_FIXED_BYTES):
            raise MalformedError(f"no protobuf field starts before byte {start}")
        if wire_type == VARINT:
            _read_varint(file)
            end = file.tell()
        elif wire_type == DELIMITED:
            length = _read_varint(file)
            start = file.tell()
            end = start + length
        else:
            end = start + _FIXED_BYTES[wire_type]
        if end > stop:
            if stop == file.seek(0, 2):  # The message ends where the file does.
                raise TruncatedError(f"it ends at byte {stop:,}, but needs at least {end:,}")
            raise MalformedError(f"the field at byte {start:,} runs past the end of its message")
        yield ProtoField(number, wire_type, start, end)
        start = end


def read_range(file: BinaryIO, start: int, stop: int) -> bytes:
    file.seek(start)
    content = file.read(stop - start)
    if len(content) != stop - start:
        raise TruncatedError(f"it ends before byte {stop:,}")
    return content


def encode_field(number: int, wire_type: int, value: bytes | bytearray) -> bytes:
    length = _encode_varint(len(value)) if wire_type == DELIMITED else b""
    return _encode_varint(number << 3 | wire_type) + length + value


def _read_varint(file: BinaryIO) -> int:
    value = 0
    for position in range(MAX_VARINT_BYTES):
        byte = file.read(1)
        if not byte:
            raise TruncatedError(f"it ends at byte {file.tell():,}, inside a number")
        value |= (byte[0] & 0x7F) << 7 * position
        if byte[0] < 0x80:
            return value
    raise MalformedError(f"the number before byte {file.tell():,} has no end")


def _encode_varint(value: int) -> bytes:
    encoded = bytearray()
    while value >= 0x80:
        encoded.append(value & 0x7F | 0x80)
        value >>= 7
    encoded.append(value)
    return bytes(encoded)
