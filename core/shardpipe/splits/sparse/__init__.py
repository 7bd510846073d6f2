"""`sparse`: each member computes a cluster of a pruned layer's outputs, from few of its inputs.

This is the method of "MoDNN: Local Distributed Mobile Computing System for Deep Neural Network".
"""

import math
from collections.abc import Sequence

from shardpipe.api.graph_edits import GatherClusters, RowBand
from shardpipe.api.graph_metadata import GraphMetadata
from shardpipe.api.sparse import INDEX_BYTES
from shardpipe.splits.flops import COPY_WORK_PER_BYTE
from shardpipe.splits.graph_builder import GraphBuilder, Task, part_of
from shardpipe.splits.sparse.cells import cells_of
from shardpipe.splits.sparse.layer import SparseLayer
from shardpipe.splits.sparse.sharing import Share, share
from shardpipe.splits.split import Segment, SplitEffect

_SENDING_WORK_PER_BYTE = 16 * COPY_WORK_PER_BYTE
"""Picking, encrypting and decrypting it, which even the fastest link does not save."""


class Sparse:
    name = "sparse"

    def division(self, metadata: GraphMetadata, operators: range) -> SplitEffect | None:
        found = [
            cells_of(metadata.sparse[index]) for index in operators if index in metadata.sparse
        ]
        most_parts = max((cells.height - cells.empty_rows for cells in found), default=0)
        # What clusters save shows only in the rewrite. Until then it passes for `dense-output`.
        return SplitEffect(most_parts, "everywhere", "channels") if most_parts > 1 else None

    def rewrite(self, draft: GraphBuilder, operators: range, segment: Segment) -> None:
        for index in operators:
            if index in draft.metadata.sparse:
                _Rewrite(draft, SparseLayer(draft.metadata, index), segment).add()
            else:
                draft.keep_operator(index, segment.members[0])


class _Rewrite:
    """The leader has the input. It sends each member its part, and puts the results together."""

    def __init__(self, draft: GraphBuilder, layer: SparseLayer, segment: Segment) -> None:
        self._draft, self._layer, self._segment = draft, layer, segment
        self._cells, self._leader = layer.cells, segment.members[0]
        self._data = draft.fetch(layer.operands.data, self._leader)

    def add(self) -> None:
        draft, layer, cells, leader = self._draft, self._layer, self._cells, self._leader
        own, *others = share(cells, self._segment.shares, self._price())
        theirs = [
            self._product(member, part.given, list(cells.bands(*part)))
            for member, part in zip(self._segment.members[1:], others, strict=False)
        ]
        parts = [self._product(leader, cells.clusters, list(cells.bands(*own)))]
        if others:
            parts.append(self._with_outliers(draft.concat(theirs, leader, -1), others))
        joined = draft.concat(parts, leader, -1)
        bias = layer.operands.bias and draft.fetch(layer.operands.bias, leader)
        reads, held_bytes = tuple(filter(None, (joined, bias))), cells.height * INDEX_BYTES
        restored = layer.restored(joined, bias)
        draft.append(Task(leader, restored, reads, (layer.result,), 0, held_bytes=held_bytes))

    def _price(self) -> float:
        segment, layer = self._segment, self._layer
        byte_work = segment.speed * 1e9 / segment.link.bytes_per_second + _SENDING_WORK_PER_BYTE
        price = layer.product_tensor(1).size_bytes * byte_work / layer.storage.weight_work
        # Coarsely, so that the noise of a new profile seldom leads to other shards.
        return 2.0 ** round(math.log2(max(price, 1)))

    def _with_outliers(self, theirs: str, others: Sequence[Share]) -> str:
        cells = self._cells
        bands = [
            band
            for rows, given in others
            for band in cells.bands(rows, [c for c in cells.clusters if c not in given])
        ]
        if not cells.work(bands):
            return theirs
        terms = [theirs, self._product(self._leader, cells.clusters, bands)]
        return self._draft.add("Sum", self._leader, terms, self._draft.tensors[theirs])

    def _product(self, member: int, given: tuple[int, ...], bands: Sequence[RowBand]) -> str:
        layer, cells, data = self._layer, self._cells, self._picked(given)
        name = self._draft.new(layer.result, layer.product_tensor(bands[-1].stop - bands[0].start))
        product, done = layer.product(data, name, given, bands), cells.work(bands)
        done /= cells.work(cells.whole)
        self._draft.append(
            Task(member, product, (data,), (name,), done, held_bytes=product.size_bytes)
        )
        return name

    def _picked(self, clusters: tuple[int, ...]) -> str:
        layer, data = self._layer, self._data
        if clusters == self._cells.clusters:
            return data
        axis, width = layer.operands.data_inner, self._cells.width(clusters)
        name = self._draft.new(data, part_of(layer.data, ((axis, 0, width),)))
        picked, held_bytes = (
            GatherClusters(layer.matrix, data, name, axis, clusters),
            width * INDEX_BYTES,
        )
        self._draft.append(Task(self._leader, picked, (data,), (name,), held_bytes=held_bytes))
        return name
