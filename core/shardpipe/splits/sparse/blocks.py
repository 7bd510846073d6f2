"""The entry to pruned layers in `splits`: their block layout and its cost, and their edits."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache

import numpy as np
import numpy.typing as npt

from shardpipe.api.graph_edits import BlockMatMul, GraphEdit, KeepOperators, RestoreOutput, RowBand
from shardpipe.api.graph_metadata import GraphMetadata, TensorInfo
from shardpipe.api.sparse import INDEX_BYTES, WEIGHT_BYTES, SparseFormat
from shardpipe.splits.weights.operands import dense_operands

Floats = npt.NDArray[np.float64]

BREAK_EVEN_DENSITY = WEIGHT_BYTES / (WEIGHT_BYTES + INDEX_BYTES)
"""The density at which a sparse block is as large as a dense one."""


class BlockLayout:
    """A pruned weight's blocks. Its rows are the layer's outputs, sorted by cluster.

    A co-cluster is where a row cluster meets a column cluster, and is stored dense or sparse. The
    unit of work is the time for one dense weight. A sparse one takes 1 / `crossover` of those.
    """

    def __init__(self, sparse_format: SparseFormat) -> None:
        pruning = sparse_format.pruning
        rows, self.columns = np.array(pruning.rows), np.array(pruning.columns)
        self._is_by_row = pruning.matrix.is_row_major
        self._nonzeros = np.array(pruning.nonzeros) / rows[:, None]  # The mean for one row.
        self._is_dense = self._nonzeros >= sparse_format.dense_from * self.columns
        self.row_work: Floats = np.where(
            self._is_dense, self.columns, self._nonzeros / pruning.crossover
        )
        """The work for one row of each co-cluster."""
        self.edges = np.cumsum([0, *rows])  # The boundaries between the row clusters.
        self.height = int(self.edges[-1])
        # The number of all-zero rows. They form the first cluster, if there are any.
        self.empty_rows = 0 if self._nonzeros[0].any() else pruning.rows[0]
        self.clusters = tuple(range(len(self.columns)))  # All column clusters.
        self.whole = tuple(self.bands(range(self.height), self.clusters))

    def overlaps(self, start: int, stop: int) -> Floats:
        """The number of the rows start..stop-1 in each cluster."""
        return np.diff(self.edges.clip(start, stop)).astype(float)

    def bands(self, rows: range, clusters: Sequence[int]) -> Iterator[RowBand]:
        """Covers these rows and column clusters with as few bands as possible."""
        band = None
        for index in np.flatnonzero(self.overlaps(rows.start, rows.stop)).tolist():
            start, stop = self.edges[index : index + 2].clip(rows.start, rows.stop).tolist()
            dense = tuple(c for c in clusters if self._is_dense[index, c])
            sparse = {c for c in clusters if self._nonzeros[index, c]}.difference(dense)
            if band and band.dense == dense:
                start, sparse = band.start, sparse.union(band.sparse)
            elif band:
                yield band
            band = RowBand(start, stop, dense, tuple(sorted(sparse)))
        if band:
            yield band

    def work(self, bands: Iterable[RowBand]) -> float:
        return sum(
            float((self.overlaps(b.start, b.stop) @ self.row_work)[[*b.dense, *b.sparse]].sum())
            for b in bands
        )

    def size_bytes(self, bands: Iterable[RowBand], clusters: Sequence[int]) -> int:
        """The size of the blocks, and of the indices with which dense ones gather their inputs."""
        total = 0.0
        for band in bands:
            height = band.stop - band.start
            total += self.width(band.dense) * (height * WEIGHT_BYTES + INDEX_BYTES)
            if band.sparse or not band.dense:  # A CSR block: weights, indices and row starts.
                nonzeros = (self.overlaps(band.start, band.stop) @ self._nonzeros)[[*band.sparse]]
                total += nonzeros.sum() * (WEIGHT_BYTES + INDEX_BYTES)
                total += (height if self._is_by_row else self.width(clusters)) * INDEX_BYTES
        return round(total)

    def width(self, clusters: Sequence[int]) -> int:
        return int(self.columns[[*clusters]].sum())


@lru_cache(maxsize=256)
def block_layout(sparse_format: SparseFormat) -> BlockLayout:
    return BlockLayout(sparse_format)


class SparseLayer:
    """One pruned operator. Its products have features last, in clustered order, until restored."""

    def __init__(self, metadata: GraphMetadata, index: int) -> None:
        operator = metadata.operators[index]
        operands = dense_operands(metadata, operator)
        assert operands
        self.index, self.operands, self.result = index, operands, operator.outputs[0]
        self.format = metadata.sparse[index]
        self.matrix, self.layout = self.format.pruning.matrix, block_layout(self.format)
        self.data = metadata.tensors[operands.data]
        rank = len(self.data.shape)
        self._is_flat = operator.kind == "Gemm" or (self.data.fixed is not None and rank == 2)
        self._swap = (*range(rank - 2), rank - 1, rank - 2)  # Transposes the last two axes.

    def product(
        self, data: str, output: str, clusters: tuple[int, ...], bands: Sequence[RowBand]
    ) -> BlockMatMul:
        axes = self._swap if self.operands.data_inner == -2 else ()
        size = self.layout.size_bytes(bands, clusters)
        return BlockMatMul(
            self.matrix, data, output, self.index, axes, self._is_flat, clusters, tuple(bands), size
        )

    def product_tensor(self, rows: int) -> TensorInfo:
        shape, fixed, inner = list(self.data.shape), self.data.fixed, self.operands.data_inner
        del shape[inner]
        if fixed is not None:
            fixed = (*fixed[:inner], *fixed[len(fixed) + inner + 1 :], True)
        return TensorInfo(self.data.datatype, (*shape, rows), fixed)

    def restored(self, product: str, bias: str) -> RestoreOutput:
        axes = self._swap if self.operands.result_outer == -2 else ()
        return RestoreOutput(self.matrix, product, self.result, self.index, axes, bias)

    def whole(self, renamed: Mapping[str, str]) -> tuple[BlockMatMul, RestoreOutput]:
        data, bias = (renamed.get(n, n) for n in (self.operands.data, self.operands.bias))
        name = f"{self.result}~clustered"
        product = self.product(data, name, self.layout.clusters, self.layout.whole)
        return product, self.restored(name, bias)


def edits_for_span(metadata: GraphMetadata | None, start: int, stop: int) -> tuple[GraphEdit, ...]:
    """The edits that run the operators start..stop-1 whole. Empty if they need none."""
    if metadata is None or not any(start <= index < stop for index in metadata.sparse):
        return ()
    return tuple(with_blocks(metadata, [KeepOperators(start, stop, {})]))


def with_blocks(metadata: GraphMetadata, edits: Iterable[GraphEdit]) -> Iterator[GraphEdit]:
    """Replaces each kept operator whose weight is stored as blocks by a block product."""
    for edit in edits:
        if not isinstance(edit, KeepOperators):
            yield edit
            continue
        start = edit.start
        for index in sorted(i for i in metadata.sparse if edit.start <= i < edit.stop):
            if start < index:
                yield KeepOperators(start, index, edit.renamed)
            yield from SparseLayer(metadata, index).whole(edit.renamed)
            start = index + 1
        if start < edit.stop:
            yield KeepOperators(start, edit.stop, edit.renamed)
