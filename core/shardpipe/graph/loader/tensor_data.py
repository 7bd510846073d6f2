"""Streaming a tensor's elements out of any form that ONNX stores them in, sparse included."""

import math
from collections.abc import Callable, Iterator
from typing import BinaryIO

import numpy as np
from onnx import SparseTensorProto, TensorProto

from shardpipe.graph.ir import protobuf_scanner
from shardpipe.graph.ir.dtypes import element_bytes, tensor_bytes
from shardpipe.graph.ir.protobuf_scanner import DELIMITED, MalformedError
from shardpipe.graph.loader.reader import FIXED_WIDTH_FIELDS, VARINT_FIELDS
from shardpipe.units import GIB, KIB, format_bytes

_CHUNK_BYTES = 128 * KIB
_CONTINUATION_BYTES = bytes(range(0x80, 0x100))
_MAX_DENSE_BYTES = 2 * GIB
"""ONNX Runtime's own limit: it expands a sparse tensor into one protobuf message."""
_BATCH_ELEMENTS = 2**15  # The sparse values that `scatter` reads at a time.
_PAGE_ELEMENTS = 2**16  # The dense elements that `scatter` rewrites at a time.
_INDEX_TYPES = (TensorProto.INT8, TensorProto.INT16, TensorProto.INT32, TensorProto.INT64)


def raw_data(tensor: TensorProto, width: int) -> bytes:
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
    return wide.view(np.uint8).reshape(-1, 8)[:, :width].tobytes()


def raw_chunks(file: BinaryIO, start: int, stop: int) -> Iterator[bytes]:
    for offset in range(start, stop, _CHUNK_BYTES):
        yield protobuf_scanner.read_range(file, offset, min(offset + _CHUNK_BYTES, stop))


def decoded_chunks(file: BinaryIO, start: int, stop: int, width: int) -> Iterator[bytes]:
    """Yields the little-endian elements of the TensorProto in the bytes start..stop."""
    for field in protobuf_scanner.fields(file, start, stop):
        if field.number in FIXED_WIDTH_FIELDS:
            yield from raw_chunks(file, field.start, field.stop)
        elif field.number in VARINT_FIELDS:
            for varints in _whole_varints(raw_chunks(file, field.start, field.stop)):
                message = protobuf_scanner.encode_field(field.number, DELIMITED, varints)
                yield raw_data(TensorProto.FromString(message), width)


def _whole_varints(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Yields the same bytes, in chunks that each end at the end of a varint."""
    rest = b""
    for chunk in chunks:
        joined = rest + chunk
        whole = joined.rstrip(_CONTINUATION_BYTES)
        rest = joined[len(whole) :]
        if len(rest) >= protobuf_scanner.MAX_VARINT_BYTES:
            break
        yield whole
    if rest:
        raise MalformedError("a number in a tensor has no end")


def dense_header(tensor: SparseTensorProto) -> TensorProto:
    """Validates a sparse tensor, and returns the equivalent dense tensor without its data."""
    values, indices = tensor.values, tensor.indices
    dense = TensorProto(name=values.name, data_type=values.data_type, dims=tensor.dims)
    if tensor_bytes(dense) > _MAX_DENSE_BYTES:
        raise MalformedError(
            f"sparse tensor {dense.name!r} is over {format_bytes(_MAX_DENSE_BYTES)} when dense"
        )
    if (
        len(values.dims) != 1
        or not dense.dims
        or tensor_bytes(dense) != math.prod(dense.dims) * element_bytes(dense)
        or indices.data_type not in _INDEX_TYPES
        or list(indices.dims) not in ([*values.dims], [*values.dims, len(dense.dims)])
    ):
        raise MalformedError(f"the values and indices of sparse tensor {dense.name!r} don't match")
    return dense


def scatter(
    tensor: SparseTensorProto,
    chunks_of: Callable[[TensorProto], Iterator[bytes]],
    file: BinaryIO,
    offset: int,
) -> None:
    """Writes the values into the zeros that `file` holds from `offset` to its end."""
    width, index_width = element_bytes(tensor.values), element_bytes(tensor.indices)
    shape = tuple(tensor.dims) if len(tensor.indices.dims) == 2 else (math.prod(tensor.dims),)
    for raw_values, raw_indices in zip(
        _batches(chunks_of(tensor.values), _BATCH_ELEMENTS * width),
        _batches(chunks_of(tensor.indices), _BATCH_ELEMENTS * index_width * len(shape)),
        strict=True,
    ):
        values = np.frombuffer(raw_values, f"V{width}")
        coordinates = np.frombuffer(raw_indices, f"<i{index_width}").reshape(-1, len(shape))
        try:
            positions = np.atleast_1d(np.ravel_multi_index(tuple(coordinates.T), shape))
        except ValueError as error:
            name = tensor.values.name
            raise MalformedError(f"sparse tensor {name!r} has an index out of range") from error
        pages, positions = np.divmod(positions, _PAGE_ELEMENTS)
        for page in np.unique(pages):
            start = file.seek(offset + int(page) * _PAGE_ELEMENTS * width)
            content = bytearray(file.read(_PAGE_ELEMENTS * width))
            inside = pages == page
            np.frombuffer(content, values.dtype)[positions[inside]] = values[inside]
            file.seek(start)
            file.write(content)


def _batches(chunks: Iterator[bytes], size_bytes: int) -> Iterator[bytes]:
    pending = bytearray()
    for chunk in chunks:
        pending += chunk
        while len(pending) >= size_bytes:
            yield bytes(pending[:size_bytes])
            del pending[:size_bytes]
    if pending:
        yield bytes(pending)
