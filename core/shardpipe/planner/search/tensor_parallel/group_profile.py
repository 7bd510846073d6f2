"""The properties of a stage's groups that determine how work is divided among their members."""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

from shardpipe.api.cluster import Link
from shardpipe.splits.split import Segment

Replicas = Sequence[tuple[int, ...]]
"""The nodes of each group, by member. Member 0 is the leader."""


class GroupProfile(NamedTuple):
    """A typical group. Values are rounded, so that noise or a similar node changes no shard."""

    speeds: tuple[float, ...]
    """Each member's mean speed over the replicas, as a multiple of the summary's speed."""
    free_bytes: tuple[int, ...]  # Each member's minimum over the replicas.
    link: Link  # The lowest bandwidth and highest latency of any node's port.
    is_shared: bool  # Whether all links share one medium, as on Wi-Fi.
    summary_speed: float  # The speed of the node on which the layers were timed.
    balances: bool
    """Whether to keep members equally busy for throughput, rather than minimise latency."""

    @property
    def shares(self) -> list[float]:
        total = sum(self.speeds)
        return [speed / total for speed in self.speeds]

    def segment(
        self,
        start: int,
        stop: int,
        split: str | None,
        members: Sequence[int],
        shares: Sequence[float] = (),
    ) -> Segment:
        """Make a segment. Its shares are proportional to the members' speeds unless given."""
        if split is None or len(members) == 1:
            return Segment(start, stop, (members[0],))
        speeds = [self.speeds[member] for member in members]
        shares = shares or speeds
        bandwidth = self.link.bytes_per_second / (len(members) if self.is_shared else 1)
        return Segment(
            start,
            stop,
            tuple(members),
            split,
            tuple(max(0.01, round(share / max(shares), 2)) for share in shares),
            link=Link(_log_rounded(bandwidth), _log_rounded(self.link.latency_seconds)),
            speed=_log_rounded(fmean(speeds)) * self.summary_speed,
        )


def _log_rounded(value: float) -> float:
    """Round to the nearest power of the square root of 2."""
    return float(2 ** (round(2 * math.log2(value)) / 2)) if value > 0 else 0.0
