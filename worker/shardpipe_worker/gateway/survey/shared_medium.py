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
_SLOWED_RATIO = 0.8  # Simultaneous transfers below this share of their speed alone are slowed.
_TRIALS = 3


async def is_shared(cluster: Cluster, measure: Measure) -> bool:
    """True only if every trial is slowed: a wrong True keeps plans from using a good network."""
    pairs = _independent_pairs(cluster)
    for _ in range(_TRIALS if pairs else 0):
        alone = _total_bandwidth([await measure(*pair) for pair in pairs])
        together = _total_bandwidth(await asyncio.gather(*(measure(*pair) for pair in pairs)))
        if not 0 < together < _SLOWED_RATIO * alone:
            return False
    return bool(pairs)


def _independent_pairs(cluster: Cluster) -> Sequence[Pair]:
    """Two transfers that a switch carries at once: on four nodes, or both ways on one link.

    Empty if there is no link, or if any link is too fast for a radio or may be limited by a CPU.
    """
    speeds = {node.name: node.speed for node in cluster.nodes}
    # The CPU seconds that one second's bytes take are the share of a CPU that the link uses.
    radio_like = [
        (one, other)
        for one, other, link in cluster.links
        if link.bytes_per_second <= _FASTEST_RADIO_BYTES_PER_SECOND
        and handling_seconds(0, link.bytes_per_second, min(speeds[one], speeds[other]))
        <= _MAX_CPU_SHARE
    ]
    if not radio_like or len(radio_like) < len(cluster.links):
        return ()
    disjoint = (pairs for pairs in combinations(radio_like, 2) if len({*pairs[0], *pairs[1]}) == 4)
    return next(disjoint, (radio_like[0], radio_like[0][::-1]))


def _total_bandwidth(links: Sequence[Link | None]) -> float:
    """The links' bytes per second together, or 0 if any measurement failed."""
    return sum(link.bytes_per_second for link in links if link) if all(links) else 0.0
