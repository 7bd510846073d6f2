"""A pruned weight on disk: reading it, caching its clustering, and writing its blocks, once."""

import hashlib
import io
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import BinaryIO

import numpy as np
import numpy.typing as npt
from onnx import TensorProto

from shardpipe.api.graph_edits import RowBand
from shardpipe.api.sparse import INDEX_BYTES, PrunedMatrix, WeightBlock
from shardpipe.api.value import fingerprint
from shardpipe.errors import UnavailableError
from shardpipe.graph.ir.prepared import PreparedGraph
from shardpipe.graph.loader import reader
from shardpipe.graph.rewrite.sparse.clustering import Clustering, Integers, cluster
from shardpipe.graph.rewrite.weight_slices import SLICE_PREFIX, write_once
from shardpipe.models.cache import write_atomically, write_error

MAX_DENSITY = 0.5  # A weight counts as pruned if at most this share of it is non-zero.

_CHUNK_ELEMENTS = 2**17
_CLUSTERING_VERSION = 1  # Part of the cache file's name: a new value discards old clusterings.
_HASH_MULTIPLIER = 0x9E3779B1
"""The Fibonacci hashing multiplier: its multiples modulo 2**32 are spread evenly."""

_Chunks = Iterator[npt.NDArray[np.float32]]


def stored_matrix(graph: PreparedGraph, constant: str) -> tuple[str, bool] | None:
    """The float32 matrix on disk behind a constant, and whether the constant transposes it."""
    is_transposed = False
    while (node := graph.constant_node(constant)) is not None:
        if node.domain or node.op_type not in ("Identity", "Transpose"):
            return None
        swaps = node.op_type == "Transpose" and all(a.ints != [0, 1] for a in node.attribute)
        constant, is_transposed = node.input[0], is_transposed != swaps
    tensor = graph.initializers[constant]
    is_on_disk = tensor.data_location == TensorProto.EXTERNAL
    is_matrix = tensor.data_type == TensorProto.FLOAT and len(tensor.dims) == 2
    return (constant, is_transposed) if is_on_disk and is_matrix else None


