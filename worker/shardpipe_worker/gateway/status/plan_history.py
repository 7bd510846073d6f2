"""The plans that this gateway has served, why each came, and which nodes are out. No I/O."""

import time
from collections import deque
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Literal

from msgspec.structs import fields

from shardpipe.api.control import Rollout
from shardpipe.api.plan import Plan

Cause = Literal["start", "loss", "spec", "nodes", "measurements", "motion"]

_MOST_CHANGES = 20
_LOST_SECONDS = 3600.0
"""How long a lost node is remembered once it has no worker. It may be gone for good."""


@dataclass(frozen=True)
class Change:
    at: float
    cause: Cause
    reason: str
    plan_id: str
    node_count: int
    throughput: float


@dataclass(frozen=True)
class _Basis:
    """What a plan was made from."""

    rollout: Rollout
    speeds: dict[str, float]
    """Of the nodes that it could use."""
    moving: tuple[str, ...]


class PlanHistory:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.changes: deque[Change] = deque(maxlen=_MOST_CHANGES)
        """The latest first."""
        self._clock = clock
        self._basis: _Basis | None = None
        self._lost: dict[str, tuple[float, str]] = {}

    def lost(self) -> dict[str, str]:
        """With the reasons. A new rollout does not make them forgotten, unless it uses them."""
        workers, now = self._basis.rollout.workers if self._basis else {}, self._clock()
        return {
            node: reason
            for node, (at, reason) in self._lost.items()
            if node in workers or now - at < _LOST_SECONDS
        }

    def lose(self, node: str, reason: str) -> None:
        self._lost[node] = self._clock(), reason

    def serve(
        self, rollout: Rollout, plan: Plan, excluded: Collection[str], moving: tuple[str, ...] = ()
    ) -> Change | None:
        """None if that plan was in use already."""
        nodes = rollout.survey.cluster.nodes
        basis = _Basis(rollout, {n.name: n.speed for n in nodes if n.name not in excluded}, moving)
        causes = list(self._causes(basis)) or [("measurements", "The nodes were measured again.")]
        self._basis = basis
        self._lost = {node: self._lost[node] for node in self.lost() if node not in basis.speeds}
        if self.changes and self.changes[0].plan_id == plan.id:
            return None
        reason = " ".join(sentence for _, sentence in causes)
        figures = plan.id, len(plan.nodes), plan.predicted.throughput
        self.changes.appendleft(Change(self._clock(), causes[0][0], reason, *figures))
        return self.changes[0]

    def _causes(self, new: _Basis) -> Iterator[tuple[Cause, str]]:
        if (old := self._basis) is None:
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
            yield from _measurements(old, new)


def _measurements(old: _Basis, new: _Basis) -> Iterator[tuple[Cause, str]]:
    for node, speed in new.speeds.items():
        if (ratio := round(speed / old.speeds.get(node, speed), 1)) != 1:
            yield "measurements", f"{node} runs at {ratio:g} times its earlier speed."
    for step, rate in new.rollout.plan.rates.items():
        if (share := f"{rate:.0%}") != f"{old.rollout.plan.rates.get(step, rate):.0%}":
            yield "measurements", f"Step {step} now takes {share} of requests."
