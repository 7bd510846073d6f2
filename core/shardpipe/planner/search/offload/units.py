"""Dividing the chain into work units that fit a chunk: whole layers, and slices of large ones."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from shardpipe.memory_model import CODE_BYTES, EXTRA_SESSION_BYTES, SESSION_BYTES
from shardpipe.planner.model.layer_chain import LayerChain
from shardpipe.planner.model.shard_candidates import RewriteCache
from shardpipe.splits.shard_costs import ShardCandidate, computed_constant_bytes
from shardpipe.splits.slicing import Slicing, slicing
from shardpipe.splits.split import Segment
from shardpipe.splits.weights.row_slicing import lookups
from shardpipe.units import KIB

_ROW_BYTES = 64 * KIB
"""A random read of one row of an embedding table takes as long as this much sequential reading."""


class WorkUnit(NamedTuple):
    """A whole layer, or one shard of a layer that was split into slices."""

    layer: int
    weight_bytes: int
    read_bytes: int
    """The bytes read per request if it is offloaded: its weights, or less for a table lookup."""
    seconds: float
    shard: ShardCandidate | None = None
    """The slice. This field and the following ones are unset for a whole layer."""
    running_bytes: int = 0
    """The slice's tensors and scratch space."""
    split: str | None = None
    """The key in `registry.REWRITES` of the split that made the slice."""

    @property
    def is_by_row(self) -> bool:
        return self.read_bytes < self.weight_bytes


def work_units(
    rewrites: RewriteCache, chunk_bytes: int, forced: Sequence[str], width: int
) -> list[WorkUnit]:
    """Return the chain's units, slicing the layers that exceed `chunk_bytes`.

    The `forced` splits take the layers that they suit round-robin, in multiples of `width` slices.
    """
    chain, units, count = rewrites.chain, list[WorkUnit](), 0
    for index in range(len(chain)):
        whole, step = _whole_layer(chain, index), chain.step_index(index)
        splitter, layer = chain.splitters[step], index - chain.offsets[step]
        keys = (forced[(count + offset) % len(forced)] for offset in range(len(forced)))
        slicings = (slicing(splitter, layer, chunk_bytes, [key]) for key in keys)
        if chosen := next(filter(None, slicings), None):
            chosen = chosen._replace(slices=min(chosen.most, -(-chosen.slices // width) * width))
            count += 1
        elif whole.weight_bytes + _computed_bytes(chain, index) > chunk_bytes:
            chosen = slicing(splitter, layer, chunk_bytes)
        units += _slices(rewrites, whole, chosen) if chosen and chosen.slices > 1 else [whole]
    return units


def _computed_bytes(chain: LayerChain, index: int) -> int:
    step = chain.step_of(index)
    return computed_constant_bytes(step, chain.layers[index]) if step.metadata else 0


def _whole_layer(chain: LayerChain, index: int) -> WorkUnit:
    layer, step = chain.layers[index], chain.step_of(index)
    weight_bytes = read_bytes = chain.weight_bytes[index]
    if step.metadata and not _computed_bytes(chain, index):
        for weights, rows in lookups(step.metadata, range(layer.start, layer.stop)):
            table_bytes = sum(step.weights[name] for name in weights)
            read_bytes -= max(0, table_bytes - rows * _ROW_BYTES)
    return WorkUnit(index, weight_bytes, max(0, read_bytes), float(chain.min_seconds[index]))


def _slices(rewrites: RewriteCache, whole: WorkUnit, chosen: Slicing) -> Iterator[WorkUnit]:
    """Split the layer as if for one member per slice, and make each resulting shard a unit."""
    members, shares = tuple(range(chosen.slices)), (1.0,) * chosen.slices
    segment = Segment(whole.layer, whole.layer + 1, members, chosen.split, shares)
    peaks = Counter[int]()
    for shard in rewrites.group((segment,), packed=frozenset()).shards:
        # A shard's memory is what it adds to the peak of its member's earlier shards.
        peaks[shard.member] += int(shard.memory_bytes) - shard.weight_bytes - EXTRA_SESSION_BYTES
        running_bytes = peaks[shard.member] - CODE_BYTES - SESSION_BYTES
        read_bytes = shard.weight_bytes * whole.read_bytes // max(1, whole.weight_bytes)
        costs = shard.weight_bytes, read_bytes, shard.seconds
        yield WorkUnit(whole.layer, *costs, shard, running_bytes, chosen.split)
