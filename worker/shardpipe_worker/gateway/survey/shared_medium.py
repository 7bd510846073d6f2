"""Detecting a shared medium, such as Wi-Fi, on which two transfers slow each other down."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from itertools import combinations

from shardpipe.api.cluster import Cluster, Link
from shardpipe.planner.constants import handling_seconds

Pair = tuple[str, str]
Measure = Callable[[str, str], Awaitable[Link | None]]

_FASTEST_RADIO_BYTES_PER_SECOND = 60e6
_MAX_CPU_SHARE = 0.3
"""Transfers that use more of a CPU than this may compete for the CPU, not for the medium."""
_SLOWED_RATIO = 0.8
_TRIALS = 3


async def is_shared(cluster: Cluster, measure: Measure) -> bool:
    """False when in doubt, since a wrong True would keep plans from using a good network."""
    pairs = _independent_pairs(cluster)
    for _ in range(_TRIALS if pairs else 0):
        alone = _total([await measure(*pair) for pair in pairs])
        together = _total(await asyncio.gather(*(measure(*pair) for pair in pairs)))
        if not 0 < together < _SLOWED_RATIO * alone:
            return False
    return bool(pairs)


def _independent_pairs(cluster: Cluster) -> Sequence[Pair]:
    """Two transfers that a switch carries at once: on four nodes, or both ways on one link."""
    speeds = {node.name: node.speed for node in cluster.nodes}
    slow = [
        (one, other)
        for one, other, link in cluster.links
        if link.bytes_per_second <= _FASTEST_RADIO_BYTES_PER_SECOND
        and handling_seconds(0, link.bytes_per_second, min(speeds[one], speeds[other]))
        <= _MAX_CPU_SHARE
    ]
    if not slow or len(slow) < len(cluster.links):
        return ()
    disjoint = (pairs for pairs in combinations(slow, 2) if len({*pairs[0], *pairs[1]}) == 4)
    return next(disjoint, (slow[0], slow[0][::-1]))


def _total(links: Sequence[Link | None]) -> float:
    return sum(link.bytes_per_second for link in links if link) if all(links) else 0.0
