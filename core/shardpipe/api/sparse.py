"""What is known of a dense layer whose weights are mostly zero.

Its rows are its outputs and its columns its inputs, whichever way round the weight is stored.

The blocks of pruned weights that a shard's model takes as inputs, each from a file beside it.

A dense block's file holds its float32 elements. A sparse one's holds compressed rows: an int64
start for each row and one more, the int64 column of each weight, and then the float32 weights.
"""

from shardpipe.api.value import Value


class PrunedMatrix(Value, frozen=True, array_like=True):
    weight: str
    """An initializer of the prepared graph."""
    is_by_row: bool
    """Whether the weights of one output lie together on disk."""
    clustering: str
    """A digest. Each node works the clustering out for itself, and must arrive at this one."""


class SparsityPattern(Value, frozen=True):
    """Its size depends on the number of clusters, not on that of the weights."""

    matrix: PrunedMatrix
    rows: tuple[int, ...]
    columns: tuple[int, ...]
    """The size of each cluster. Like ones are neighbours, and one without weights comes first."""
    nonzeros: tuple[tuple[int, ...], ...]
    """For each cell: by cluster of rows, then of columns."""
    crossover: float
    """The density at which a sparse block was measured to take as long as a dense one."""


class SparseFormat(Value, frozen=True):
    """The planner's decision to keep a pruned weight as blocks."""

    pruning: SparsityPattern
    dense_from: float
    """The density from which a cell is stored dense."""
    weight_work: float
    """The time for one weight of a dense block, times `Node.speed`, in operations."""


BLOCKS_KEY = "shardpipe.blocks"
"""The entry of the model's metadata that lists them, as JSON."""

INDEX_BYTES, WEIGHT_BYTES = 8, 4


class WeightBlock(Value, frozen=True):
    name: str
    """That of the input, and of the file."""
    shape: tuple[int, int]
    is_sparse: bool