class PrunedWeight:
    """A weight matrix. Rows are outputs and columns inputs; major and minor are as stored."""

    def __init__(
        self, graph: PreparedGraph, directory: Path, name: str, is_row_major: bool
    ) -> None:
        tensor = graph.initializers[name]
        reference = reader.reference_of(tensor)
        self.directory, self._name, self.is_row_major = directory, name, is_row_major
        self._location, self._offset = reader.location_of(reference), int(reference["offset"])
        self._height, self._width = tensor.dims
        self._chunk_rows = max(1, _CHUNK_ELEMENTS // self._width)

    def is_pruned(self) -> bool:
        nonzeros = 0
        for chunk in self.read(np.arange(self._height)):
            nonzeros += int(np.count_nonzero(chunk != 0))
            if nonzeros > MAX_DENSITY * self._height * self._width:
                return False
        return nonzeros > 0

    def read(self, major: Integers) -> _Chunks:
        """Yields the weight at these major indices, in chunks that share one buffer."""
        buffer = np.empty((self._chunk_rows, self._width), "<f4")
        try:
            with (self.directory / self._location).open("rb", buffering=0) as file:
                for start in range(0, len(major), self._chunk_rows):
                    indices = major[start : start + self._chunk_rows].tolist()
                    for index, target in zip(indices, buffer, strict=False):
                        file.seek(self._offset + index * target.nbytes)
                        file.readinto(target.data)
                    yield buffer[: len(indices)]
        except OSError as error:
            raise UnavailableError(f"Can't read {self._location}: {error.strerror}.") from error

    @property
    def clusters(self) -> Clustering:
        """The clustering with the layer's outputs as rows, however the weight is stored."""
        rows, columns, nonzeros = self._clustering
        return self._clustering if self.is_row_major else Clustering(columns, rows, nonzeros.T)

    @cached_property
    def matrix(self) -> PrunedMatrix:
        labels = np.concatenate(self._clustering[:2]).astype(np.uint8)
        digest = hashlib.sha256(labels.tobytes()).hexdigest()[:12]
        return PrunedMatrix(self._name, self.is_row_major, digest)

    @cached_property
    def row_order(self) -> Integers:
        """The rows by cluster, shuffled within each so that any range is a fair sample."""
        hashes = np.arange(len(self.clusters.rows)) * _HASH_MULTIPLIER % 2**32
        return np.lexsort((hashes, self.clusters.rows))

    def columns(self, clusters: tuple[int, ...]) -> Integers:
        """The columns that belong to these clusters, ascending."""
        return np.flatnonzero(np.isin(self.clusters.columns, clusters))

    @cached_property
    def _clustering(self) -> Clustering:
        file = self.directory / f"clusters-{fingerprint(_CLUSTERING_VERSION, self._name)}"
        with suppress(OSError, ValueError, EOFError), file.open("rb") as cached:
            return Clustering(*(np.load(cached) for _ in Clustering._fields))
        try:
            with tempfile.TemporaryFile(dir=self.directory) as bits:
                clustering = self._cluster(bits)
        except OSError as error:
            raise write_error(self.directory, error) from error
        content = io.BytesIO()
        for array in clustering:
            np.save(content, array)
        write_atomically(file, content.getvalue())
        return clustering

    def _cluster(self, bits: BinaryIO) -> Clustering:
        """Clusters the weight, reading it once. Later passes read a bitmap of its non-zeros."""
        major_degrees, minor_degrees = [], np.zeros(self._width, np.int64)
        for chunk in self.read(np.arange(self._height)):
            is_nonzero = chunk != 0
            major_degrees += is_nonzero.sum(axis=1).tolist()
            minor_degrees += is_nonzero.sum(axis=0)
            bits.write(np.packbits(is_nonzero, axis=1).tobytes())
        row_bytes = -(-self._width // 8)

        def pattern() -> Iterator[tuple[slice, npt.NDArray[np.float64]]]:
            bits.seek(0)
            for start in range(0, self._height, self._chunk_rows):
                packed = np.frombuffer(bits.read(self._chunk_rows * row_bytes), np.uint8)
                ones = np.unpackbits(packed.reshape(-1, row_bytes), axis=1, count=self._width)
                yield slice(start, start + self._chunk_rows), ones.astype(np.float64)

        return cluster(pattern, np.array(major_degrees), minor_degrees)


def block_name(matrix: PrunedMatrix, band: RowBand, clusters: tuple[int, ...]) -> str:
    """The name of the file that `write_block` writes for the same arguments."""
    return f"{SLICE_PREFIX}{fingerprint(matrix, band, clusters)}"


def write_block(weight: PrunedWeight, band: RowBand, clusters: tuple[int, ...] = ()) -> WeightBlock:
    """Writes a band's dense block, oriented as the weight is stored.

    With `clusters`, writes its sparse block instead, which has a column for each input in them.
    """
    outputs = weight.row_order[band.start : band.stop]
    inputs = weight.columns(clusters or band.dense)
    major, minor = (outputs, inputs) if weight.is_row_major else (inputs, outputs)
    name = block_name(weight.matrix, band, clusters)
    block = WeightBlock(name, (len(major), len(minor)), is_sparse=bool(clusters))

    def write(file: BinaryIO) -> None:
        chunks = (chunk.take(minor, axis=1) for chunk in weight.read(major))
        if not block.is_sparse:
            file.writelines(chunk.tobytes() for chunk in chunks)
            return
        is_kept = np.isin(inputs, weight.columns(band.sparse), kind="table")
        mask = np.broadcast_to(is_kept if weight.is_row_major else is_kept[:, None], block.shape)
        with tempfile.TemporaryFile(dir=weight.directory) as values:
            _write_csr(chunks, mask, file, values)

    write_once(weight.directory / block.name, write)
    return block


def _write_csr(
    chunks: _Chunks, mask: npt.NDArray[np.bool_], file: BinaryIO, values: BinaryIO
) -> None:
    """Writes CSR. The weights come last in the file, so `values` buffers them."""
    starts, done = np.zeros(len(mask) + 1, "<i8"), 0
    file.seek(len(starts) * INDEX_BYTES)
    for chunk in chunks:
        nonzero = np.flatnonzero((chunk != 0) & mask[done : done + len(chunk)])
        ends = nonzero.searchsorted(np.arange(1, len(chunk) + 1) * chunk.shape[1])
        starts[done + 1 : done + 1 + len(chunk)] = starts[done] + ends
        done += len(chunk)
        file.write((nonzero % chunk.shape[1]).astype("<i8").tobytes())
        values.write(chunk.take(nonzero).tobytes())
    if not starts[-1]:
        # The runtime refuses a matrix without weights, so it gets a zero.
        starts[1:] = 1
        file.write(bytes(INDEX_BYTES))
        values.write(np.float32(0).tobytes())
    values.seek(0)
    shutil.copyfileobj(values, file)
    file.seek(0)
    file.write(starts.tobytes())
