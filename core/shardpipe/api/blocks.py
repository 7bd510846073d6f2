"""The blocks of pruned weights that a shard's model takes as inputs, each from a file beside it.

A dense block's file holds its float32 elements. A sparse one's holds compressed rows: an int64
start for each row and one more, the int64 column of each weight, and then the float32 weights.
"""

from shardpipe.api.value import Value

BLOCKS_KEY = "shardpipe.blocks"
"""The entry of the model's metadata that lists them, as JSON."""

INDEX_BYTES, WEIGHT_BYTES = 8, 4


class Block(Value, frozen=True):
    name: str
    """That of the input, and of the file."""
    shape: tuple[int, int]
    is_sparse: bool
