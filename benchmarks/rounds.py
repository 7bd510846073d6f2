"""Measuring a served plan and the baseline in turns, so that the machine's moods hit both."""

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
    LatencyStats,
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
    """Of each round, at least."""


@dataclass(frozen=True)
class Round:
    answers: list[Response]
    gateway_cpu_seconds: float
    busy_seconds: float
    """Summed over the boards, each as long as it would have taken at its cap."""
    machine_busy: float


@dataclass(frozen=True)
class Trial:
    site: Rig
    baseline: Baseline
    model: str
    cases: Sequence[Case]
    objective: str
    nodes: int
    clients: int

    def measure(self, effort: Effort) -> Speed:
        """Each round is compared with the mean of the baseline's turns before and after it."""
        return self.summarise(*self.alternate(effort))

    def alternate(
        self, effort: Effort, last_turn: float | None = None
    ) -> tuple[list[Round], list[float]]:
        """Rounds, and the baseline's turns around them. One that has just ended may be given."""
        rounds, turns = [], [last_turn or self.time_baseline(effort)]
        for _ in range(effort.rounds):
            rounds.append(self.run(effort.seconds))
            turns.append(self.time_baseline(effort))
        return rounds, turns

    def time_baseline(self, effort: Effort) -> float:
        return self.baseline.seconds_per_run(effort.seconds * _BASELINE_SHARE)

    def run(self, seconds: float) -> Round:
        gateway_before, busy_before = self.site.gateway.cpu_seconds(), self._busy_seconds()
        machine_busy()
        answers = run_round(self.site.infer, self.cases, self.clients, seconds)
        return Round(
            answers,
            self.site.gateway.cpu_seconds() - gateway_before,
            self._busy_seconds() - busy_before,
            machine_busy(),
        )

    def summarise(
        self, rounds: Sequence[Round], turns: Sequence[float], unmeasured: Sequence[Round] = ()
    ) -> Speed:
        """The answers of `unmeasured` rounds are checked, but not timed."""
        plan = self.site.client.plan()
        answers = [answer for one in rounds for answer in one.answers]
        beside = [statistics.fmean(turns[index : index + 2]) for index in range(len(rounds))]
        if self.objective == "latency":
            seconds = [statistics.median(latencies(one.answers)) for one in rounds]
            measured, baseline = LatencyStats.of(latencies(answers)), LatencyStats.of(turns)
            predicted, alone = plan.predicted.latency_seconds, self.site.alone_seconds()
        else:
            seconds = [1 / throughput(one.answers) for one in rounds]
            measured, baseline = (
                LatencyStats.of([1 / s for s in each]) for each in (seconds, turns)
            )
            predicted, alone = plan.predicted.throughput, 1 / self.site.alone_seconds()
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
            speedup=LatencyStats.of(
                [whole / ours for whole, ours in zip(beside, seconds, strict=True)]
            ),
            predicted=predicted,
            answers=Tally.of([answer for one in (*unmeasured, *rounds) for answer in one.answers]),
            gateway_cpu_seconds=sum(one.gateway_cpu_seconds for one in rounds) / len(answers),
            joules=idle_joules + (BUSY_WATTS - IDLE_WATTS) * busy_seconds,
            baseline_joules=BUSY_WATTS * statistics.median(turns),
            machine_busy=max(one.machine_busy for one in rounds),
            cpu_ratio=busy_seconds / statistics.median(turns),
            baseline_error=alone / baseline.median - 1,
        )

    def _busy_seconds(self) -> float:
        boards = list(self.site.boards.values())[: self.nodes]
        return sum(board.cpu_seconds() / (board.cores or 1) for board in boards)


def _describe(plan: Plan) -> str:
    return f"{', '.join(plan.splits) or 'whole'} on {len(plan.nodes)}"
