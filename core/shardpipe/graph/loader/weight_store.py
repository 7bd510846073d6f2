"""Giving every weight a place on disk from which ONNX Runtime can map it.

A weight stays where it is, in the model file or its external data, if it lies there as raw
elements at a multiple of their size. The rest is streamed into one aligned side file: weights that
are misaligned, varint-coded or sparse. ONNX Runtime does map misaligned data, and on x86 its
MatMul and Add are then right and no slower. But a misaligned pointer is undefined behaviour in C++:
whether it works depends on how each kernel was compiled, for each architecture. The copy costs
disk space, once per node; a fault on a board would cost the service.
"""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from onnx import SparseTensorProto, TensorProto

from shardpipe.errors import InputError
from shardpipe.graph.ir.dtypes import element_bytes, tensor_bytes
from shardpipe.graph.ir.protobuf_scanner import MalformedError
from shardpipe.graph.loader import reader, tensor_data

INLINE_BYTES = 1024
"""Tensors up to this size stay in the graph: shape inference can't read external ones."""
_ALIGNMENT_BYTES = 64


class _DataRange(NamedTuple):
    path: Path
    start: int
    stop: int
    is_coded: bool  # Whether the range is a whole TensorProto to decode, not raw elements.


class WeightStore:
    """Rewrites the tensors that `reader` returns into references from the side file's folder."""

    def __init__(self, model_file: Path, side_path: Path, side_file: BinaryIO) -> None:
        self._model_file = model_file
        self._side_path = side_path
        self._side_file = side_file
        self._directory = side_path.parent.resolve()
        self._copies: dict[tuple[_DataRange, int], int] = {}  # Their offsets in the side file.

    def place(self, tensor: TensorProto) -> None:
        """Inlines a small weight. Points a large one at its data, or at an aligned copy."""
        size_bytes = tensor_bytes(tensor)
        if tensor.data_location != TensorProto.EXTERNAL or size_bytes <= INLINE_BYTES:
            self.inline(tensor)
            return
        source = self._locate(tensor)
        if source.is_coded or source.start % element_bytes(tensor):
            # A function that is called twice brings its constants twice.
            key = source, size_bytes
            if key not in self._copies:
                self._copies[key] = self._append(self._chunks(tensor))
            location, offset = self._side_path.name, self._copies[key]
        else:
            location, offset = source.path.relative_to(self._directory).as_posix(), source.start
        reader.set_reference(tensor, location=location, offset=offset, length=size_bytes)

    def inline(self, tensor: TensorProto) -> None:
        """Brings the data into the graph, and checks that it is as long as the shape says."""
        if tensor.data_type == TensorProto.STRING and not tensor.external_data:
            return
        if (size_bytes := tensor_bytes(tensor)) > reader.MAX_GRAPH_BYTES:
            raise MalformedError(f"tensor {tensor.name!r} claims {size_bytes:,} bytes")
        content = b"".join(self._chunks(tensor))
        tensor.CopyFrom(TensorProto(name=tensor.name, data_type=tensor.data_type, dims=tensor.dims))
        tensor.raw_data = content

    def densify(self, tensor: SparseTensorProto) -> TensorProto:
        """Expands a sparse tensor on disk, to be mapped. The runtime would do it on its heap."""
        dense = tensor_data.dense_header(tensor)
        size_bytes = tensor_bytes(dense)
        offset = self._append([])
        self._side_file.truncate(offset + size_bytes)
        tensor_data.scatter(tensor, self._chunks, self._side_file, offset)
        if size_bytes <= INLINE_BYTES:
            self._side_file.seek(offset)
            dense.raw_data = self._side_file.read(size_bytes)
        else:
            location = self._side_path.name
            reader.set_reference(dense, location=location, offset=offset, length=size_bytes)
        return dense

    def _append(self, chunks: Iterable[bytes]) -> int:
        end = self._side_file.seek(0, os.SEEK_END)
        offset = self._side_file.seek(end + -end % _ALIGNMENT_BYTES)
        self._side_file.writelines(chunks)
        return offset

    def _chunks(self, tensor: TensorProto) -> Iterator[bytes]:
        """Yields a tensor's raw data in chunks, and checks its total length."""
        expected_bytes, found_bytes = tensor_bytes(tensor), 0
        for chunk in self._unchecked_chunks(tensor):
            found_bytes += len(chunk)
            if found_bytes > expected_bytes:
                break
            yield chunk
        if found_bytes != expected_bytes:
            raise _wrong_length(tensor)

    def _unchecked_chunks(self, tensor: TensorProto) -> Iterator[bytes]:
        width = element_bytes(tensor)
        if tensor.data_location != TensorProto.EXTERNAL:
            yield tensor_data.raw_data(tensor, width)
            return
        source = self._locate(tensor)
        with source.path.open("rb") as file:
            if source.is_coded:
                yield from tensor_data.decoded_chunks(file, source.start, source.stop, width)
            else:
                yield from tensor_data.raw_chunks(file, source.start, source.stop)

    def _locate(self, tensor: TensorProto) -> _DataRange:
        reference = reader.reference_of(tensor)
        embedded = reference.get(reader.EMBEDDED)
        path = self._file(self._model_file.name if embedded else reader.location_of(reference))
        start = _byte_count(tensor, reference.get("offset", "0"))
        length = _byte_count(tensor, reference.get("length", "0")) or tensor_bytes(tensor)
        if embedded != reader.CODED and length != tensor_bytes(tensor):
            raise _wrong_length(tensor)
        if start + length > (file_bytes := path.stat().st_size):
            with path.open("rb") as file:
                head = file.read(reader.HEAD_BYTES)
            description = reader.other_format(head) or (
                f"is truncated: it has {file_bytes:,} bytes, but {tensor.name!r} ends at byte "
                f"{start + length:,}. Copy or download it again."
            )
            raise InputError(f"The external data file {path.name} {description}")
        return _DataRange(path, start, start + length, embedded == reader.CODED)

    def _file(self, location: str) -> Path:
        path = Path(os.path.realpath(self._model_file.parent / location))
        if not path.is_relative_to(self._directory):
            raise InputError(f"{location} is a link that leaves the model's folder. Use a copy.")
        if not os.path.isfile(path):  # noqa: PTH113 - Path.is_file raises for a name too long.
            raise InputError(
                f"{self._model_file.name} is missing its external data file {location}. "
                "Put that beside the model."
            )
        return path


def _byte_count(tensor: TensorProto, text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) <= 20):
        raise MalformedError(f"tensor {tensor.name!r} has {text!r} as an offset or length")
    return int(text)


def _wrong_length(tensor: TensorProto) -> MalformedError:
    return MalformedError(
        f"the data of tensor {tensor.name!r} is not the {tensor_bytes(tensor):,} bytes that its "
        f"shape {list(tensor.dims)} takes"
    )
