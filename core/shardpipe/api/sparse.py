"""Pruned layers: dense layers whose weights are mostly zero, and the blocks that store them.

A weight's rows are the layer's outputs and its columns the inputs, however it lies on disk. Both
are clustered. A co-cluster is the intersection of a row cluster and a column cluster.
"""

from shardpipe.api.value import Value


class PrunedMatrix(Value, frozen=True, array_like=True):
    weight: str
    """The name of an initializer of the prepared graph."""
    is_row_major: bool
    """Whether the weights of one output are contiguous on disk."""
    clustering: str
    """A digest of the clustering. Each node computes the clustering itself, and must match it."""


class SparsityPattern(Value, frozen=True):
    """A pruned weight's clusters. It holds only counts, so it is small even for a large weight."""

    matrix: PrunedMatrix
    rows: tuple[int, ...]
    columns: tuple[int, ...]
    """The size of each cluster. Similar clusters are adjacent, and an all-zero one is first."""
    nonzeros: tuple[tuple[int, ...], ...]
    """The non-zero count of each co-cluster, by row cluster and then column cluster."""
    crossover: float
    """The density at which a sparse block was measured to take as long as a dense one."""


class SparseFormat(Value, frozen=True):
    """The planner's decision to store a pruned weight as blocks."""

    pruning: SparsityPattern
    dense_from: float
    """The density at and above which a co-cluster is stored dense."""
    weight_work: float
    """The seconds for one weight of a dense block, times `Node.speed` * 1e9, to suit any node."""


BLOCKS_KEY = "shardpipe.blocks"
"""The key in a shard model's metadata that lists its `WeightBlock`s as JSON."""

INDEX_BYTES, WEIGHT_BYTES = 8, 4  # An int64 and a float32, as `WeightBlock` stores them.


class WeightBlock(Value, frozen=True):
    """A block of a pruned weight, which a shard's model takes as an input from a file beside it.

    A dense block's file holds its float32 elements. A sparse block's file is in CSR format: an
    int64 start for each row and one more, the int64 column of each weight, then the float32
    weights.
    """

    name: str
    """The name of both the input and the file."""
    shape: tuple[int, int]
    is_sparse: bool
