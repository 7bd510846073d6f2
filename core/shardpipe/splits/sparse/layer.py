"""The instructions that stand in for a Gemm or MatMul whose weight is kept as blocks."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from shardpipe.api.rewritten import Band, Instruction, Product, Restored, Unchanged
from shardpipe.api.sketch import Sketch, Tensor
from shardpipe.splits.dense import dense
from shardpipe.splits.sparse.cells import cells_of


class SparseLayer:
    """Products have their features last, in the clustered order, until they are restored."""

    def __init__(self, sketch: Sketch, index: int) -> None:
        operator = sketch.operators[index]
        operands = dense(sketch, operator)
        assert operands
        self.index, self.operands, self.result = index, operands, operator.outputs[0]
        self.storage = sketch.sparse[index]
        self.matrix, self.cells = self.storage.pruning.matrix, cells_of(self.storage)
        self.data = sketch.tensors[operands.data]
        rank = len(self.data.shape)
        self._is_flat = operator.kind == "Gemm" or (self.data.fixed is not None and rank == 2)
        self._swap = (*range(rank - 2), rank - 1, rank - 2)

    def product(
        self, data: str, output: str, given: Sequence[int], bands: Sequence[Band]
    ) -> Product:
        return Product(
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

    def product_tensor(self, rows: int) -> Tensor:
        shape, fixed, inner = list(self.data.shape), self.data.fixed, self.operands.data_inner
        del shape[inner]
        if fixed is not None:
            fixed = (*fixed[:inner], *fixed[len(fixed) + inner + 1 :], True)
        return Tensor(self.data.datatype, (*shape, rows), fixed)

    def restored(self, product: str, bias: str) -> Restored:
        axes = self._swap if self.operands.result_outer == -2 else ()
        return Restored(self.matrix, product, self.result, self.index, axes, bias)

    def whole(self, renamed: Mapping[str, str]) -> tuple[Product, Restored]:
        data, bias = (renamed.get(n, n) for n in (self.operands.data, self.operands.bias))
        name = f"{self.result}~clustered"
        product = self.product(data, name, self.cells.clusters, self.cells.whole)
        return product, self.restored(name, bias)


def run_with_blocks(sketch: Sketch | None, start: int, stop: int) -> tuple[Instruction, ...]:
    """For whole operators. Empty if they can run as they are."""
    if sketch is None or not any(start <= index < stop for index in sketch.sparse):
        return ()
    return tuple(with_blocks(sketch, [Unchanged(start, stop, {})]))


def with_blocks(sketch: Sketch, instructions: Iterable[Instruction]) -> Iterator[Instruction]:
    """A weight that is kept as blocks is so also where its layer runs whole."""
    for run in instructions:
        if not isinstance(run, Unchanged):
            yield run
            continue
        start = run.start
        for index in sorted(i for i in sketch.sparse if run.start <= i < run.stop):
            if start < index:
                yield Unchanged(start, index, run.renamed)
            yield from SparseLayer(sketch, index).whole(run.renamed)
            start = index + 1
        if start < run.stop:
            yield Unchanged(start, run.stop, run.renamed)
