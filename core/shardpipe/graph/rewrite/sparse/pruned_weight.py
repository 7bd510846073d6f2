"""A pruned weight on disk: reading it in pieces, and its clustering, which is worked out once."""

import hashlib
import io
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import BinaryIO

import numpy as np
import numpy.typing as npt
from onnx import TensorProto

from shardpipe.api.sparse import PrunedMatrix
from shardpipe.api.value import fingerprint
from shardpipe.errors import UnavailableError
from shardpipe.graph.ir.prepared import PreparedGraph
from shardpipe.graph.loader import reader
from shardpipe.graph.rewrite.sparse.clustering import Clustering, Integers, cluster
from shardpipe.models.atomic_write import write_atomically
from shardpipe.models.cache import unwritable

MAX_DENSITY = 0.5
"""A weight with more than this share of non-zero elements does not count as pruned."""

_CHUNK_ELEMENTS = 2**17
_CLUSTERING_VERSION = 1
_GOLDEN = 0x9E3779B1
"""Multiples of it, modulo 2**32, are spread as evenly as any can be."""


def stored_matrix(graph: PreparedGraph, constant: str) -> tuple[str, bool] | None:
    """The float32 matrix on disk that a constant is, and whether it is that transposed."""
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
    """Lines and places are its first and second axis as it is stored."""

    def __init__(self, graph: PreparedGraph, directory: Path, name: str, is_by_row: bool) -> None:
        tensor = graph.initializers[name]
        reference = reader.reference_of(tensor)
        self.directory, self._name, self.is_by_row = directory, name, is_by_row
        self._location, self._offset = reader.location_of(reference), int(reference["offset"])
        self._height, self._width = tensor.dims
        self._step = max(1, _CHUNK_ELEMENTS // self._width)

    def is_pruned(self) -> bool:
        nonzeros = 0
        for chunk in self.read(np.arange(self._height)):
            nonzeros += int(np.count_nonzero(chunk != 0))
            if nonzeros > MAX_DENSITY * self._height * self._width:
                return False
        return nonzeros > 0

    def read(self, lines: Integers) -> Iterator[npt.NDArray[np.float32]]:
        """These lines, a few at a time. Each chunk takes the place of the last."""
        buffer = np.empty((self._step, self._width), "<f4")
        try:
            with (self.directory / self._location).open("rb", buffering=0) as file:
                for start in range(0, len(lines), self._step):
                    taken = lines[start : start + self._step].tolist()
                    for line, into in zip(taken, buffer, strict=False):
                        file.seek(self._offset + line * into.nbytes)
                        file.readinto(into.data)
                    yield buffer[: len(taken)]
        except OSError as error:
            raise UnavailableError(f"Can't read {self._location}: {error.strerror}.") from error

    @property
    def row_clusters(self) -> Integers:
        return self._clustering.lines if self.is_by_row else self._clustering.places

    @property
    def column_clusters(self) -> Integers:
        return self._clustering.places if self.is_by_row else self._clustering.lines

    @property
    def nonzeros(self) -> Integers:
        return self._clustering.nonzeros if self.is_by_row else self._clustering.nonzeros.T

    @cached_property
    def matrix(self) -> PrunedMatrix:
        labels = np.concatenate(self._clustering[:2]).astype(np.uint8)
        return PrunedMatrix(
            self._name, self.is_by_row, hashlib.sha256(labels.tobytes()).hexdigest()[:12]
        )

    @cached_property
    def row_order(self) -> Integers:
        """By cluster, and mixed within each, so that any part of one is a fair sample of it."""
        mixed = np.arange(len(self.row_clusters)) * _GOLDEN % 2**32
        return np.lexsort((mixed, self.row_clusters))

    def columns(self, clusters: tuple[int, ...]) -> Integers:
        """Those of some clusters, ascending."""
        return np.flatnonzero(np.isin(self.column_clusters, clusters))

    @cached_property
    def _clustering(self) -> Clustering:
        file = self.directory / f"clusters-{fingerprint(_CLUSTERING_VERSION, self._name)}"
        with suppress(OSError, ValueError, EOFError), file.open("rb") as known:
            return Clustering(*(np.load(known) for _ in Clustering._fields))
        try:
            with tempfile.TemporaryFile(dir=self.directory) as bits:
                found = self._cluster(bits)
        except OSError as error:
            raise unwritable(self.directory, error) from error
        content = io.BytesIO()
        for array in found:
            np.save(content, array)
        write_atomically(file, content.getvalue())
        return found

    def _cluster(self, bits: BinaryIO) -> Clustering:
        """The weight is read once. The later passes read a bit for each element."""
        line_degrees, place_degrees = [], np.zeros(self._width, np.int64)
        for chunk in self.read(np.arange(self._height)):
            is_weight = chunk != 0
            line_degrees += is_weight.sum(axis=1).tolist()
            place_degrees += is_weight.sum(axis=0)
            bits.write(np.packbits(is_weight, axis=1).tobytes())
        line_bytes = -(-self._width // 8)

        def pattern() -> Iterator[tuple[slice, npt.NDArray[np.float64]]]:
            bits.seek(0)
            for start in range(0, self._height, self._step):
                packed = np.frombuffer(bits.read(self._step * line_bytes), np.uint8)
                ones = np.unpackbits(packed.reshape(-1, line_bytes), axis=1, count=self._width)
                yield slice(start, start + self._step), ones.astype(np.float64)

        return cluster(pattern, np.array(line_degrees), place_degrees)
