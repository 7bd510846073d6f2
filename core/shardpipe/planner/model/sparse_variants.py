"""The ways to store a pipeline's pruned weights, each as a summary of its own to plan for.

A layer whose weight is kept as blocks has other figures, so every plain layout gains by it too.
"""

from collections.abc import Callable, Collection, Iterator

from msgspec.structs import replace

from shardpipe.api.sparse import INDEX_BYTES, WEIGHT_BYTES, SparseFormat, SparsityPattern
from shardpipe.api.summary import Layer, LayerCost, PipelineSummary, StepSummary
from shardpipe.memory_model import OPERATOR_BYTES
from shardpipe.planner.model.layer_chain import LayerChain
from shardpipe.splits.flops import operator_work
from shardpipe.splits.shard_costs import computed_constant_bytes
from shardpipe.splits.sparse.cells import BREAK_EVEN, Cells, cells_of
from shardpipe.units import format_bytes

_WORTHWHILE = 0.9
"""Blocks have to be written on every node, which a smaller gain does not repay."""
_DENSE_MARGIN = 1.5
"""A dense block that is the larger has to be this much faster. It has to gather its inputs, and
leaves short sparse rows beside it, so that just above the crossover it gains nothing."""
_DENSE_SPLITS = frozenset({"dense-output", "dense-input"})
_OPERATORS_PER_BAND = 6
_COPIES = 3
"""Of a layer's input and output, as they are picked, summed and put in order."""

_Rule = Callable[[SparsityPattern], float | None]
"""The density from which cells are to be dense. None leaves the weight as it is."""


def storages(summary: PipelineSummary, splits: Collection[str]) -> list[PipelineSummary]:
    """Those that the spec allows. Of two that lead to equal plans, the earlier is to be taken."""
    if not splits:
        found = [summary, _stored(summary, _if_faster), _stored(summary, _if_smaller)]
    elif "sparse" in splits:
        found = [
            _stored(summary, rule, spared)
            for spared in _spared(summary, len(_DENSE_SPLITS.intersection(splits)))
            for rule in (_fastest, _smallest)
        ]
    else:
        found = [summary]
    layouts = {_layout(one): one for one in reversed(found)}
    return [one for one in found if layouts[_layout(one)] is one]


def has_blocks(chain: LayerChain) -> bool:
    return bool(_kept(chain))


def blocks_notes(chain: LayerChain) -> Iterator[str]:
    if kept := _kept(chain):
        dense_bytes = sum(WEIGHT_BYTES * _size(storage.pruning) for storage in kept)
        size_bytes = sum(c.size_bytes(c.whole, c.clusters) for c in map(cells_of, kept))
        layers = f"{len(kept)} pruned layers are" if kept[1:] else "One pruned layer is"
        yield (
            f"{layers} kept as blocks, in {format_bytes(size_bytes)} "
            f"instead of {format_bytes(dense_bytes)}."
        )


def _kept(chain: LayerChain) -> list[SparseFormat]:
    return [kept for step in chain.steps if step.metadata for kept in step.metadata.sparse.values()]


def _fastest(pruning: SparsityPattern) -> float:
    crossover = pruning.crossover
    return max(crossover, min(_DENSE_MARGIN * crossover, BREAK_EVEN))


def _smallest(_: SparsityPattern) -> float:
    return BREAK_EVEN


def _if_faster(pruning: SparsityPattern) -> float | None:
    cells = _cells(pruning, _fastest(pruning))
    return _fastest(pruning) if cells.work(cells.whole) < _WORTHWHILE * _size(pruning) else None


def _if_smaller(pruning: SparsityPattern) -> float | None:
    cells = _cells(pruning, BREAK_EVEN)
    size_bytes = cells.size_bytes(cells.whole, cells.clusters)
    return BREAK_EVEN if size_bytes < _WORTHWHILE * WEIGHT_BYTES * _size(pruning) else None


