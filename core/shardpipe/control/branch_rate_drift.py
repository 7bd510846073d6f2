"""When the live rates of use have been off the planned ones for long enough to plan again. No I/O.

A decision rests on all requests since the last one. So a mix that swings faster than the patience,
which grows with every change, is planned for by its mean.
"""

import math
from collections import defaultdict
from collections.abc import Mapping

from msgspec.structs import replace

from shardpipe.api.control import BranchCounts, Rollout
from shardpipe.api.spec import PipelineSpec
from shardpipe.api.summary import PipelineSummary
from shardpipe.control.speed_drift import (
    CALM_SECONDS,
    LONGEST_PATIENCE_SECONDS,
    PATIENCE_SECONDS,
    SPREAD,
)

LEAST_REQUESTS = 100
_DEVIATIONS = 4
"""How many standard errors a rate has to be off. Chance does that once in some 15,000 looks."""
_TRIFLE = 0.02
"""A smaller difference in a rate is left alone, whatever its ratio."""


class _Count:
    """The requests since the last look."""

    def __init__(self) -> None:
        self._requests = 0
        self._runs = defaultdict[str, float](float)
        self._since = math.inf

    def add(self, before: BranchCounts, after: BranchCounts, now: float) -> None:
        if after.requests > before.requests:  # Fewer mean that the gateway has restarted.
            self._since = min(self._since, now)
            self._requests += after.requests - before.requests
            for step, runs in after.runs.items():
                self._runs[step] += runs - before.runs.get(step, 0)

    def look(self, assumed: Mapping[str, float], seconds: float, now: float) -> dict[str, float]:
        """The rates, if it has counted for that long and some are off. It then begins again."""
        requests, runs = self._requests, self._runs
        if requests < LEAST_REQUESTS or now - self._since < seconds:
            return {}
        self._requests, self._runs, self._since = 0, defaultdict(float), math.inf
        live = {step: round(runs[step] / requests, 3) for step in assumed}
        return live if any(_is_off(assumed[s], live[s], requests) for s in live) else {}


class BranchRateDrift:
    def __init__(self) -> None:
        self._start_over(None)

    def _start_over(self, spec: PipelineSpec | None) -> None:
        self.is_due = False
        self._spec = spec
        self._rates: dict[str, float] = {}
        self._counted: dict[str, BranchCounts] = {}
        """By gateway: its latest totals."""
        self._brief, self._patient = _Count(), _Count()
        self._patience_seconds = PATIENCE_SECONDS
        self._stirred_at = -math.inf

    def observe(
        self,
        spec: PipelineSpec,
        planned: Mapping[str, float],
        totals: Mapping[str, BranchCounts],
        now: float,
    ) -> None:
        """`planned` has the served spec's rates, and `totals` each gateway's counts."""
        if not _is_same_tree(spec, self._spec):
            self._start_over(spec)
        for gateway, total in totals.items():
            for count in (self._brief, self._patient):
                # What a gateway counted before it was first seen may be of another spec.
                count.add(self._counted.get(gateway, total), total, now)
        self._counted = dict(totals)

        assumed = {**planned, **self._rates}
        # A swinging mix has a steady mean. Only brief looks tell that it is not calm.
        if now - self._stirred_at > CALM_SECONDS:
            self._patience_seconds = PATIENCE_SECONDS
        if self._brief.look(assumed, PATIENCE_SECONDS, now):
            self._stirred_at = now
        if live := self._patient.look(assumed, self._patience_seconds, now):
            self._rates, self._stirred_at, self.is_due = live, now, True
            self._patience_seconds = min(2 * self._patience_seconds, LONGEST_PATIENCE_SECONDS)

    def apply(
        self, spec: PipelineSpec, surveyed: PipelineSummary, served: Rollout | None
    ) -> PipelineSummary:
        """With the rates to plan for. Those in service outlast a restart, and edits of the rest."""
        if not (served and _is_same_tree(spec, served.spec)):
            return surveyed
        self.is_due = False
        live = self._rates if _is_same_tree(spec, self._spec) else {}
        return replace(surveyed, rates=served.survey.summary.rates | live)


def _is_same_tree(one: PipelineSpec, other: PipelineSpec | None) -> bool:
    return other is not None and (one.steps, one.samples) == (other.steps, other.samples)


def _is_off(planned: float, live: float, requests: int) -> bool:
    low, high = sorted((planned, live))
    variance = max(0, *(rate * (1 - rate) for rate in (low, high)))
    least = max(_TRIFLE, _DEVIATIONS * math.sqrt(variance / requests))
    return high >= SPREAD * low and high - low >= least
