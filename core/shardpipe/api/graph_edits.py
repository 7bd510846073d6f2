"""The instructions from which a node builds its piece of a rewritten graph."""

from msgspec import field

from shardpipe.api.graph_metadata import Attribute
from shardpipe.api.sparse import PrunedMatrix
from shardpipe.api.tensor import Datatype
from shardpipe.api.value import Value

Region = tuple[tuple[int, int, int], ...]
"""A box in a tensor, as sorted (axis, start, stop). Axes count from the end; () is all of it."""


class KeepOperators(Value, frozen=True, array_like=True, tag="run"):
    """The operators start..stop-1 of the prepared graph."""

    start: int
    stop: int
    renamed: dict[str, str] = field(default_factory=dict)
    """What they read in place of some of their inputs."""


class CopyOperator(Value, frozen=True, array_like=True, tag="copy"):
    """An operator of the prepared graph, on other tensors."""

    index: int
    inputs: tuple[str, ...]
    output: str
    attributes: dict[str, Attribute | None] = field(default_factory=dict)
    """In place of its own. None removes one."""


class AddOperator(Value, frozen=True, array_like=True, tag="new"):
    kind: str
    inputs: tuple[str, ...]
    output: str
    attributes: dict[str, Attribute] = field(default_factory=dict)


class WeightSlice(Value, frozen=True, array_like=True, tag="slice"):
    name: str
    constant: str
    region: Region


class InlineConstant(Value, frozen=True, array_like=True, tag="numbers"):
    name: str
    datatype: Datatype
    shape: tuple[int, ...]
    values: tuple[int | float, ...]


class Crop(Value, frozen=True, array_like=True, tag="crop"):
    """The input `name` is only this region of its wire. Whoever sends it cuts that out."""

    name: str
    region: Region


class GatherClusters(Value, frozen=True, array_like=True, tag="pick"):
    """Some clusters of a pruned layer's inputs."""

    matrix: PrunedMatrix
    input: str
    output: str
    axis: int
    clusters: tuple[int, ...]


class RowBand(Value, frozen=True, array_like=True):
    """The rows start..stop-1 of a pruned weight, in the clustered order."""

    start: int
    stop: int
    dense: tuple[int, ...]
    sparse: tuple[int, ...]
    """The clusters of columns in its dense block, and in its sparse one."""


class BlockMatMul(Value, frozen=True, array_like=True, tag="product"):
    """The input times consecutive bands of an operator's weight. Their rows are its last axis."""

    matrix: PrunedMatrix
    input: str
    output: str
    index: int
    axes: tuple[int, ...]
    """The permutation that brings the input's features last, if they are not."""
    is_flat: bool
    """Whether the input is certain to have two axes."""
    given: tuple[int, ...]
    """The clusters that the input has."""
    bands: tuple[RowBand, ...]
    size_bytes: int
    """About what its blocks take."""


class RestoreOutput(Value, frozen=True, array_like=True, tag="restore"):
    """An operator's result from the product with all rows: put in order, scaled and biased."""

    matrix: PrunedMatrix
    input: str
    output: str
    index: int
    axes: tuple[int, ...]
    """The permutation that puts the features where the operator has them, if that is not last."""
    bias: str


ComputeEdit = (
    KeepOperators | CopyOperator | AddOperator | GatherClusters | BlockMatMul | RestoreOutput
)
GraphEdit = ComputeEdit | WeightSlice | InlineConstant | Crop
