"""Which member of a group gets each unit."""

from bisect import bisect_right
from collections.abc import Collection, Sequence
from functools import partial
from itertools import accumulate, groupby

from shardpipe.api.cluster import Node
from shardpipe.planner.search.offload.units import Unit
from shardpipe.splits.split import share_out

_RESIDENT_SHARE = 0.4
"""About what is left of a node's room after the runtime, the tensors and two turns."""
_BISECTIONS = 16


def in_runs(units: Sequence[Unit], nodes: Sequence[Node], speed: float, sharing: int) -> list[int]:
    """One run for each node, so that the slowest is as fast as can be.

    A node computes and reads at once. `speed` is the summary's. There are at least as many units
    as nodes.
    """
    seconds = list(accumulate((unit.seconds for unit in units), initial=0.0))
    read_bytes = list(accumulate((unit.read_bytes for unit in units), initial=0))

    def period(node: Node, first: int, stop: int) -> float:
        resident_bytes = _RESIDENT_SHARE * (node.memory_bytes - node.base_bytes)
        reading = (
            read_bytes[stop] - read_bytes[first] - resident_bytes
        ) / node.disk_bytes_per_second
        return max((seconds[stop] - seconds[first]) * speed / node.speed, reading / sharing)

    def stops(limit: float) -> list[int]:
        found = [0]
        for later, node in zip(range(len(nodes) - 1, -1, -1), nodes, strict=True):
            ends = range(found[-1] + 1, len(units) - later + 1)
            taken = bisect_right(ends, limit, key=partial(period, node, found[-1]))
            found.append(found[-1] + max(1, taken))
        return found[1:]

    low, high = 0.0, max(period(node, 0, len(units)) for node in nodes)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if stops(middle)[-1] == len(units) else (middle, high)
    return list(map(partial(bisect_right, stops(high)), range(len(units))))


def side_by_side(
    units: Sequence[Unit], homes: Sequence[int], nodes: Sequence[Node], splits: Collection[str]
) -> list[int]:
    """As `homes`, but all nodes share the slices of each layer that one of `splits` made.

    They then read at the same time, which shortens a lone request.
    """
    dealt = list(homes)
    for _, run in groupby(range(len(units)), lambda index: units[index].layer):
        indices = list(run)
        slices = [i for i in indices if units[i].split in splits and units[i].weight_bytes]
        if len(slices) < 2:
            continue
        leader = dealt[max(0, indices[0] - 1)]
        # The leader's come last, so that it has sent the others their input before it starts.
        members = [*(member for member in range(len(nodes)) if member != leader), leader]
        shares = [nodes[member].disk_bytes_per_second for member in members]
        for index in indices:
            dealt[index] = leader
        for member, taken in zip(members, share_out(len(slices), shares), strict=True):
            for position in taken:
                dealt[slices[position]] = member
    return dealt
