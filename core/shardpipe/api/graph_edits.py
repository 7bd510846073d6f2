"""Graph edits: the steps from which a worker builds its shard of a rewritten graph.

The prepared graph is the model's graph as `graph/ir/prepared.py` orders and numbers its operators.
Edits are encoded as arrays, so the tags and the order of the fields are the stored format.
"""

from msgspec import field

from shardpipe.api.graph_metadata import Attribute
from shardpipe.api.sparse import PrunedMatrix
from shardpipe.api.tensor import Datatype
from shardpipe.api.value import Value

Region = tuple[tuple[int, int, int], ...]
"""A tensor's sub-range as sorted (axis, start, stop). Axes count from the end; () is all."""


class KeepOperators(Value, frozen=True, array_like=True, tag="run"):
    """Runs the operators start..stop-1 of the prepared graph unchanged."""

    start: int
    stop: int
    renamed: dict[str, str] = field(default_factory=dict)
    """The tensor that the operators read in place of each of these inputs."""


class CopyOperator(Value, frozen=True, array_like=True, tag="copy"):
    """Runs a copy of an operator of the prepared graph on other tensors."""

    index: int
    inputs: tuple[str, ...]
    output: str
    attributes: dict[str, Attribute | None] = field(default_factory=dict)
    """Overrides of the operator's attributes. None removes an attribute."""


class AddOperator(Value, frozen=True, array_like=True, tag="new"):
    kind: str  # The ONNX op type of an operator that the original graph lacks.
    inputs: tuple[str, ...]
    output: str
    attributes: dict[str, Attribute] = field(default_factory=dict)


class WeightSlice(Value, frozen=True, array_like=True, tag="slice"):
    """Defines the weight `name` as a region of the graph's constant `constant`."""

    name: str
    constant: str
    region: Region


class InlineConstant(Value, frozen=True, array_like=True, tag="numbers"):
    name: str
    datatype: Datatype
    shape: tuple[int, ...]
    values: tuple[int | float, ...]


class Crop(Value, frozen=True, array_like=True, tag="crop"):
    """Declares that the input `name` is only a region of its tensor. The sender crops it."""

    name: str
    region: Region


class GatherClusters(Value, frozen=True, array_like=True, tag="pick"):
    """Selects the input features of a pruned layer that belong to some column clusters."""

    matrix: PrunedMatrix
    input: str
    output: str
    axis: int  # The input's axis of features.
    clusters: tuple[int, ...]


class RowBand(Value, frozen=True, array_like=True):
    """The rows start..stop-1 of a pruned weight, in the clustered order."""

    start: int
    stop: int
    dense: tuple[int, ...]
    sparse: tuple[int, ...]
    """The column clusters in the band's dense block, and those in its sparse block."""


class BlockMatMul(Value, frozen=True, array_like=True, tag="product"):
    """Multiplies by consecutive bands of a pruned weight. Their rows are the last output axis."""

    matrix: PrunedMatrix
    input: str
    output: str
    index: int  # The operator of the prepared graph that this edit is part of.
    axes: tuple[int, ...]
    """The permutation that brings the input's features last, if they are not."""
    is_flat: bool  # Whether the input is certain to have two axes.
    input_clusters: tuple[int, ...]  # The column clusters that the input contains.
    bands: tuple[RowBand, ...]
    size_bytes: int  # The approximate size of the blocks.


class RestoreOutput(Value, frozen=True, array_like=True, tag="restore"):
    """Turns a block product into the operator's result: reorders, scales and adds the bias."""

    matrix: PrunedMatrix
    input: str
    output: str
    index: int  # The operator of the prepared graph that this edit is part of.
    axes: tuple[int, ...]
    """The permutation that puts the features where the operator has them, if that is not last."""
    bias: str


SparseEdit = GatherClusters | BlockMatMul | RestoreOutput
ComputeEdit = KeepOperators | CopyOperator | AddOperator | SparseEdit
GraphEdit = ComputeEdit | WeightSlice | InlineConstant | Crop
