"""`SparseLayer` makes the edits that replace a Gemm or MatMul whose weight is stored as blocks."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from shardpipe.api.graph_edits import BlockMatMul, GraphEdit, KeepOperators, RestoreOutput, RowBand
from shardpipe.api.graph_metadata import GraphMetadata, TensorInfo
from shardpipe.splits.sparse.cells import cells_of
from shardpipe.splits.weights.dense import dense


class SparseLayer:
    """One pruned operator. Its products have features last, in clustered order, until restored."""

    def __init__(self, metadata: GraphMetadata, index: int) -> None:
        operator = metadata.operators[index]
        operands = dense(metadata, operator)
        assert operands
        self.index, self.operands, self.result = index, operands, operator.outputs[0]
        self.format = metadata.sparse[index]
        self.matrix, self.cells = self.format.pruning.matrix, cells_of(self.format)
        self.data = metadata.tensors[operands.data]
        rank = len(self.data.shape)
        self._is_flat = operator.kind == "Gemm" or (self.data.fixed is not None and rank == 2)
        self._swap = (*range(rank - 2), rank - 1, rank - 2)

    def product(
        self, data: str, output: str, clusters: tuple[int, ...], bands: Sequence[RowBand]
    ) -> BlockMatMul:
        axes = self._swap if self.operands.data_inner == -2 else ()
        size = self.cells.size_bytes(bands, clusters)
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
        product = self.product(data, name, self.cells.clusters, self.cells.whole)
        return product, self.restored(name, bias)


def run_with_blocks(metadata: GraphMetadata | None, start: int, stop: int) -> tuple[GraphEdit, ...]:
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
