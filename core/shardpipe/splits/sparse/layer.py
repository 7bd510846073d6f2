"""The instructions that stand in for a Gemm or MatMul whose weight is kept as blocks."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from shardpipe.api.graph_edits import BlockMatMul, GraphEdit, KeepOperators, RestoreOutput, RowBand
from shardpipe.api.graph_metadata import GraphMetadata, TensorInfo
from shardpipe.splits.sparse.cells import cells_of
from shardpipe.splits.weights.dense import dense


class SparseLayer:
    """Products have their features last, in the clustered order, until they are restored."""

    def __init__(self, metadata: GraphMetadata, index: int) -> None:
        operator = metadata.operators[index]
        operands = dense(metadata, operator)
        assert operands
        self.index, self.operands, self.result = index, operands, operator.outputs[0]
        self.storage = metadata.sparse[index]
        self.matrix, self.cells = self.storage.pruning.matrix, cells_of(self.storage)
        self.data = metadata.tensors[operands.data]
        rank = len(self.data.shape)
        self._is_flat = operator.kind == "Gemm" or (self.data.fixed is not None and rank == 2)
        self._swap = (*range(rank - 2), rank - 1, rank - 2)

    def product(
        self, data: str, output: str, given: Sequence[int], bands: Sequence[RowBand]
    ) -> BlockMatMul:
        return BlockMatMul(
            self.matrix,
            data,
            output,
            self.index,
            self._swap if self.operands.data_inner == -2 else (),
            self._is_flat,
            tuple(given),
            tuple(bands),
            self.cells.size_bytes(bands, given),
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
    """For whole operators. Empty if they can run as they are."""
    if metadata is None or not any(start <= index < stop for index in metadata.sparse):
        return ()
    return tuple(with_blocks(metadata, [KeepOperators(start, stop, {})]))


def with_blocks(metadata: GraphMetadata, instructions: Iterable[GraphEdit]) -> Iterator[GraphEdit]:
    """A weight that is kept as blocks is so also where its layer runs whole."""
    for run in instructions:
        if not isinstance(run, KeepOperators):
            yield run
            continue
        start = run.start
        for index in sorted(i for i in metadata.sparse if run.start <= i < run.stop):
            if start < index:
                yield KeepOperators(start, index, run.renamed)
            yield from SparseLayer(metadata, index).whole(run.renamed)
            start = index + 1
        if start < run.stop:
            yield KeepOperators(start, run.stop, run.renamed)