def _cells(pruning: SparsityPattern, dense_from: float) -> Cells:
    return cells_of(SparseFormat(pruning, dense_from, 1.0))


def _pruned(step: StepSummary) -> dict[int, SparsityPattern]:
    return step.metadata.pruned if step.metadata else {}


def _size(pruning: SparsityPattern) -> int:
    return sum(pruning.rows) * sum(pruning.columns)


def _spared(summary: PipelineSummary, most: int) -> Iterator[set[tuple[str, int]]]:
    """Each other split of dense layers that is named may need one left to it: the smallest."""
    ranked = sorted((_size(p), s.name, i) for s in summary.steps for i, p in _pruned(s).items())
    for count in range(min(most, max(len(ranked) - 1, 0)) + 1):
        yield {(step, index) for _, step, index in ranked[:count]}


def _layout(summary: PipelineSummary) -> tuple[object, ...]:
    return tuple(
        (step.name, index, cells_of(storage).whole)
        for step in summary.steps
        for index, storage in (step.metadata.sparse if step.metadata else {}).items()
    )


def _stored(
    summary: PipelineSummary, rule: _Rule, spared: Collection[tuple[str, int]] = ()
) -> PipelineSummary:
    steps = []
    for step in summary.steps:
        for index, pruning in _pruned(step).items():
            if (step.name, index) not in spared and (dense_from := rule(pruning)) is not None:
                step = _with_blocks(step, index, dense_from, summary.speed)
        steps.append(step)
    return replace(summary, steps=tuple(steps))


def _with_blocks(step: StepSummary, index: int, dense_from: float, speed: float) -> StepSummary:
    metadata, pruning = step.metadata, _pruned(step)[index]
    assert metadata
    layer = next(layer for layer in step.layers if layer.start <= index < layer.stop)
    operators = {i: metadata.operators[i] for i in range(layer.start, layer.stop)}
    works = {
        i: operator_work(metadata, op) for i, op in operators.items() if i not in metadata.sparse
    }
    seconds = min(layer.mapped.seconds, (layer.packed or layer.mapped).seconds)
    dense_seconds = seconds * works[index] / sum(works.values())
    storage = SparseFormat(
        pruning, dense_from, max(dense_seconds * speed * 1e9 / _size(pruning), 1e-9)
    )
    cells = cells_of(storage)
    seconds += dense_seconds * (cells.work(cells.whole) / _size(pruning) - 1)

    read = (name for i in works.keys() - {index} for name in operators[i].inputs)
    still_dense = {
        w for n in read if n in metadata.constants for w in metadata.constants[n].weights
    }
    blocks = f"{pruning.matrix.weight}~blocks{index}"
    weights = [w for w in layer.weights if w != pruning.matrix.weight or w in still_dense]
    size_bytes = cells.size_bytes(cells.whole, cells.clusters) + cells.height * INDEX_BYTES
    cost = _cost(step, layer, seconds, len(cells.whole))
    changed = replace(layer, weights=(*weights, blocks), mapped=cost, packed=cost)
    return replace(
        step,
        layers=tuple(changed if other is layer else other for other in step.layers),
        weights=step.weights | {blocks: size_bytes},
        metadata=replace(metadata, sparse=metadata.sparse | {index: storage}),
    )


def _cost(step: StepSummary, layer: Layer, seconds: float, bands: int) -> LayerCost:
    """Blocks are never packed, and a batch takes as long as its requests one by one."""
    tensor_bytes = sum(step.tensors[name].size_bytes for name in (*layer.inputs, *layer.outputs))
    scratch_bytes = max(0, layer.mapped.run_bytes - computed_constant_bytes(step, layer))
    return LayerCost(
        seconds,
        kept_bytes=OPERATOR_BYTES * (layer.stop - layer.start + _OPERATORS_PER_BAND * bands),
        load_bytes=0,
        run_bytes=scratch_bytes + _COPIES * tensor_bytes,
    )
