"""The members of a stage's groups, by position, as far as sharing out the work depends on them."""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

from shardpipe.api.cluster import Link
from shardpipe.planner.model.cluster_index import ClusterIndex, levelled
from shardpipe.splits.split import Segment


class GroupProfile(NamedTuple):
    """Figures are rounded, so that noise, or a node like another, leads to the same shards."""

    speeds: tuple[float, ...]
    """As multiples of the summary's speed. The mean of the replicas."""
    room_bytes: tuple[int, ...]
    """The least of the replicas."""
    link: Link
    is_shared: bool
    summary_speed: float
    balances: bool
    """Whether members should be equally busy, as for throughput, or a lone request quick."""

    @classmethod
    def of(
        cls,
        machines: ClusterIndex,
        replicas: Sequence[tuple[int, ...]],
        summary_speed: float,
        balances: bool,
    ) -> "GroupProfile":
        positions = list(zip(*replicas, strict=True))
        speeds = [fmean(machines.nodes[n].speed for n in nodes) for nodes in positions]
        ports = [machines.port(node) for nodes in positions for node in nodes]
        return cls(
            tuple(speed / summary_speed for speed in levelled(speeds)),
            tuple(min(machines.room_bytes[node] for node in nodes) for nodes in positions),
            Link(min(p.bytes_per_second for p in ports), max(p.latency_seconds for p in ports)),
            machines.is_shared,
            summary_speed,
            balances,
        )

    @property
    def shares(self) -> list[float]:
        total = sum(self.speeds)
        return [speed / total for speed in self.speeds]

    def segment(
        self,
        first: int,
        stop: int,
        split: str | None,
        members: Sequence[int],
        shares: Sequence[float] = (),
    ) -> Segment:
        """Shared by speed, unless `shares` says otherwise."""
        if split is None or len(members) == 1:
            return Segment(first, stop, (members[0],))
        speeds = [self.speeds[member] for member in members]
        shares = shares or speeds
        bandwidth = self.link.bytes_per_second / (len(members) if self.is_shared else 1)
        return Segment(
            first,
            stop,
            tuple(members),
            split,
            tuple(max(0.01, round(share / max(shares), 2)) for share in shares),
            link=Link(_coarse(bandwidth), _coarse(self.link.latency_seconds)),
            speed=_coarse(fmean(speeds)) * self.summary_speed,
        )


def _coarse(value: float) -> float:
    return float(2 ** (round(2 * math.log2(value)) / 2)) if value > 0 else 0.0
