"""The state machine that takes a spec through survey, planning and rollout. No I/O.

A round begins with an `Observed` event. Each command that `step` returns leads to one more
event, and the round ends when there is no command. docs/architecture.md draws the phases.
"""

from collections.abc import Mapping
from enum import Enum, auto
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from shardpipe.api.control import Failure, GatewayState, Progress, Rollout, Survey, SurveyRequest
from shardpipe.api.spec import PipelineSpec

HOLD_SECONDS = 300.0
"""How long gateways hold requests while a worker that the plan can't spare is replaced."""
_RETRY_SECONDS = {"unavailable": 10.0, "internal": 30.0, "input": 120.0, "doesNotFit": 120.0}


class Phase(Enum):
    SURVEYING = auto()
    PLANNING = auto()
    ROLLING_OUT = auto()
    SERVED = auto()
    FAILED = auto()


class RolloutAttempt(Struct, frozen=True):
    """One attempt to serve a spec from a set of workers."""

    request: SurveyRequest
    phase: Phase = Phase.SURVEYING
    progress: Progress | None = None
    failure: Failure | None = None
    """Kept during a retry, so that the pipeline's status does not flicker."""
    failed_at: float = 0

    @property
    def has_ended(self) -> bool:
        return self.phase in (Phase.SERVED, Phase.FAILED)


class Observed(Struct, frozen=True):
    spec: PipelineSpec
    workers: Mapping[str, str]  # The addresses of all running workers, by node.
    usable: dict[str, str]  # The workers whose nodes are not in backoff.
    gateways: Mapping[str, GatewayState]  # The state of each gateway that answered, by address.
    hold: bool = False  # Whether gateways should hold requests for `HOLD_SECONDS` if no plan fits.
    has_drifted: bool = False
    """Whether live speeds or branch rates differ enough from the plan's to plan again."""


class SurveyProgressed(Struct, frozen=True):
    progress: Progress


class Surveyed(Struct, frozen=True):
    survey: Survey


class Planned(Struct, frozen=True):
    rollout: Rollout


class AttemptFailed(Struct, frozen=True):
    failure: Failure


class Pushed(Struct, frozen=True):
    gateways: Mapping[str, GatewayState]


RolloutEvent = Observed | SurveyProgressed | Surveyed | Planned | AttemptFailed | Pushed


class PollSurvey(Struct, frozen=True):
    request: SurveyRequest


class MakePlan(Struct, frozen=True):
    spec: PipelineSpec
    survey: Survey
    workers: Mapping[str, str]


class Push(Struct, frozen=True):
    rollout: Rollout


RolloutCommand = PollSurvey | MakePlan | Push


class RolloutState(Struct, frozen=True):
    served: Rollout | None = None
    """The last rollout that a gateway confirmed with a real inference."""
    pushed: Rollout | None = None
    """The rollout with the highest generation, which every gateway is to receive."""
    attempts: tuple[RolloutAttempt, ...] = ()
    """One for the desired spec. While that fails, a second keeps the served spec on live nodes."""
    previous_attempts: tuple[RolloutAttempt, ...] = ()  # The last round's `attempts`.
    observed: Observed | None = None  # The event that began this round.
    gateways: Mapping[str, GatewayState] = {}
    needed: frozenset[str] = frozenset()
    """The addresses of workers that may have requests in flight."""
    settled_generation: int = 0  # The last generation for which `is_settled` was true.

    @classmethod
    def adopting(cls, served: Rollout) -> "RolloutState":
        """The state after a restart, in which a stored rollout is taken to be running."""
        request = SurveyRequest(served.spec, _surveyed_workers(served.survey, served.workers))
        attempt = RolloutAttempt(request, Phase.SERVED)
        return cls(served, served, (attempt,), needed=_needed_addresses(served))

    @property
    def generation(self) -> int:
        return self.pushed.generation if self.pushed else 0

    @property
    def is_confirmed(self) -> bool:
        """Whether a gateway has served the pushed rollout."""
        return self.served is not None and self.served.generation == self.generation

    @property
    def up_to_date_gateways(self) -> list[GatewayState]:
        return [one for one in self.gateways.values() if one.received == self.generation]

    @property
    def is_settled(self) -> bool:
        return self.attempts[-1].has_ended and _all_serve_pushed(self)


