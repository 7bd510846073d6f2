"""Pruned layers in the planner: each way to store their weights becomes a variant of the summary.

A layer whose weight is stored as blocks has a different time and size. The planner searches every
variant, so the searches need no knowledge of sparsity, and unsplit layouts benefit too.
"""

from collections.abc import Callable, Collection, Iterator

from msgspec.structs import replace

from shardpipe.api.sparse import INDEX_BYTES, WEIGHT_BYTES, SparseFormat, SparsityPattern
from shardpipe.api.summary import LayerCost, PipelineSummary, StepSummary
from shardpipe.memory_model import OPERATOR_BYTES
from shardpipe.planner.model.layer_chain import LayerChain
from shardpipe.splits.flops import operator_work
from shardpipe.splits.shard_costs import computed_constant_bytes
from shardpipe.splits.sparse.blocks import BREAK_EVEN_DENSITY, block_layout
from shardpipe.units import format_bytes

_MAX_COST_RATIO = 0.9
"""Blocks must save a tenth of the time or size, because every node has to write them to disk."""
_DENSE_MARGIN = 1.5
"""A dense block that is larger than its sparse form must be this much faster. It has to gather its
inputs and leaves short sparse rows beside it, so it gains nothing just above the crossover."""
_DENSE_SPLITS = frozenset({"dense-output", "dense-input"})
_OPERATORS_PER_BAND = 6  # The ONNX operators that are added for each band of a weight's rows.
_TENSOR_COPIES = 3
"""The copies of a layer's input and output that are made to gather, sum and reorder them."""

_DensityRule = Callable[[SparsityPattern], float | None]
"""Gives the density from which a block is stored dense, or None to leave the weight unchanged."""
_OperatorKey = tuple[str, int]  # A step's name and the index of one of its operators.


def summary_variants(summary: PipelineSummary, splits: Collection[str]) -> list[PipelineSummary]:
    """Return the distinct variants that `splits` allows. Earlier ones win a tie between plans."""
    if not splits:
        variants = [summary, _variant(summary, _if_faster), _variant(summary, _if_smaller)]
    elif "sparse" in splits:
        variants = [
            _variant(summary, rule, left_dense)
            for left_dense in _left_dense(summary, len(_DENSE_SPLITS.intersection(splits)))
            for rule in (_speed_threshold, _size_threshold)
        ]
    else:
        variants = [summary]
    distinct: dict[object, PipelineSummary] = {}
    for variant in variants:
        block_structure = tuple(
            (step.name, index, block_layout(sparse_format).whole)
            for step in variant.steps
            for index, sparse_format in (step.metadata.sparse if step.metadata else {}).items()
        )
        distinct.setdefault(block_structure, variant)
    return list(distinct.values())


def has_blocks(chain: LayerChain) -> bool:
    return any(step.metadata and step.metadata.sparse for step in chain.steps)


def blocks_notes(chain: LayerChain) -> Iterator[str]:
    formats = [one for s in chain.steps if s.metadata for one in s.metadata.sparse.values()]
    if formats:
        dense_bytes = sum(WEIGHT_BYTES * _element_count(one.pruning) for one in formats)
        layers = f"{len(formats)} pruned layers are" if formats[1:] else "One pruned layer is"
        yield (
            f"{layers} kept as blocks, in {format_bytes(sum(map(_size_bytes, formats)))} "
            f"instead of {format_bytes(dense_bytes)}."
        )


def _speed_threshold(pattern: SparsityPattern) -> float:
    """Raise `crossover` (equal speed) by the margin, but not past the density of equal size."""
    return max(pattern.crossover, min(_DENSE_MARGIN * pattern.crossover, BREAK_EVEN_DENSITY))


def _size_threshold(_: SparsityPattern) -> float:
    return BREAK_EVEN_DENSITY  # At this density, a sparse block is as large as a dense one.


def _if_faster(pattern: SparsityPattern) -> float | None:
    work = _work(SparseFormat(pattern, _speed_threshold(pattern), 1.0))
    return _speed_threshold(pattern) if work < _MAX_COST_RATIO * _element_count(pattern) else None


