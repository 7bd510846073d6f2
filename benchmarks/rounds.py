"""Measures a served plan and the baseline alternately, so that machine noise affects both."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from benchmarks.awake import machine_busy
from benchmarks.baseline import Baseline
from benchmarks.results import Speed
from benchmarks.rig import Rig
from shardpipe.api.cluster import BUSY_WATTS, IDLE_WATTS
from shardpipe.api.plan import Plan
from shardpipe.verify.load_generator import (
    Case,
    Percentiles,
    Response,
    Tally,
    latencies,
    run_round,
    throughput,
)

_BASELINE_SHARE = 0.5


@dataclass(frozen=True)
class Effort:
    rounds: int
    seconds: float
    """The minimum length of a round."""


@dataclass(frozen=True)
class Round:
    answers: list[Response]
    gateway_cpu_seconds: float
    busy_seconds: float
    """The boards' summed busy time: each one's CPU time divided by its cap."""
    machine_busy: float


@dataclass(frozen=True)
class Experiment:
    testbed: Rig
    baseline: Baseline
    model: str
    cases: Sequence[Case]
    objective: str
    nodes: int
    clients: int

    def measure(self, effort: Effort) -> Speed:
        """Compare each round with the mean of the baseline timings before and after it."""
        return self.summarize(*self.alternate(effort))

    def alternate(
        self, effort: Effort, last_baseline_seconds: float | None = None
    ) -> tuple[list[Round], list[float]]:
        """Run rounds with baseline timings around them. The first timing may be passed in."""
        rounds, baseline_seconds = [], [last_baseline_seconds or self.time_baseline(effort)]
        for _ in range(effort.rounds):
            rounds.append(self.run(effort.seconds))
            baseline_seconds.append(self.time_baseline(effort))
        return rounds, baseline_seconds

    def time_baseline(self, effort: Effort) -> float:
        return self.baseline.seconds_per_run(effort.seconds * _BASELINE_SHARE)

    def run(self, seconds: float) -> Round:
        gateway_before, busy_before = self.testbed.gateway.cpu_seconds(), self._busy_seconds()
        machine_busy()
        answers = run_round(self.testbed.infer, self.cases, self.clients, seconds)
        return Round(
            answers,
            self.testbed.gateway.cpu_seconds() - gateway_before,
            self._busy_seconds() - busy_before,
            machine_busy(),
        )

    def summarize(
        self,
        rounds: Sequence[Round],
        baseline_seconds: Sequence[float],
        unmeasured: Sequence[Round] = (),
    ) -> Speed:
        """Compute the figures. The responses of `unmeasured` rounds are checked, but not timed."""
        plan = self.testbed.client.plan()
        answers = [answer for one in rounds for answer in one.answers]
        paired_seconds = [
            statistics.fmean(baseline_seconds[index : index + 2]) for index in range(len(rounds))
        ]
        if self.objective == "latency":
            seconds = [statistics.median(latencies(one.answers)) for one in rounds]
            measured, baseline = (
                Percentiles.of(latencies(answers)),
                Percentiles.of(baseline_seconds),
            )
            predicted, alone = plan.predicted.latency_seconds, self.testbed.alone_seconds()
        else:
            seconds = [1 / throughput(one.answers) for one in rounds]
            measured, baseline = (
                Percentiles.of([1 / s for s in each]) for each in (seconds, baseline_seconds)
            )
            predicted, alone = plan.predicted.throughput, 1 / self.testbed.alone_seconds()
        idle_joules = IDLE_WATTS * len(plan.nodes) * statistics.median(seconds)
        busy_seconds = sum(one.busy_seconds for one in rounds) / len(answers)
        assert self.baseline.board.cores
        return Speed(
            model=self.model,
            objective=self.objective,
            nodes=self.nodes,
            cores=self.baseline.board.cores,
            plan=_describe(plan),
            measured=measured,
            baseline=baseline,
            speedup=Percentiles.of(
                [whole / ours for whole, ours in zip(paired_seconds, seconds, strict=True)]
            ),
            predicted=predicted,
            answers=Tally.of([answer for one in (*unmeasured, *rounds) for answer in one.answers]),
            gateway_cpu_seconds=sum(one.gateway_cpu_seconds for one in rounds) / len(answers),
            joules=idle_joules + (BUSY_WATTS - IDLE_WATTS) * busy_seconds,
            baseline_joules=BUSY_WATTS * statistics.median(baseline_seconds),
            machine_busy=max(one.machine_busy for one in rounds),
            cpu_ratio=busy_seconds / statistics.median(baseline_seconds),
            baseline_error=alone / baseline.median - 1,
        )

    def _busy_seconds(self) -> float:
        boards = list(self.testbed.boards.values())[: self.nodes]
        return sum(board.cpu_seconds() / (board.cores or 1) for board in boards)


def _describe(plan: Plan) -> str:
    return f"{', '.join(plan.splits) or 'whole'} on {len(plan.nodes)}"
