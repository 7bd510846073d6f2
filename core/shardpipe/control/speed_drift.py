"""Detects nodes that have run off their planned speeds for long enough to plan again. No I/O.

Only differences between nodes count. If all slow down alike, as they do with larger requests,
the same plan is still the best.
"""

import math
from collections.abc import Mapping

from msgspec.structs import replace

from shardpipe.api.cluster import Cluster

DRIFT_RATIO = 1.25
"""How far apart two nodes' ratios of live to planned speed have to be."""
PATIENCE_SECONDS = 6.0
"""How long a drift has to last at first. It doubles with each replan, to damp oscillation."""
LONGEST_PATIENCE_SECONDS = 300.0
RESET_SECONDS = 600.0
"""After this long without a replan the patience is reset, and an idled node is tried again."""


class SpeedDrift:
    def __init__(self) -> None:
        self.is_due = False
        """Whether to plan again, for the cluster that `apply` returns."""
        self._speeds: dict[str, tuple[float, float]] = {}
        """By node: the speed to plan with, and when the node was last seen working."""
        self._drifting_since: float | None = None
        self._patience_seconds = PATIENCE_SECONDS
        self._changed_at = -math.inf

    def observe(self, planned: Cluster, live: Mapping[str, float], now: float) -> None:
        """`live` has the measured speeds of the nodes that are working."""
        assumed = {node.name: node.speed for node in self._adjusted(planned).nodes}
        ratios = {name: speed / assumed[name] for name, speed in live.items() if name in assumed}
        self._forget_idle_nodes(live, now)
        if now - self._changed_at > RESET_SECONDS:
            self._patience_seconds = PATIENCE_SECONDS
        if not ratios or max(ratios.values()) < DRIFT_RATIO * min(ratios.values()):
            self._drifting_since = None
        elif self._drifting_since is None:
            self._drifting_since = now
        elif now - self._drifting_since >= self._patience_seconds:
            median = _median(sorted(ratios.values()))
            self._speeds |= {name: (live[name] / median, now) for name in ratios}
            self._patience_seconds = min(2 * self._patience_seconds, LONGEST_PATIENCE_SECONDS)
            self._drifting_since, self._changed_at, self.is_due = None, now, True

    def apply(self, surveyed: Cluster) -> Cluster:
        """The surveyed cluster with the live speeds in it."""
        self.is_due = False
        return self._adjusted(surveyed)

    def _adjusted(self, cluster: Cluster) -> Cluster:
        nodes = (
            replace(node, speed=self._speeds[node.name][0]) if node.name in self._speeds else node
            for node in cluster.nodes
        )
        return replace(cluster, nodes=tuple(nodes))

    def _forget_idle_nodes(self, live: Mapping[str, float], now: float) -> None:
        for name, (speed, seen_at) in list(self._speeds.items()):
            if name in live or not live:
                self._speeds[name] = speed, now
            elif now - seen_at > RESET_SECONDS:
                del self._speeds[name]
                self.is_due = True


def _median(ratios: list[float]) -> float:
    """Of two middle ratios, this takes the one nearer to 1."""
    middle = ratios[(len(ratios) - 1) // 2], ratios[len(ratios) // 2]
    return min(middle, key=lambda ratio: abs(math.log(ratio)))
