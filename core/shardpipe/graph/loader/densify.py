"""Writing a sparse tensor out as a dense one, a window at a time."""

import math
from collections.abc import Callable, Iterator
from typing import BinaryIO

import numpy as np
from onnx import SparseTensorProto, TensorProto

from shardpipe.graph.ir.dtypes import element_bytes, tensor_bytes
from shardpipe.graph.ir.protobuf_scanner import MalformedError
from shardpipe.units import GIB, format_bytes

_MAX_DENSE_BYTES = 2 * GIB
"""ONNX Runtime's own limit: it expands a sparse tensor into one protobuf message."""
_BATCH_ELEMENTS = 2**15
_WINDOW_ELEMENTS = 2**16
_INDEX_TYPES = (TensorProto.INT8, TensorProto.INT16, TensorProto.INT32, TensorProto.INT64)


def dense_header(tensor: SparseTensorProto) -> TensorProto:
    """The dense tensor without its data."""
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
            places = np.atleast_1d(np.ravel_multi_index(tuple(coordinates.T), shape))
        except ValueError as error:
            name = tensor.values.name
            raise MalformedError(f"sparse tensor {name!r} has an index out of range") from error
        windows, places = np.divmod(places, _WINDOW_ELEMENTS)
        for window in np.unique(windows):
            start = file.seek(offset + int(window) * _WINDOW_ELEMENTS * width)
            content = bytearray(file.read(_WINDOW_ELEMENTS * width))
            inside = windows == window
            np.frombuffer(content, values.dtype)[places[inside]] = values[inside]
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
