"""`sparse`: each member computes a cluster of a pruned layer's outputs, from few of its inputs.

This is the method of "MoDNN: Local Distributed Mobile Computing System for Deep Neural Network".
A row of the weight is one output. Members get consecutive rows, mostly of one cluster, balanced so
that they finish together. A member's outliers, the blocks with the least work per input, go to the
leader, which already has those inputs.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from shardpipe.api.graph_edits import GatherClusters, GraphEdit, RowBand
from shardpipe.api.graph_metadata import GraphMetadata
from shardpipe.api.sparse import INDEX_BYTES
from shardpipe.splits.flops import COPY_WORK_PER_BYTE
from shardpipe.splits.graph_builder import GraphBuilder, Task, region_info
from shardpipe.splits.sparse.blocks import BlockLayout, Floats, SparseLayer, with_blocks
from shardpipe.splits.split import Segment, Split, SplitEffect

_SENDING_WORK_PER_BYTE = 16 * COPY_WORK_PER_BYTE
"""The work to gather, encrypt and decrypt a byte, which even the fastest link doesn't save."""
_BALANCING_PASSES = 4
_MIN_LOAD, _MAX_LOAD = 0.25, 1.5
"""Load limits relative to a member's share. A slow link is no reason to exceed its memory."""
_MAX_SNAP = 0.3
"""A boundary may move by this fraction of a member's rows, to lie between two clusters."""


class Assignment(NamedTuple):
    rows: range
    clusters: tuple[int, ...]
    """The input clusters that the member is sent. The leader does the rest of these rows."""


class SparseSplit(Split):
    name = "sparse"
    applies_to = "Gemm or MatMul with a float32 weight of at least half zeros"
    can_slice = True

    def effect(self, metadata: GraphMetadata, operators: range) -> SplitEffect | None:
        layouts = [SparseLayer(metadata, i).layout for i in operators if i in metadata.sparse]
        max_parts = max((layout.height - layout.empty_rows for layout in layouts), default=0)
        # Only the rewrite shows what clustering saves, so the estimate is that of `dense-output`.
        return SplitEffect(max_parts, "everywhere", "channels") if max_parts > 1 else None

    def rewrite(self, builder: GraphBuilder, operators: range, segment: Segment) -> None:
        for index in operators:
            if index in builder.metadata.sparse:
                _LayerRewrite(builder, SparseLayer(builder.metadata, index), segment).add()
            else:
                builder.keep_operator(index, segment.members[0])

    def claims(self, metadata: GraphMetadata, operators: range) -> bool:
        return any(index in metadata.sparse for index in operators)

    def finish(self, metadata: GraphMetadata, edits: list[GraphEdit]) -> list[GraphEdit]:
        return list(with_blocks(metadata, edits))


class _LayerRewrite:
    """Rewrites one layer. The leader sends each member its inputs, and merges the results."""

    def __init__(self, builder: GraphBuilder, layer: SparseLayer, segment: Segment) -> None:
        self._builder, self._layer, self._segment = builder, layer, segment
        self._layout, self._leader = layer.layout, segment.members[0]
        self._data = builder.fetch(layer.operands.data, self._leader)

    def add(self) -> None:
        builder, layer, layout, leader = self._builder, self._layer, self._layout, self._leader
        local, *others = assign_rows(layout, self._segment.shares, self._transfer_cost())
        remote = [
            self._product(member, other.clusters, list(layout.bands(*other)))
            for member, other in zip(self._segment.members[1:], others, strict=False)
        ]
        parts = [self._product(leader, layout.clusters, list(layout.bands(*local)))]
        if others:
            parts.append(self._with_outliers(builder.concat(remote, leader, -1), others))
        joined = builder.concat(parts, leader, -1)
        bias = layer.operands.bias and builder.fetch(layer.operands.bias, leader)
        reads, held_bytes = tuple(filter(None, (joined, bias))), layout.height * INDEX_BYTES
        restored = layer.restored(joined, bias)  # Undoes the reordering, and adds the bias.
        builder.append(Task(leader, restored, reads, (layer.result,), 0, held_bytes=held_bytes))

    def _transfer_cost(self) -> float:
        """The time to send one input or output, in multiples of the time for one dense weight."""
        segment, layer = self._segment, self._layer
        byte_work = segment.speed * 1e9 / segment.link.bytes_per_second + _SENDING_WORK_PER_BYTE
        cost = layer.product_tensor(1).size_bytes * byte_work / layer.format.weight_work
        # Rounded, so that the noise of a new profile seldom leads to other shards.
        return 2.0 ** round(math.log2(max(cost, 1)))

    def _with_outliers(self, remote: str, others: Sequence[Assignment]) -> str:
        """Adds the leader's partial sum for the co-clusters that the others were not given."""
        layout = self._layout
        bands = [
            band
            for rows, clusters in others
            for band in layout.bands(rows, [c for c in layout.clusters if c not in clusters])
        ]
        if not layout.work(bands):
            return remote
        partials = [remote, self._product(self._leader, layout.clusters, bands)]
        return self._builder.add("Sum", self._leader, partials, self._builder.tensors[remote])

    def _product(self, member: int, clusters: tuple[int, ...], bands: Sequence[RowBand]) -> str:
        layer, layout, data = self._layer, self._layout, self._gather_inputs(clusters)
        result = layer.product_tensor(bands[-1].stop - bands[0].start)
        name = self._builder.declare(layer.result, result)
        edit = layer.product(data, name, clusters, bands)
        size, share = edit.size_bytes, layout.work(bands) / layout.work(layout.whole)
        self._builder.append(Task(member, edit, (data,), (name,), share, held_bytes=size))
        return name

    def _gather_inputs(self, clusters: tuple[int, ...]) -> str:
        layer, data = self._layer, self._data
        if clusters == self._layout.clusters:
            return data
        axis, width = layer.operands.data_inner, self._layout.width(clusters)
        name = self._builder.declare(data, region_info(layer.data, ((axis, 0, width),)))
        edit = GatherClusters(layer.matrix, data, name, axis, clusters)
        held_bytes = width * INDEX_BYTES
        self._builder.append(Task(self._leader, edit, (data,), (name,), held_bytes=held_bytes))
        return name