def _if_smaller(pattern: SparsityPattern) -> float | None:
    limit_bytes = _MAX_COST_RATIO * WEIGHT_BYTES * _element_count(pattern)
    size_bytes = _size_bytes(SparseFormat(pattern, _size_threshold(pattern), 1.0))
    return _size_threshold(pattern) if size_bytes < limit_bytes else None


def _work(sparse_format: SparseFormat) -> float:
    grid = block_layout(sparse_format)
    return grid.work(grid.whole)


def _size_bytes(sparse_format: SparseFormat) -> int:
    grid = block_layout(sparse_format)
    return grid.size_bytes(grid.whole, grid.clusters)


def _patterns(step: StepSummary) -> dict[int, SparsityPattern]:
    return step.metadata.pruned if step.metadata else {}


def _element_count(pattern: SparsityPattern) -> int:
    return sum(pattern.rows) * sum(pattern.columns)


def _left_dense(summary: PipelineSummary, limit: int) -> Iterator[set[_OperatorKey]]:
    """Yield the 0, 1... `limit` smallest pruned operators, to leave for forced dense splits."""
    by_size = sorted(
        (_element_count(p), s.name, i) for s in summary.steps for i, p in _patterns(s).items()
    )
    for count in range(min(limit, max(len(by_size) - 1, 0)) + 1):  # One always stays sparse.
        yield {(step, index) for _, step, index in by_size[:count]}


def _variant(
    summary: PipelineSummary, rule: _DensityRule, left_dense: Collection[_OperatorKey] = ()
) -> PipelineSummary:
    steps = []
    for step in summary.steps:
        for index, pattern in _patterns(step).items():
            if (step.name, index) not in left_dense and (dense_from := rule(pattern)) is not None:
                step = _with_blocks(step, index, dense_from, summary.speed)
        steps.append(step)
    return replace(summary, steps=tuple(steps))


def _with_blocks(step: StepSummary, index: int, dense_from: float, speed: float) -> StepSummary:
    """Store the weight of operator `index` as blocks, and rescale its layer's costs to match."""
    metadata, pattern = step.metadata, _patterns(step)[index]
    assert metadata
    layer = next(layer for layer in step.layers if layer.start <= index < layer.stop)
    still_dense = [i for i in range(layer.start, layer.stop) if i not in metadata.sparse]
    work = {i: operator_work(metadata, metadata.operators[i]) for i in still_dense}
    seconds = min(layer.mapped.seconds, (layer.packed or layer.mapped).seconds)
    # The operator's part of the layer's time is scaled by the blocks' work per dense weight.
    dense_seconds, elements = seconds * work[index] / sum(work.values()), _element_count(pattern)
    stored = SparseFormat(pattern, dense_from, max(dense_seconds * speed * 1e9 / elements, 1e-9))
    seconds += dense_seconds * (_work(stored) / elements - 1)

    # The dense weight stays if another operator of the layer reads it too.
    read = (name for i in still_dense if i != index for name in metadata.operators[i].inputs)
    needed = {w for n in read if n in metadata.constants for w in metadata.constants[n].weights}
    weights = [w for w in layer.weights if w != pattern.matrix.weight or w in needed]
    blocks, grid = f"{pattern.matrix.weight}~blocks{index}", block_layout(stored)
    tensor_bytes = sum(step.tensors[name].size_bytes for name in (*layer.inputs, *layer.outputs))
    scratch_bytes = max(0, layer.mapped.run_bytes - computed_constant_bytes(step, layer))
    operators = layer.stop - layer.start + _OPERATORS_PER_BAND * len(grid.whole)
    run_bytes = scratch_bytes + _TENSOR_COPIES * tensor_bytes
    # Blocks are never prepacked, and gain nothing by batching.
    cost = LayerCost(seconds, OPERATOR_BYTES * operators, load_bytes=0, run_bytes=run_bytes)
    changed = replace(layer, weights=(*weights, blocks), mapped=cost, packed=cost)
    return replace(
        step,
        layers=tuple(changed if other is layer else other for other in step.layers),
        weights=step.weights | {blocks: _size_bytes(stored) + grid.height * INDEX_BYTES},
        metadata=replace(metadata, sparse=metadata.sparse | {index: stored}),
    )
