"""Streaming a tensor's elements out of any of the fields that ONNX may store them in."""

from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
from onnx import TensorProto

from shardpipe.graph.ir import protobuf_scanner
from shardpipe.graph.loader.reader import FIXED_WIDTH_FIELDS, VARINT_FIELDS
from shardpipe.units import KIB

_CHUNK_BYTES = 128 * KIB
_CONTINUATION_BYTES = bytes(range(0x80, 0x100))


def raw_data(tensor: TensorProto, element_bytes: int) -> bytes:
    """The little-endian elements of a tensor that is in memory."""
    if tensor.raw_data:
        return tensor.raw_data
    if tensor.float_data:
        return np.array(tensor.float_data, "<f4").tobytes()
    if tensor.double_data:
        return np.array(tensor.double_data, "<f8").tobytes()
    # The integer fields hold the bit patterns of all narrower types, float16 among them.
    values = tensor.uint64_data or tensor.int64_data or tensor.int32_data
    wide = np.fromiter(values, "<u8" if tensor.uint64_data else "<i8", len(values))
    return wide.view(np.uint8).reshape(-1, 8)[:, :element_bytes].tobytes()


def raw_chunks(file: BinaryIO, start: int, stop: int) -> Iterator[bytes]:
    for offset in range(start, stop, _CHUNK_BYTES):
        yield protobuf_scanner.read_range(file, offset, min(offset + _CHUNK_BYTES, stop))


def decoded_chunks(file: BinaryIO, start: int, stop: int, element_bytes: int) -> Iterator[bytes]:
    """The little-endian elements of the TensorProto in start..stop."""
    for field in protobuf_scanner.fields(file, start, stop):
        if field.number in FIXED_WIDTH_FIELDS:
            yield from raw_chunks(file, field.start, field.stop)
        elif field.number in VARINT_FIELDS:
            for varints in _whole_varints(raw_chunks(file, field.start, field.stop)):
                piece = protobuf_scanner.encode_field(
                    field.number, protobuf_scanner.DELIMITED, varints
                )
                yield raw_data(TensorProto.FromString(piece), element_bytes)


def _whole_varints(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """The same bytes, in pieces that each end where a number does."""
    rest = b""
    for chunk in chunks:
        joined = rest + chunk
        whole = joined.rstrip(_CONTINUATION_BYTES)
        rest = joined[len(whole) :]
        if len(rest) >= protobuf_scanner.MAX_VARINT_BYTES:
            break
        yield whole
    if rest:
        raise protobuf_scanner.MalformedError("a number in a tensor has no end")