@lru_cache(maxsize=1024)
def assign_rows(
    layout: BlockLayout, speeds: tuple[float, ...], send_cost: float
) -> tuple[Assignment, ...]:
    """Assigns rows and inputs to members, the leader first. Surplus members get nothing.

    `send_cost` is the time to send one input or output, as work for a member of the mean speed.
    """
    rates = np.array(speeds[: layout.height - layout.empty_rows]) * len(speeds) / sum(speeds)
    fair = rates / rates.sum() * layout.work(layout.whole)  # Each member's proportional work.
    loads, trials = fair, []
    for _ in range(_BALANCING_PASSES):
        cuts = _balanced_cuts(layout, loads)
        trials += [
            _move_outliers(layout, option, rates, send_cost, _MAX_LOAD * fair[0])
            for option in (_snap_to_clusters(layout, cuts), cuts)
        ]
        finishes = trials[-1].finishes
        # Move work from the members that finish after the mean time to those that finish before.
        loads = loads + (finishes @ rates / rates.sum() - finishes) * rates
        loads = loads.clip(_MIN_LOAD * fair, _MAX_LOAD * fair)
    return min(trials, key=lambda trial: trial.cost).assignments


class _CostedAssignments(NamedTuple):
    cost: float
    """The last finish time, plus all the time on the link, which other requests also need."""
    finishes: Floats  # Each member's finish time.
    assignments: tuple[Assignment, ...]


def _balanced_cuts(layout: BlockLayout, loads: Floats) -> list[int]:
    """The row boundaries that give the members work in proportion to `loads`."""
    work = np.cumsum([0, *(np.diff(layout.edges) * layout.row_work.sum(axis=1))])
    wanted = np.cumsum(loads[:-1]) / loads.sum() * work[-1]
    return _valid_cuts(layout, np.rint(np.interp(wanted, work, layout.edges)).astype(int).tolist())


def _snap_to_clusters(layout: BlockLayout, cuts: list[int]) -> list[int]:
    inner = []
    for before, cut, after in zip(cuts, cuts[1:], cuts[2:], strict=False):
        edge = int(layout.edges[np.abs(layout.edges - cut).argmin()])
        is_near = -_MAX_SNAP * (cut - before) <= edge - cut <= _MAX_SNAP * (after - cut)
        inner.append(edge if is_near else cut)
    return _valid_cuts(layout, inner)


def _valid_cuts(layout: BlockLayout, inner: list[int]) -> list[int]:
    """Adds both end boundaries, and gives every member at least one non-zero row."""
    cuts = [layout.empty_rows]  # The rows without weights come first.
    for index, cut in enumerate(inner):
        cuts.append(min(max(cut, cuts[-1] + 1), layout.height - len(inner) + index))
    return [0, *cuts[1:], layout.height]


def _move_outliers(
    layout: BlockLayout, cuts: list[int], rates: Floats, send_cost: float, max_work: float
) -> _CostedAssignments:
    """Moves co-clusters to the leader, the sparsest first, and stops at the lowest cost."""
    work = np.array([layout.overlaps(*rows) @ layout.row_work for rows in pairwise(cuts)])
    is_sent = work > 0  # By member and column cluster. Member 0 is the leader.
    is_sent[0] = False
    is_movable = is_sent.copy()
    # Every member keeps the column cluster in which it has most work.
    is_movable[np.arange(len(work)), work.argmax(axis=1)] = False
    members, clusters = is_movable.nonzero()
    order = np.argsort(work[is_movable] / layout.columns[clusters], kind="stable")
    members, clusters = members[order], clusters[order]

    # All options at once: row k of these arrays has each member's figure after k moves.
    moved, unsent = np.zeros((2, len(order) + 1, len(work)))
    steps = np.arange(1, len(order) + 1)
    moved[steps, members], moved[steps, 0] = -work[members, clusters], work[members, clusters]
    unsent[steps, members] = layout.columns[clusters]
    loads = work.sum(axis=1) + moved.cumsum(axis=0)
    sending = (is_sent @ layout.columns - unsent.cumsum(axis=0)) * send_cost
    returning = np.array([0, *np.diff(cuts[1:])]) * send_cost
    # The leader's link carries one member's inputs after another's.
    finishes = sending.cumsum(axis=1) + loads / rates + returning
    costs = finishes.max(axis=1) + sending.sum(axis=1) + returning.sum()
    costs[1:][loads[1:, 0] > max_work] = np.inf  # No move may overload the leader.

    best = int(costs.argmin())
    is_sent[members[:best], clusters[:best]] = False
    is_sent[0] = True
    assignments = (
        Assignment(range(*rows), tuple(np.flatnonzero(sent).tolist()))
        for rows, sent in zip(pairwise(cuts), is_sent, strict=True)
    )
    return _CostedAssignments(float(costs[best]), finishes[best], tuple(assignments))
