"""What is known of a dense layer whose weights are mostly zero.

Its rows are its outputs and its columns its inputs, whichever way round the weight is stored.
"""

from shardpipe.api.value import Value


class Matrix(Value, frozen=True, array_like=True):
    weight: str
    """An initializer of the prepared graph."""
    is_by_row: bool
    """Whether the weights of one output lie together on disk."""
    clustering: str
    """A digest. Each node works the clustering out for itself, and must arrive at this one."""


class Pruning(Value, frozen=True):
    """Its size depends on the number of clusters, not on that of the weights."""

    matrix: Matrix
    rows: tuple[int, ...]
    columns: tuple[int, ...]
    """The size of each cluster. Like ones are neighbours, and one without weights comes first."""
    nonzeros: tuple[tuple[int, ...], ...]
    """For each cell: by cluster of rows, then of columns."""
    crossover: float
    """The density at which a sparse block was measured to take as long as a dense one."""


class Storage(Value, frozen=True):
    """The planner's decision to keep a pruned weight as blocks."""

    pruning: Pruning
    dense_from: float
    """The density from which a cell is stored dense."""
    weight_work: float
    """The time for one weight of a dense block, times `Node.speed`, in operations."""
