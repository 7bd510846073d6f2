"""Work units, which are whole layers or slices that fit a chunk, and their assignment to members.

An assignment, `owners`, lists the member that runs each unit.
"""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from itertools import accumulate, groupby
from typing import NamedTuple

from shardpipe.api.cluster import Node
from shardpipe.memory_model import CODE_BYTES, EXTRA_SESSION_BYTES, SESSION_BYTES
from shardpipe.planner.model.cluster_index import node_free_bytes
from shardpipe.planner.model.layer_chain import LayerChain
from shardpipe.planner.model.shard_candidates import RewriteCache
from shardpipe.splits.shard_costs import ShardCandidate, computed_constant_bytes
from shardpipe.splits.slicing import Slicing, choose_slicing
from shardpipe.splits.split import Segment, divide_range
from shardpipe.splits.weights.row_slicing import table_lookups
from shardpipe.units import KIB

_RESIDENT_FRACTION = 0.4
"""Roughly the share of free memory that the runtime, tensors and two chunks leave for weights."""
_BISECTIONS = 16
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
    running_bytes: int = 0  # The slice's tensors and scratch space.
    split: str | None = None  # The key in `registry.REWRITES` of the split that made the slice.

    @property
    def is_by_row(self) -> bool:  # Whether a request reads only some rows of its table.
        return self.read_bytes < self.weight_bytes


def work_units(
    rewrites: RewriteCache, chunk_bytes: int, forced: Sequence[str], width: int
) -> list[WorkUnit]:
    """Return the chain's units, slicing the layers that exceed `chunk_bytes`.

    The `forced` splits take turns to slice each layer that they suit, into a multiple of `width`.
    """
    chain, units, count = rewrites.chain, list[WorkUnit](), 0
    for index in range(len(chain)):
        whole, step = _whole_layer(chain, index), chain.step_index(index)
        splitter, layer = chain.splitters[step], index - chain.offsets[step]
        keys = (forced[(count + offset) % len(forced)] for offset in range(len(forced)))
        slicings = (choose_slicing(splitter, layer, chunk_bytes, [key]) for key in keys)
        if chosen := next(filter(None, slicings), None):
            slices = math.ceil(chosen.slices / width) * width
            chosen = chosen._replace(slices=min(chosen.max_slices, slices))
            count += 1
        elif whole.weight_bytes + _computed_bytes(chain, index) > chunk_bytes:
            chosen = choose_slicing(splitter, layer, chunk_bytes)
        units += _slices(rewrites, whole, chosen) if chosen and chosen.slices > 1 else [whole]
    return units


def _computed_bytes(chain: LayerChain, index: int) -> int:
    """Return the size of the constants that the layer computes from its weights."""
    step = chain.step_of(index)
    return computed_constant_bytes(step, chain.layers[index]) if step.metadata else 0


def _whole_layer(chain: LayerChain, index: int) -> WorkUnit:
    layer, step = chain.layers[index], chain.step_of(index)
    weight_bytes = read_bytes = chain.weight_bytes[index]
    if step.metadata and not _computed_bytes(chain, index):
        for weights, rows in table_lookups(step.metadata, range(layer.start, layer.stop)):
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


def assign_contiguous(
    units: Sequence[WorkUnit], nodes: Sequence[Node], summary_speed: float, requests_per_load: int
) -> list[int]:
    """Give each node a non-empty range of units, bisecting for the shortest bottleneck period."""
    seconds = list(accumulate((unit.seconds for unit in units), initial=0.0))
    read_bytes = list(accumulate((unit.read_bytes for unit in units), initial=0))

    def period(node: Node, start: int, stop: int) -> float:
        resident_bytes = _RESIDENT_FRACTION * node_free_bytes(node)
        offloaded_bytes = read_bytes[stop] - read_bytes[start] - resident_bytes
        reading = offloaded_bytes / node.disk_bytes_per_second / requests_per_load
        # A node computes while it reads.
        return max((seconds[stop] - seconds[start]) * summary_speed / node.speed, reading)

    def greedy_stops(limit: float) -> list[int]:
        """Give each node the most units within `limit`, but leave one for each later node."""
        cuts = [0]
        for nodes_after, node in zip(range(len(nodes) - 1, -1, -1), nodes, strict=True):
            stops = range(cuts[-1] + 1, len(units) - nodes_after + 1)
            count = bisect_right(stops, limit, key=partial(period, node, cuts[-1]))
            cuts.append(cuts[-1] + max(1, count))
        return cuts[1:]

    low, high = 0.0, max(period(node, 0, len(units)) for node in nodes)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if greedy_stops(middle)[-1] == len(units) else (middle, high)
    return list(map(partial(bisect_right, greedy_stops(high)), range(len(units))))


def spread_slices(
    units: Sequence[WorkUnit], owners: Sequence[int], nodes: Sequence[Node], splits: Collection[str]
) -> list[int]:
    """Spread the slices that `splits` made over all nodes, whose parallel reads lower latency."""
    owners = list(owners)
    for _, layer_units in groupby(range(len(units)), lambda index: units[index].layer):
        indices = list(layer_units)
        slices = [i for i in indices if units[i].split in splits and units[i].weight_bytes]
        if len(slices) < 2:
            continue
        leader = owners[max(0, indices[0] - 1)]  # The member that ran the previous unit.
        # The leader's slices come last, so that it sends the others their input before it starts.
        members = [*(member for member in range(len(nodes)) if member != leader), leader]
        shares = [nodes[member].disk_bytes_per_second for member in members]
        for index in indices:
            owners[index] = leader
        for member, positions in zip(members, divide_range(len(slices), shares), strict=True):
            for position in positions:
                owners[slices[position]] = member
    return owners


def describe_assignment(
    chain: LayerChain, units: Sequence[WorkUnit], owners: Sequence[int], forced: Collection[str]
) -> tuple[Segment, ...]:
    """Return segments for readers of the plan. Slices show as `reload` unless a split is forced."""
    segments: list[Segment] = []
    for layer, pairs in groupby(zip(units, owners, strict=True), lambda pair: pair[0].layer):
        counts, split = Counter[int](), None
        for unit, member in pairs:
            counts[member] += bool(unit.weight_bytes)
            split = unit.split if unit.split in forced else "reload"
        members = tuple(sorted(counts))
        shares = tuple(float(counts[member]) for member in members) if members[1:] else (1.0,)
        split = split if chain.step_of(layer).weights else None
        segment = Segment(layer, layer + 1, members, split, shares)
        if layer not in chain.offsets and segments[-1][2:] == segment[2:]:
            segment = segments.pop()._replace(stop=layer + 1)
        segments.append(segment)
    return tuple(segments)
