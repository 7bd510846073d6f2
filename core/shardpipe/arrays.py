"""Tensors as numpy arrays, and as the raw bytes that the protocol and the workers exchange.

A BYTES tensor is an array of `bytes` objects. In raw form each is prefixed with its length.
"""

import math
import struct
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from shardpipe.api.graph_edits import Region
from shardpipe.api.tensor import Datatype
from shardpipe.errors import InputError

Array = npt.NDArray[Any]
Arrays = dict[str, Array]
Values = dict[str, Array | None]  # Tensors by id, with None for one that is absent for the request.

DTYPES: dict[Datatype, np.dtype[Any]] = {
    "BOOL": np.dtype("?"),
    "UINT8": np.dtype("u1"),
    "UINT16": np.dtype("<u2"),
    "UINT32": np.dtype("<u4"),
    "UINT64": np.dtype("<u8"),
    "INT8": np.dtype("i1"),
    "INT16": np.dtype("<i2"),
    "INT32": np.dtype("<i4"),
    "INT64": np.dtype("<i8"),
    "FP16": np.dtype("<f2"),
    "FP32": np.dtype("<f4"),
    "FP64": np.dtype("<f8"),
    "BYTES": np.dtype(object),
}
_DATATYPES = {dtype: datatype for datatype, dtype in DTYPES.items()}
_LENGTH_PREFIX = struct.Struct("<I")


def datatype_of(array: Array) -> Datatype:
    return _DATATYPES[array.dtype]


def size_bytes(array: Array) -> int:
    """Return the length of `to_raw(array)`, without building it."""
    if array.dtype == object:
        return sum(_LENGTH_PREFIX.size + len(item) for item in array.flat)
    return array.nbytes


def total_bytes(values: Mapping[str, Array | None]) -> int:
    return sum(size_bytes(array) for array in values.values() if array is not None)


def to_raw(array: Array) -> memoryview:
    """The elements in row-major order. A view, not a copy, if the array is contiguous."""
    if array.dtype == object:
        parts = (part for item in array.flat for part in (_LENGTH_PREFIX.pack(len(item)), item))
        return memoryview(b"".join(parts))
    return array.ravel().view(np.uint8).data


def from_raw(raw: bytes | memoryview, datatype: Datatype, shape: Sequence[int]) -> Array:
    """An array that views `raw`, or a copy if `raw` is not aligned for the element type."""
    if any(size < 0 for size in shape):
        raise InputError(f"shape {list(shape)} has a negative size")
    count = math.prod(shape)
    if datatype == "BYTES":
        array = _split_elements(memoryview(raw), count)
    else:
        expected = count * DTYPES[datatype].itemsize
        if len(raw) != expected:
            raise InputError(
                f"{datatype} of shape {list(shape)} takes {expected} bytes, but {len(raw)} came"
            )
        array = np.frombuffer(raw, DTYPES[datatype])
    try:
        return (array if array.flags.aligned else array.copy()).reshape(shape)
    except ValueError as error:
        raise InputError(f"shape {list(shape)} is not possible: {error}") from error


def _split_elements(raw: memoryview, count: int) -> Array:
    items: list[bytes] = []
    offset = 0
    while offset + _LENGTH_PREFIX.size <= len(raw) and len(items) < count:
        start = offset + _LENGTH_PREFIX.size
        offset = start + _LENGTH_PREFIX.unpack_from(raw, offset)[0]
        items.append(bytes(raw[start:offset]))
    if offset != len(raw) or len(items) != count:
        raise InputError(f"{len(raw)} bytes are not {count} BYTES elements, each after its length")
    return np.array(items, dtype=object)


def crop(array: Array, region: Region) -> Array:
    """Return a view of a region. An array with too few axes is left for its reader to reject."""
    index = [slice(None)] * array.ndim
    for axis, start, stop in region:
        if -axis > array.ndim:  # A region's axes are negative: they count from the end.
            return array
        index[axis] = slice(start, stop)
    return array[tuple(index)]


def with_regions(values: Values, regions: Mapping[str, tuple[str, Region]]) -> Values:
    """Add cropped views to `values`. `regions` maps each new id to (the whole's id, region)."""
    return values | {
        region_id: None if (array := values[whole]) is None else crop(array, region)
        for region_id, (whole, region) in regions.items()
        if whole in values
    }
