"""The entry to pruned layers in `splits`: their block layout and its cost, and their edits."""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache

import numpy as np
import numpy.typing as npt

from shardpipe.api.graph_edits import RowBand
from shardpipe.api.sparse import INDEX_BYTES, WEIGHT_BYTES, SparseFormat

Floats = npt.NDArray[np.float64]

BREAK_EVEN = WEIGHT_BYTES / (WEIGHT_BYTES + INDEX_BYTES)
"""The density at which a sparse block is as large as a dense one."""


class Cells:
    """A pruned weight's blocks. Rows are in clustered order; work is in dense-block weights."""

    def __init__(self, sparse_format: SparseFormat) -> None:
        pruning = sparse_format.pruning
        rows, self.columns = np.array(pruning.rows), np.array(pruning.columns)
        self._is_by_row = pruning.matrix.is_by_row
        self._nonzeros = np.array(pruning.nonzeros) / rows[:, None]
        self._is_dense = self._nonzeros >= sparse_format.dense_from * self.columns
        self.row_work: Floats = np.where(
            self._is_dense, self.columns, self._nonzeros / pruning.crossover
        )
        """The work for one row of each co-cluster."""
        self.edges = np.cumsum([0, *rows])
        """The boundaries between the row clusters."""
        self.height = int(self.edges[-1])
        self.empty_rows = 0 if self._nonzeros[0].any() else pruning.rows[0]
        self.clusters = tuple(range(len(self.columns)))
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
            if band.sparse or not band.dense:
                nonzeros = (self.overlaps(band.start, band.stop) @ self._nonzeros)[[*band.sparse]]
                total += nonzeros.sum() * (WEIGHT_BYTES + INDEX_BYTES)
                total += (height if self._is_by_row else self.width(clusters)) * INDEX_BYTES
        return round(total)

    def width(self, clusters: Sequence[int]) -> int:
        return int(self.columns[[*clusters]].sum())


@lru_cache(maxsize=256)
def cells_of(sparse_format: SparseFormat) -> Cells:
    return Cells(sparse_format)
