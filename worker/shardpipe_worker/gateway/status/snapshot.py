"""What the dashboard and the metrics show: plans, lost nodes and the workers' recent load."""

import time
from collections import deque
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Literal

from msgspec.structs import fields

from shardpipe.api.control import Rollout
from shardpipe.api.plan import Plan
from shardpipe.diagram.scene import NodeReading, Scene
from shardpipe_worker.transport.messages import WorkerStats

Cause = Literal["start", "loss", "spec", "nodes", "measurements", "motion"]

_MAX_CHANGES = 20
_LOST_SECONDS = 3600.0
"""How long a lost node is remembered once it has no worker. It may be gone for good."""
_AVERAGING_SECONDS = 5.0  # The time over which a worker's load is averaged.


@dataclass(frozen=True)
class Change:
    at: float  # When the plan was taken into use, on the monotonic clock.
    cause: Cause
    reason: str
    plan_id: str
    node_count: int
    throughput: float


@dataclass(frozen=True)
class _PlanInputs:
    """What a plan was selected for. Comparing two of these gives the cause of a change."""

    rollout: Rollout
    speeds: dict[str, float]  # The speed of each node that was not lost.
    moving: tuple[str, ...]  # The sources that saw motion.


class PlanHistory:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.changes: deque[Change] = deque(maxlen=_MAX_CHANGES)  # The latest first.
        self._clock = clock
        self._inputs: _PlanInputs | None = None
        self._lost: dict[str, tuple[float, str]] = {}  # By node: when and why it was lost.

    def lost(self) -> dict[str, str]:
        """The lost nodes, each with the reason. Only a rollout that uses a node clears it."""
        workers, now = self._inputs.rollout.workers if self._inputs else {}, self._clock()
        return {
            node: reason
            for node, (at, reason) in self._lost.items()
            if node in workers or now - at < _LOST_SECONDS
        }

    def record_loss(self, node: str, reason: str) -> None:
        self._lost[node] = self._clock(), reason

    def record_plan(
        self, rollout: Rollout, plan: Plan, excluded: Collection[str], moving: tuple[str, ...] = ()
    ) -> Change | None:
        """Record that a plan is served. None if it was in use already."""
        speeds = {n.name: n.speed for n in rollout.survey.cluster.nodes if n.name not in excluded}
        inputs = _PlanInputs(rollout, speeds, moving)
        causes = list(self._causes(inputs)) or [("measurements", "The nodes were measured again.")]
        self._inputs = inputs
        self._lost = {node: self._lost[node] for node in self.lost() if node not in inputs.speeds}
        if self.changes and self.changes[0].plan_id == plan.id:
            return None
        reason = " ".join(sentence for _, sentence in causes)
        details = plan.id, len(plan.nodes), plan.predicted.throughput
        self.changes.appendleft(Change(self._clock(), causes[0][0], reason, *details))
        return self.changes[0]

    def _causes(self, new: _PlanInputs) -> Iterator[tuple[Cause, str]]:
        if (old := self._inputs) is None:
            yield "start", "This gateway's first plan."
            return
        gone = sorted(old.speeds.keys() - new.speeds.keys())
        for node in gone:
            if node in self._lost:
                yield "loss", f"Lost {node}: {self._lost[node][1].rstrip('.')}."
        before, after = old.rollout.spec, new.rollout.spec
        if edited := [
            field.encode_name
            for field in fields(after)
            if getattr(before, field.name) != getattr(after, field.name)
        ]:
            yield "spec", f"The spec changed: {', '.join(edited)}."
        if left := [node for node in gone if node not in self._lost]:
            yield "nodes", f"{', '.join(left)} left."
        for node in sorted(new.speeds.keys() - old.speeds.keys()):
            yield "nodes", f"{node} {'is back' if node in self._lost else 'joined'}."
        for source in sorted(set(old.moving) ^ set(new.moving)):
            yield "motion", f"{source} {'sees motion' if source in new.moving else 'is quiet'}."
        if not edited:
            yield from _measurement_causes(old, new)


def _measurement_causes(old: _PlanInputs, new: _PlanInputs) -> Iterator[tuple[Cause, str]]:
    for node, speed in new.speeds.items():
        if (ratio := round(speed / old.speeds.get(node, speed), 1)) != 1:
            yield "measurements", f"{node} runs at {ratio:g} times its earlier speed."
    for step, rate in new.rollout.plan.rates.items():
        if (share := f"{rate:.0%}") != f"{old.rollout.plan.rates.get(step, rate):.0%}":
            yield "measurements", f"Step {step} now takes {share} of requests."


@dataclass(frozen=True)
class StatusSnapshot:
    scene: Scene | None
    """The plan in use, or last in use. None before the first."""
    changes: tuple[Change, ...] = ()
    notice: str | None = None
    """What is in progress, or why the latest rollout is not served."""


class WorkerStatsHistory:
    """Recent statistics by worker address. They cover the requests of all gateways."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._recent: dict[str, deque[tuple[float, WorkerStats]]] = {}

    def observe(self, worker: str, stats: WorkerStats) -> None:
        recent, now = self._recent.setdefault(worker, deque()), self._clock()
        recent.append((now, stats))
        # Drop the oldest sample only if the rest still span the whole averaging time.
        while len(recent) > 2 and now - recent[1][0] >= _AVERAGING_SECONDS:
            recent.popleft()

    def forget(self, worker: str) -> None:
        self._recent.pop(worker, None)

    def reading(self, worker: str) -> NodeReading | None:
        if not (recent := self._recent.get(worker)):
            return None
        (then, first), (now, last) = recent[0], recent[-1]
        load = min(1, (last.busy_seconds - first.busy_seconds) / (now - then)) if now > then else 0
        return NodeReading(load, last.busy_seconds, last.queued_requests, last.resident_bytes)
