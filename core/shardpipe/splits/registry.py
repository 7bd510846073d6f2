"""The splits that the planner can choose from. A variant of a split has a key of its own."""

from shardpipe.splits.sparse import Sparse
from shardpipe.splits.spatial import Spatial
from shardpipe.splits.split import Split
from shardpipe.splits.weights.channel import Channel
from shardpipe.splits.weights.dense_input import DenseInput
from shardpipe.splits.weights.dense_output import DenseOutput
from shardpipe.splits.weights.filter import Filter
from shardpipe.splits.weights.row_slicing import RowSlicing

SPLITS: dict[str, Split] = {
    "dense-output": DenseOutput(),
    "dense-input": DenseInput(),
    "channel": Channel(),
    "filter": Filter(),
    "spatial": Spatial(),
    "sparse": Sparse(),
}

REWRITES: dict[str, Split] = {**SPLITS, "reload": RowSlicing()}
"""With the one that only slices a layer for a node that reloads."""
