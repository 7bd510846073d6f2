"""The entry to pruned layers in `graph`. Other code imports nothing else from this folder."""

from shardpipe.graph.rewrite.sparse.block_files import block_name
from shardpipe.graph.rewrite.sparse.block_matmul import BlockMatMulBuilder, cluster_ahead
from shardpipe.graph.rewrite.sparse.pruned_weight import PrunedWeight, stored_matrix

__all__ = ["BlockMatMulBuilder", "PrunedWeight", "block_name", "cluster_ahead", "stored_matrix"]