_Result = tuple[RolloutState, list[RolloutCommand]]


def step(state: RolloutState, event: RolloutEvent, now: float) -> _Result:
    """Events between `Observed` and `Pushed` are about the last of `state.attempts`."""
    match event:
        case Observed():
            state = _check_pushed(replace(state, observed=event, gateways=event.gateways), now)
            state = replace(state, attempts=(), previous_attempts=state.attempts)
            return _advance_attempt(state, event.spec, now)
        case SurveyProgressed(progress):
            return _proceed(_update(state, progress=progress), now)
        case Surveyed(survey):
            assert state.observed
            spec, workers = state.attempts[-1].request.spec, state.observed.workers
            request = SurveyRequest(spec, _surveyed_workers(survey, workers))
            progress = Progress("Loading shards")
            state = _update(state, phase=Phase.PLANNING, request=request, progress=progress)
            return state, [MakePlan(spec, survey, workers)]
        case Planned(rollout) if _is_already_served(state, rollout):
            return _proceed(_update(state, phase=Phase.SERVED, failure=None), now)
        case Planned(rollout):
            return _proceed(_issue(_update(state, phase=Phase.ROLLING_OUT), rollout), now)
        case AttemptFailed(failure):
            return _proceed(_update(state, phase=Phase.FAILED, failure=failure, failed_at=now), now)
        case Pushed(gateways):
            return _end_round(replace(state, gateways=gateways))


def _check_pushed(state: RolloutState, now: float) -> RolloutState:
    """Confirm the pushed rollout once a gateway serves it, or roll back if one fails to."""
    pushed = state.pushed
    if pushed is None or state.is_confirmed:
        return state
    gateways = state.up_to_date_gateways
    is_serving = any(one.serving == state.generation and one.ready for one in gateways)
    if is_serving:
        state = replace(state, served=pushed)
    index = next((i for i, a in enumerate(state.attempts) if a.request.spec == pushed.spec), None)
    if index is None or state.attempts[index].phase is not Phase.ROLLING_OUT:
        return state
    if is_serving:
        return _update(state, index, phase=Phase.SERVED, failure=None)
    if failure := next((one.failure for one in gateways if one.failure), None):
        state = _update(state, index, phase=Phase.FAILED, failure=failure, failed_at=now)
        return _issue(state, state.served) if state.served else state
    progress = next((one.progress for one in gateways if one.progress), None)
    return _update(state, index, progress=progress) if progress else state


def _advance_attempt(state: RolloutState, spec: PipelineSpec, now: float) -> _Result:
    """Continue the last round's attempt for `spec`, or start a new one."""
    assert state.observed
    request = SurveyRequest(spec, state.observed.usable)
    attempt = next((one for one in state.previous_attempts if one.request == request), None)
    if attempt is None or _needs_new_attempt(state, attempt, now):
        attempt = RolloutAttempt(request, failure=attempt.failure if attempt else None)
    state = replace(state, attempts=(*state.attempts, attempt))
    if attempt.phase in (Phase.SURVEYING, Phase.PLANNING):
        return state, [PollSurvey(request)]
    return _proceed(state, now)


def _needs_new_attempt(state: RolloutState, attempt: RolloutAttempt, now: float) -> bool:
    if not attempt.has_ended:
        return False
    if attempt.failure:
        return now - attempt.failed_at > _RETRY_SECONDS[attempt.failure.kind]
    assert state.observed
    has_newer_rollout = any(one.received > state.generation for one in state.gateways.values())
    has_lost_node = any(
        worker.lost and node in attempt.request.workers
        for gateway in state.up_to_date_gateways
        for node, worker in gateway.workers.items()
    )
    return state.observed.has_drifted or has_newer_rollout or has_lost_node


