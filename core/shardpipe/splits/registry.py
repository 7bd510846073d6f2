"""The splits that the planner can choose from. A variant of a split has a key of its own."""

from shardpipe.splits.sparse.split import SparseSplit
from shardpipe.splits.spatial.split import SpatialSplit
from shardpipe.splits.split import Split
from shardpipe.splits.weights.convolution import ChannelSplit, FilterSplit
from shardpipe.splits.weights.dense import DenseInputSplit, DenseOutputSplit
from shardpipe.splits.weights.row_slicing import RowSlicing

SPLITS: dict[str, Split] = {
    "dense-output": DenseOutputSplit(),
    "dense-input": DenseInputSplit(),
    "channel": ChannelSplit(),
    "filter": FilterSplit(),
    "spatial": SpatialSplit(),
    "sparse": SparseSplit(),
}

REWRITES: dict[str, Split] = {**SPLITS, "reload": RowSlicing()}
"""The splits, and the rewrite that only slices a layer for offloading."""
