"""Finds a model's pruned dense layers, clusters them, and times dense against sparse blocks."""

from contextlib import suppress

import numpy as np
from msgspec.structs import replace

from shardpipe.api.graph_edits import RowBand
from shardpipe.api.graph_metadata import GraphMetadata
from shardpipe.api.plan import ModelPart
from shardpipe.api.sparse import INDEX_BYTES, WEIGHT_BYTES, SparseFormat, SparsityPattern
from shardpipe.api.summary import StepSummary
from shardpipe.graph.rewrite.sparse.interface import PrunedWeight, block_name, stored_matrix
from shardpipe.profile.span_runner import SpanRunner
from shardpipe.runtime.errors import OutOfMemoryError
from shardpipe.splits.sparse.blocks import SparseLayer
from shardpipe.splits.splitter import Splitter
from shardpipe.splits.weights.operands import dense_operands
from shardpipe.units import MIB

_RUNS = 5
_SAMPLE_BYTES = 96 * MIB
"""The size of a timed block: large enough to be read from main memory, not from a CPU cache."""
_CLUSTERING_BYTES = 16 * MIB  # The free memory that clustering a weight requires.


def with_pruned_layers(runner: SpanRunner, step: StepSummary) -> StepSummary:
    """Record the step's sparsity patterns. A layer stays dense if memory is too short to check."""
    assert step.metadata
    splitter, pruned = Splitter(step, speed=1.0), {}
    for layer in filter(splitter.can_rewrite, step.layers):
        for index in range(layer.start, layer.stop):
            if pattern := find_sparsity_pattern(runner, step.metadata, index):
                with suppress(OutOfMemoryError):
                    crossover = _measure_crossover(runner, step.metadata, index, pattern)
                    pruned[index] = replace(pattern, crossover=crossover)
    return replace(step, metadata=replace(step.metadata, pruned=pruned))


def find_sparsity_pattern(
    runner: SpanRunner, metadata: GraphMetadata, index: int
) -> SparsityPattern | None:
    """Find an operator's pattern, without a crossover. Its tensors must all be in `metadata`."""
    operands = dense_operands(metadata, metadata.operators[index])
    stored = operands and stored_matrix(runner.graph, operands.weight)
    if not operands or not stored or not metadata.tensors[operands.data].size_bytes:
        return None
    name, is_transposed = stored
    # Whether the outputs are the rows on disk. `weight_outer` is the axis of the outputs.
    is_row_major = (operands.weight_outer == -2) != is_transposed
    weight = PrunedWeight(runner.graph, runner.directory, name, is_row_major)
    if not weight.is_pruned() or runner.budget.free_bytes() < _CLUSTERING_BYTES:
        return None
    return SparsityPattern(
        weight.matrix,
        tuple(np.bincount(weight.clusters.rows).tolist()),
        tuple(np.bincount(weight.clusters.columns).tolist()),
        tuple(map(tuple, weight.clusters.nonzeros.tolist())),
        crossover=1.0,
    )


def _measure_crossover(
    runner: SpanRunner, metadata: GraphMetadata, index: int, pattern: SparsityPattern
) -> float:
    """Find the density at which a sparse block is as fast as a dense one, on the rows that fit."""
    formats = {index: SparseFormat(pattern, np.inf, 1.0)}  # All sparse, so work is the non-zeros.
    layer = SparseLayer(replace(metadata, sparse=formats), index)
    blocks, width = layer.layout, sum(pattern.columns)
    sample_bytes = min(_SAMPLE_BYTES, runner.budget.free_bytes() // 2)

    def last_rows(row_bytes: float) -> tuple[int, int]:
        return max(0, blocks.height - max(1, int(sample_bytes / row_bytes))), blocks.height

    sparse_row_bytes = blocks.row_work.sum(axis=1).max() * (WEIGHT_BYTES + INDEX_BYTES)
    # Time the last rows that fit in `sample_bytes`, as a dense block and as a sparse one.
    dense_band = RowBand(*last_rows(width * WEIGHT_BYTES), blocks.clusters, ())
    sparse_band = RowBand(*last_rows(sparse_row_bytes), (), blocks.clusters)
    dense_weights = (dense_band.stop - dense_band.start) * width
    seconds_per_weight = _band_seconds(runner, layer, dense_band) / dense_weights
    sparse_seconds = _band_seconds(runner, layer, sparse_band)
    # The time for one dense weight, divided by the time for one non-zero of a sparse block.
    crossover = seconds_per_weight * blocks.work([sparse_band]) / sparse_seconds
    return min(1.0, float(f"{crossover:.2g}"))  # Rounded to two significant digits.


def _band_seconds(runner: SpanRunner, layer: SparseLayer, band: RowBand) -> float:
    clusters, name = layer.layout.clusters, layer.operands.data
    product = layer.product(name, layer.result, clusters, [band])
    part = ModelPart("", 0, 0, (layer.data.type(name),), (layer.result,), False, (product,))
    block_file = runner.directory / block_name(layer.matrix, band, band.sparse and clusters)
    is_in_use = block_file.exists()  # A shard may have this very block, and then it must stay.
    try:
        with runner.part_model(part) as file:
            inputs = {name: np.ones(layer.data.shape, np.float32)}
            return max(runner.run(file, inputs, packed=False, runs=_RUNS).seconds, 1e-9)
    finally:
        if not is_in_use:
            block_file.unlink(missing_ok=True)
