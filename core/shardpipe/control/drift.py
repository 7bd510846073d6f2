"""Detects live node speeds or branch rates that have drifted far enough to plan again. No I/O.

Only differences between nodes count: if all slow down alike, the same plan is still the best.
The time that a drift has to last grows with every replan, so rates that swing faster than that
are planned for by their mean.
"""

import math
from collections import defaultdict
from collections.abc import Mapping

from msgspec.structs import replace

from shardpipe.api.cluster import Cluster
from shardpipe.api.control import BranchCounts, Rollout
from shardpipe.api.spec import PipelineSpec
from shardpipe.api.summary import PipelineSummary

DRIFT_RATIO = 1.25
"""Drift is this factor between two nodes' live/planned speeds, or a live and a planned rate."""
PATIENCE_SECONDS = 6.0
"""How long a drift has to last at first. It doubles with each replan, to damp oscillation."""
LONGEST_PATIENCE_SECONDS = 300.0
RESET_SECONDS = 600.0
"""After this long without a replan the patience is reset, and an idled node is tried again."""
MIN_REQUESTS = 100  # The fewest requests from which branch rates are estimated.
_STANDARD_ERRORS = 4
"""How many standard errors a rate has to move. Chance does that in one of 15,000 checks."""
_MIN_DIFFERENCE = 0.02  # A smaller difference in a rate is ignored, whatever its ratio.


class SpeedDrift:
    def __init__(self) -> None:
        self.is_due = False  # Whether to plan again, for the cluster that `apply` returns.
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
            # Divide out the error that all nodes share, so that only the outliers change.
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
        """Drop the speed of a node that has long had no work while others had, to try it again."""
        for name, (speed, seen_at) in list(self._speeds.items()):
            if name in live or not live:
                self._speeds[name] = speed, now
            elif now - seen_at > RESET_SECONDS:
                del self._speeds[name]
                self.is_due = True


def _median(ratios: list[float]) -> float:
    """The median of sorted ratios. Of two middle ones, it takes the one nearer to 1."""
    middle = ratios[(len(ratios) - 1) // 2], ratios[len(ratios) // 2]
    return min(middle, key=lambda ratio: abs(math.log(ratio)))


class _RateSample:
    """The branch counts since the last check."""

    def __init__(self) -> None:
        self._requests = 0
        self._runs = defaultdict[str, float](float)
        self._since = math.inf  # When the first of these requests was counted.

    def add(self, before: BranchCounts, after: BranchCounts, now: float) -> None:
        if after.requests > before.requests:  # Fewer mean that the gateway has restarted.
            self._since = min(self._since, now)
            self._requests += after.requests - before.requests
            for step, runs in after.runs.items():
                self._runs[step] += runs - before.runs.get(step, 0)

    def check(self, assumed: Mapping[str, float], seconds: float, now: float) -> dict[str, float]:
        """After `seconds` of counting, start a new count and return the rates if any drifted."""
        requests, runs = self._requests, self._runs
        if requests < MIN_REQUESTS or now - self._since < seconds:
            return {}
        self._requests, self._runs, self._since = 0, defaultdict(float), math.inf
        live = {step: round(runs[step] / requests, 3) for step in assumed}
        return live if any(_has_drifted(assumed[s], live[s], requests) for s in live) else {}


class BranchRateDrift:
    def __init__(self) -> None:
        self._reset(None)

    def _reset(self, spec: PipelineSpec | None) -> None:
        self.is_due = False  # Whether to plan again, for the summary that `apply` returns.
        self._spec = spec
        self._rates: dict[str, float] = {}  # The live rates that replace the planned ones.
        self._last_totals: dict[str, BranchCounts] = {}  # By gateway.
        self._short, self._long = _RateSample(), _RateSample()
        """Only the long sample causes a replan. The short one keeps the patience from resetting."""
        self._patience_seconds = PATIENCE_SECONDS
        self._drifted_at = -math.inf

    def observe(
        self,
        spec: PipelineSpec,
        planned: Mapping[str, float],
        totals: Mapping[str, BranchCounts],
        now: float,
    ) -> None:
        """`planned` has the served spec's rates, and `totals` each gateway's counts."""
        if not _has_same_steps(spec, self._spec):
            self._reset(spec)
        for gateway, total in totals.items():
            for sample in (self._short, self._long):
                # What a gateway counted before it was first seen may be of another spec.
                sample.add(self._last_totals.get(gateway, total), total, now)
        self._last_totals = dict(totals)

        assumed = {**planned, **self._rates}
        # Rates that swing have a steady mean, so only the short sample shows that they still swing.
        if now - self._drifted_at > RESET_SECONDS:
            self._patience_seconds = PATIENCE_SECONDS
        if self._short.check(assumed, PATIENCE_SECONDS, now):
            self._drifted_at = now
        if live := self._long.check(assumed, self._patience_seconds, now):
            self._rates, self._drifted_at, self.is_due = live, now, True
            self._patience_seconds = min(2 * self._patience_seconds, LONGEST_PATIENCE_SECONDS)

    def apply(
        self, spec: PipelineSpec, surveyed: PipelineSummary, served: Rollout | None
    ) -> PipelineSummary:
        """The summary with live rates, which outlast restarts and edits that keep the steps."""
        if not (served and _has_same_steps(spec, served.spec)):
            return surveyed
        self.is_due = False
        live = self._rates if _has_same_steps(spec, self._spec) else {}
        return replace(surveyed, rates=served.survey.summary.rates | live)


def _has_same_steps(one: PipelineSpec, other: PipelineSpec | None) -> bool:
    return other is not None and (one.steps, one.samples) == (other.steps, other.samples)


def _has_drifted(planned: float, live: float, requests: int) -> bool:
    """Whether two rates differ by `DRIFT_RATIO`, and by more than binomial sampling explains."""
    low, high = sorted((planned, live))
    variance = max(0, *(rate * (1 - rate) for rate in (low, high)))
    threshold = max(_MIN_DIFFERENCE, _STANDARD_ERRORS * math.sqrt(variance / requests))
    return high >= DRIFT_RATIO * low and high - low >= threshold