def _proceed(state: RolloutState, now: float) -> _Result:
    """If the attempt failed, advance the served spec's. Then push to any gateway that is behind."""
    assert state.observed
    attempt = state.attempts[-1]
    if attempt.failure and state.served and state.served.spec != attempt.request.spec:
        return _advance_attempt(state, state.served.spec, now)
    hold_seconds = HOLD_SECONDS if state.observed.hold else 0
    if state.pushed and state.pushed.hold_seconds != hold_seconds:
        state = _issue(state, replace(state.pushed, hold_seconds=hold_seconds))
    if state.pushed and any(one.received < state.generation for one in state.gateways.values()):
        return state, [Push(state.pushed)]
    return _end_round(state)


def _end_round(state: RolloutState) -> _Result:
    """Once a rollout has settled, the workers that only earlier ones used are no longer needed."""
    if state.pushed and state.settled_generation != state.generation and state.is_settled:
        needed = _needed_addresses(state.pushed)
        state = replace(state, needed=needed, settled_generation=state.generation)
    return state, []


def _issue(state: RolloutState, rollout: Rollout) -> RolloutState:
    """Make a rollout the pushed one, with a generation above any that a gateway has seen."""
    generation = 1 + max([state.generation, *(one.received for one in state.gateways.values())])
    pushed = replace(rollout, generation=generation)
    return replace(state, pushed=pushed, needed=state.needed | _needed_addresses(rollout))


def _is_already_served(state: RolloutState, rollout: Rollout) -> bool:
    """Whether pushing this rollout would tell the gateways nothing new."""
    served = state.served
    return (
        served is not None
        and (served.spec, served.workers) == (rollout.spec, rollout.workers)
        and (served.plan.id, served.plan.rates) == (rollout.plan.id, rollout.plan.rates)
        and _surveyed_workers(served.survey, served.workers)
        == _surveyed_workers(rollout.survey, rollout.workers)
        and _all_serve_pushed(state)
        and not any(map(_has_losses, state.gateways.values()))
    )


def _all_serve_pushed(state: RolloutState) -> bool:
    gateways = state.gateways.values()
    return state.is_confirmed and bool(gateways) and all(_serves(state, one) for one in gateways)


def _serves(state: RolloutState, gateway: GatewayState) -> bool:
    """Whether a gateway serves the pushed rollout's own plan, and has drained earlier ones."""
    pushed = state.pushed
    if not (pushed and gateway.ready and gateway.serving == pushed.generation):
        return False
    if pushed.roles and not _has_losses(gateway):
        # Role plans are part of the rollout, so switching among them does not unsettle it.
        has_drained = gateway.plan_id is not None and not gateway.draining
        return has_drained or state.settled_generation == pushed.generation
    return gateway.plan_id == pushed.plan.id and not gateway.draining


def _has_losses(gateway: GatewayState) -> bool:
    return any(worker.lost for worker in gateway.workers.values())


def _update(state: RolloutState, index: int = -1, **changes: Any) -> RolloutState:
    """Change fields of one attempt, by default the last."""
    attempts = list(state.attempts)
    attempts[index] = replace(attempts[index], **changes)
    return replace(state, attempts=tuple(attempts))


def _surveyed_workers(survey: Survey, workers: Mapping[str, str]) -> dict[str, str]:
    return {node.name: workers[node.name] for node in survey.cluster.nodes}


def _needed_addresses(rollout: Rollout) -> frozenset[str]:
    """The workers that a rollout may use: its plan's, or with sources any, for role swaps."""
    nodes = rollout.survey.cluster.nodes if rollout.spec.sources else rollout.plan.nodes
    return frozenset(rollout.workers[node.name] for node in nodes)
