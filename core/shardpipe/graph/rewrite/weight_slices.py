"""Slicing weights on disk, so that a node maps its slice without the rest of the weight.

A slice along the first axis is a byte range of the stored weight. Any other is streamed into a file
of its own, once. A transposed, cast or dequantised weight is sliced before those operators.
"""

import math
import os
import uuid
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import BinaryIO

import numpy as np
from onnx import NodeProto, TensorProto

from shardpipe.api.graph_edits import Region
from shardpipe.api.value import fingerprint
from shardpipe.graph.ir.dtypes import element_bytes, tensor_bytes
from shardpipe.graph.ir.prepared import PreparedGraph
from shardpipe.graph.loader import reader
from shardpipe.models.cache import write_error
from shardpipe.units import MIB

SLICE_PREFIX = "slice-"
_CHUNK_BYTES = MIB


def first_axis(graph: PreparedGraph, name: str) -> int | None:
    """The axis, from the end, whose slices are byte ranges on disk. None if it can't be sliced."""
    shape = graph.constant_shape(name)
    if not shape:
        return None
    node = graph.constant_node(name)
    if node is None:
        tensor = graph.initializers[name]
        is_plain = tensor.data_type != TensorProto.STRING and (  # Whole bytes per element.
            tensor_bytes(tensor) == math.prod(shape) * element_bytes(tensor)
        )
        return -len(shape) if is_plain else None
    if not _commutes_with_slicing(node) or (axis := first_axis(graph, node.input[0])) is None:
        return None
    return _permutation(node, len(shape)).index(axis) - len(shape)


def operand_regions(graph: PreparedGraph, node: NodeProto, region: Region) -> list[Region]:
    """The region of each input that a sliceable constant's node needs to produce `region`."""
    rank = len(graph.constant_shape(node.output[0]) or ())
    axes = _permutation(node, rank)
    regions = [tuple(sorted((axes[axis], start, stop) for axis, start, stop in region))]
    scale_axis = next((a.i for a in node.attribute if a.name == "axis"), 1) % rank - rank
    scale_region = tuple((-1, start, stop) for axis, start, stop in region if axis == scale_axis)
    for name in node.input[1:]:
        is_per_axis = name and math.prod(graph.constant_shape(name) or ()) > 1
        regions.append(scale_region if is_per_axis else ())
    return regions


def slice_weight(tensor: TensorProto, region: Region, name: str, directory: Path) -> TensorProto:
    """A region of a weight as a new initializer. References are relative to `directory`."""
    ranges = [range(size) for size in tensor.dims]
    for axis, start, stop in region:
        ranges[axis] = range(start, stop)
    sliced = TensorProto(name=name, data_type=tensor.data_type, dims=map(len, ranges))
    # As bytes, the elements are one more axis, and their type does not matter.
    shape = (*tensor.dims, element_bytes(tensor))
    ranges.append(range(shape[-1]))
    if tensor.data_location != TensorProto.EXTERNAL:
        content = np.frombuffer(tensor.raw_data, np.uint8).reshape(shape)
        sliced.raw_data = content[tuple(slice(r.start, r.stop) for r in ranges)].tobytes()
        return sliced
    reference = reader.reference_of(tensor)
    location, offset = reader.location_of(reference), int(reference.get("offset", "0"))
    if all(len(indices) == size for indices, size in zip(ranges[1:], shape[1:], strict=True)):
        offset += ranges[0].start * math.prod(shape[1:])
    else:
        file = directory / f"{SLICE_PREFIX}{fingerprint(location, offset, shape, region)}"
        write_once(file, partial(_write_slice, directory / location, offset, shape, ranges))
        location, offset = file.name, 0
    reader.set_reference(sliced, location=location, offset=offset, length=tensor_bytes(sliced))
    return sliced


def write_once(file: Path, write: Callable[[BinaryIO], None]) -> None:
    """Writes a file atomically. If it exists, only updates its time, to mark it as used."""
    unfinished = file.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        if file.exists():
            os.utime(file)
            return
        with unfinished.open("wb") as output:
            write(output)
            # A file with the final name must be complete, even after a power loss.
            output.flush()
            os.fsync(output.fileno())
        unfinished.replace(file)
    except OSError as error:
        raise write_error(file.parent, error) from error
    finally:
        unfinished.unlink(missing_ok=True)


def _commutes_with_slicing(node: NodeProto) -> bool:
    if node.op_type == "DequantizeLinear":
        return not node.domain and not any(a.name == "block_size" and a.i for a in node.attribute)
    return not node.domain and node.op_type in ("Cast", "Identity", "Transpose")


def _permutation(node: NodeProto, rank: int) -> list[int]:
    """The input axis, counted from the end, that each axis of the node's result comes from."""
    order = list(range(rank))
    if node.op_type == "Transpose":
        order = next((list(a.ints) for a in node.attribute if a.name == "perm"), order[::-1])
    return [axis - rank for axis in order]


def _write_slice(
    source: Path, offset: int, shape: tuple[int, ...], ranges: list[range], output: BinaryIO
) -> None:
    """Copies a slice in chunks, each a few rows of the outermost axis whose rows fit in one."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    axis = next(axis for axis, stride in enumerate(strides) if stride <= _CHUNK_BYTES)
    inner = (slice(None), *(slice(indices.start, indices.stop) for indices in ranges[axis + 1 :]))
    step = _CHUNK_BYTES // strides[axis]
    with source.open("rb") as file:
        for position in product(*ranges[:axis], ranges[axis][::step]):
            count = min(step, ranges[axis].stop - position[-1])
            file.seek(offset + sum(i * size for i, size in zip(position, strides, strict=False)))
            rows = np.frombuffer(file.read(count * strides[axis]), np.uint8)
            output.write(rows.reshape(count, *shape[axis + 1 :])[inner].tobytes())
