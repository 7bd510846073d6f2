"""When nodes have run off their planned speeds for long enough to plan again. No I/O.

Only differences between nodes count. If all slow down alike, as larger requests make them, the
same plan is still the best.
"""

import math
from collections.abc import Mapping

from msgspec.structs import replace

from shardpipe.api.cluster import Cluster

SPREAD = 1.25
"""How far apart two nodes' deviations have to be."""
PATIENCE_SECONDS = 6.0
"""For how long, at first. It doubles with each change, so that a plan can't oscillate."""
LONGEST_PATIENCE_SECONDS = 300.0
CALM_SECONDS = 600.0
"""After this long unchanged patience is reset, and a node that was idled gets another try."""


class SpeedDrift:
    def __init__(self) -> None:
        self.is_due = False
        self._speeds: dict[str, tuple[float, float]] = {}
        """By node: the speed to plan with, and when the node was last seen working."""
        self._off_since: float | None = None
        self._patience_seconds = PATIENCE_SECONDS
        self._changed_at = -math.inf

    def observe(self, planned: Cluster, live: Mapping[str, float], now: float) -> None:
        """`live` has the speeds of the nodes that are working."""
        assumed = {node.name: node.speed for node in self._adjusted(planned).nodes}
        ratios = {name: speed / assumed[name] for name, speed in live.items() if name in assumed}
        self._forget_unseen(live, now)
        if now - self._changed_at > CALM_SECONDS:
            self._patience_seconds = PATIENCE_SECONDS
        if not ratios or max(ratios.values()) < SPREAD * min(ratios.values()):
            self._off_since = None
        elif self._off_since is None:
            self._off_since = now
        elif now - self._off_since >= self._patience_seconds:
            usual = _usual(sorted(ratios.values()))
            self._speeds |= {name: (live[name] / usual, now) for name in ratios}
            self._patience_seconds = min(2 * self._patience_seconds, LONGEST_PATIENCE_SECONDS)
            self._off_since, self._changed_at, self.is_due = None, now, True

    def apply(self, surveyed: Cluster) -> Cluster:
        """The cluster to plan for."""
        self.is_due = False
        return self._adjusted(surveyed)

    def _adjusted(self, cluster: Cluster) -> Cluster:
        nodes = (
            replace(node, speed=self._speeds[node.name][0]) if node.name in self._speeds else node
            for node in cluster.nodes
        )
        return replace(cluster, nodes=tuple(nodes))

    def _forget_unseen(self, live: Mapping[str, float], now: float) -> None:
        for name, (speed, seen_at) in list(self._speeds.items()):
            if name in live or not live:
                self._speeds[name] = speed, now
            elif now - seen_at > CALM_SECONDS:
                del self._speeds[name]
                self.is_due = True


def _usual(ratios: list[float]) -> float:
    """The median. Of two middle ones, that of the node which has changed less."""
    middle = ratios[(len(ratios) - 1) // 2], ratios[len(ratios) // 2]
    return min(middle, key=lambda ratio: abs(math.log(ratio)))
