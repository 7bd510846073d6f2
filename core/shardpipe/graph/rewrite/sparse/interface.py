"""The entry to pruned layers in `graph`. Other code imports nothing else from this folder."""

from shardpipe.graph.rewrite.sparse.block_matmul import BlockMatMulBuilder, cluster_ahead
from shardpipe.graph.rewrite.sparse.pruned_weight import PrunedWeight, block_name, stored_matrix

__all__ = ["BlockMatMulBuilder", "PrunedWeight", "block_name", "cluster_ahead", "stored_matrix"]
