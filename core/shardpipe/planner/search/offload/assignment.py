"""Assigning work units to the members of a group. An assignment lists each unit's owner."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Collection, Sequence
from functools import partial
from itertools import accumulate, groupby

from shardpipe.api.cluster import Node
from shardpipe.planner.model.cluster_index import node_free_bytes
from shardpipe.planner.model.layer_chain import LayerChain
from shardpipe.planner.search.offload.units import WorkUnit
from shardpipe.splits.split import Segment, share_out

_RESIDENT_FRACTION = 0.4
"""Roughly the free memory that remains after the runtime, the tensors and two chunks."""
_BISECTIONS = 16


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
        leader = owners[max(0, indices[0] - 1)]
        # The leader's slices come last, so that it sends the others their input before it starts.
        members = [*(member for member in range(len(nodes)) if member != leader), leader]
        shares = [nodes[member].disk_bytes_per_second for member in members]
        for index in indices:
            owners[index] = leader
        for member, positions in zip(members, share_out(len(slices), shares), strict=True):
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
