"""Finding a model's pruned dense layers, clustering each, and timing its blocks both ways."""

from contextlib import suppress

import numpy as np
from msgspec.structs import replace

from shardpipe.api.graph_edits import RowBand
from shardpipe.api.graph_metadata import GraphMetadata
from shardpipe.api.plan import ModelPart
from shardpipe.api.sparse import INDEX_BYTES, WEIGHT_BYTES, SparseFormat, SparsityPattern
from shardpipe.api.summary import StepSummary
from shardpipe.graph.rewrite.sparse.block_files import block_name
from shardpipe.graph.rewrite.sparse.pruned_weight import PrunedWeight, stored_matrix
from shardpipe.profile.operator_trials import Bench
from shardpipe.runtime.errors import OutOfMemoryError
from shardpipe.splits.sparse.layer import SparseLayer
from shardpipe.splits.splitter import Splitter
from shardpipe.splits.weights.dense import dense
from shardpipe.units import MIB

_RUNS = 5
_SAMPLE_BYTES = 96 * MIB
"""A block of this size is read from memory, as a larger one is, and not from a cache."""
_CLUSTERING_BYTES = 16 * MIB


def with_pruned_layers(bench: Bench, step: StepSummary) -> StepSummary:
    """A layer that there is no room to examine stays dense."""
    assert step.metadata
    splitter, found = Splitter(step, speed=1.0), []
    for layer in filter(splitter.knows, step.layers):
        for index in range(layer.start, layer.stop):
            if pruning := find_pruning(bench, step.metadata, index):
                with suppress(OutOfMemoryError):
                    crossover = _crossover(bench, step.metadata, index, pruning)
                    found.append((index, replace(pruning, crossover=crossover)))
    return replace(step, metadata=replace(step.metadata, pruned=dict(found)))


def find_pruning(bench: Bench, metadata: GraphMetadata, index: int) -> SparsityPattern | None:
    """For an operator all of whose tensors are in the sketch. Its crossover is not measured."""
    operands = dense(metadata, metadata.operators[index])
    stored = operands and stored_matrix(bench.graph, operands.weight)
    if not operands or not stored or not metadata.tensors[operands.data].size_bytes:
        return None
    name, is_transposed = stored
    is_by_row = (operands.weight_outer == -2) != is_transposed
    weight = PrunedWeight(bench.graph, bench.directory, name, is_by_row)
    if not weight.is_pruned() or bench.budget.room_bytes() < _CLUSTERING_BYTES:
        return None
    return SparsityPattern(
        weight.matrix,
        tuple(np.bincount(weight.row_clusters).tolist()),
        tuple(np.bincount(weight.column_clusters).tolist()),
        tuple(map(tuple, weight.nonzeros.tolist())),
        crossover=1.0,
    )


def _crossover(
    bench: Bench, metadata: GraphMetadata, index: int, pruning: SparsityPattern
) -> float:
    """From the last rows as one dense block, and as one sparse block: as many as fit."""
    layer = SparseLayer(
        replace(metadata, sparse={index: SparseFormat(pruning, np.inf, 1.0)}), index
    )
    cells, width = layer.cells, sum(pruning.columns)
    sample_bytes = min(_SAMPLE_BYTES, bench.budget.room_bytes() // 2)

    def last_rows(row_bytes: float) -> tuple[int, int]:
        return max(0, cells.height - max(1, int(sample_bytes / row_bytes))), cells.height

    fullest = cells.row_work.sum(axis=1).max()
    full = RowBand(*last_rows(width * WEIGHT_BYTES), cells.clusters, ())
    thin = RowBand(*last_rows(fullest * (WEIGHT_BYTES + INDEX_BYTES)), (), cells.clusters)
    weight_seconds = _seconds(bench, layer, full) / ((full.stop - full.start) * width)
    crossover = weight_seconds * cells.work([thin]) / _seconds(bench, layer, thin)
    return min(1.0, float(f"{crossover:.2g}"))


def _seconds(bench: Bench, layer: SparseLayer, band: RowBand) -> float:
    clusters, name = layer.cells.clusters, layer.operands.data
    product = layer.product(name, layer.result, clusters, [band])
    part = ModelPart("", 0, 0, (layer.data.type(name),), (layer.result,), False, (product,))
    sample = bench.directory / block_name(layer.matrix, band, band.sparse and clusters)
    is_in_use = sample.exists()
    try:
        with bench.built_piece(part) as file:
            inputs = {name: np.ones(layer.data.shape, np.float32)}
            return max(bench.run(file, inputs, packed=False, runs=_RUNS).seconds, 1e-9)
    finally:
        if not is_in_use:
            sample.unlink(missing_ok=True)
