"""The state machine that decides what a pipeline's reconciler does next. It does no I/O.

Reconciling runs in passes. A pass runs the actions that are due, in the order of `Action`, and then
sleeps. Each action ends in one event. To add a rule, record what it needs to know in `_transition`,
and test that in `_is_due`. A new action also needs a method in pipeline.py.
"""

import math
from enum import Enum

from msgspec import Struct
from msgspec.structs import replace

from shardpipe.api.status import PipelineStatus
from shardpipe_operator.controllers.desired_spec import DesiredSpec
from shardpipe_operator.status.conditions import Cause

_MIN_SLEEP_SECONDS, _BUSY_SLEEP_SECONDS, _READY_SLEEP_SECONDS = 0.1, 0.5, 1.0
_RESYNC_SECONDS, _FAST_RESYNC_SECONDS = 30.0, 3.0  # Between runs of RESOLVE_SPEC.
_RETRY_SECONDS = 2.0  # After a crash, or a call that the API server did not answer.
_GATEWAYS_FIRST_SECONDS = 5.0  # The longest that workers wait for gateways to be scheduled.


class ReconcilerPhase(Enum):
    INITIALIZING = "The key, the stored rollout and the spec have not been read yet."
    BLOCKED = "The spec is unusable, and no earlier spec was served."
    WAITING_FOR_GATEWAYS = "Workers are sized by the free memory, so gateways are scheduled first."
    CONVERGING = "Pods or plans are changing, or the status reports a problem."
    STEADY = "The status is Ready."
    DELETED = "The pipeline is gone, and Kubernetes collects its objects."


class Action(Enum):
    READ_PIPELINE = "Take the pipeline from the cache."
    RESOLVE_SPEC = "Begin a resync: read the key and the spec's references, which are not watched."
    APPLY_OBJECTS = "End a resync: apply the NetworkPolicies, the Service and the Deployment."
    STEP_ROLLOUT = "Step the rollout controller, which calls only the gateways."
    STORE_ROLLOUT = "Write the served rollout to its ConfigMap."
    RECONCILE_GATEWAYS = "Take unresponsive gateways out of the Service, and put others back."
    RECONCILE_WORKERS = "Create and delete worker pods."
    WRITE_STATUS = "Write the status, if it has changed."
    RECORD_EVENTS = "Create the Kubernetes events for that change."
    SPREAD_GATEWAYS = "Move a gateway that shares its node with another."


class Sleep(Struct, frozen=True):
    seconds: float
    until_woken: bool = False  # Whether a change in the cluster ends the sleep early.


class ActionResult(Enum):
    DONE = "The action has nothing to report."
    PIPELINE_DELETED = "The pipeline is no longer in the cache, or is terminating."
    API_UNAVAILABLE = "An API call failed, and a retry may succeed."
    CRASHED = "The action raised an unexpected exception."


class PipelineRead(Struct, frozen=True):
    generation: int


class SpecResolved(Struct, frozen=True):
    desired: DesiredSpec


class RolloutStepped(Struct, frozen=True):
    has_workers: bool
    gateways_deployed: bool
    gateways_scheduled: bool
    gateway_in_doubt: bool  # One has missed a single call. The status waits for the next one.


class StatusWritten(Struct, frozen=True):
    status: PipelineStatus


class WriteRefused(Struct, frozen=True):
    message: str


ReconcilerEvent = (
    ActionResult | PipelineRead | SpecResolved | RolloutStepped | StatusWritten | WriteRefused
)


class ReconcilerState(Struct, frozen=True):
    started_at: float
    status: PipelineStatus | None = None
    phase: ReconcilerPhase = ReconcilerPhase.INITIALIZING
    action: Action = Action.READ_PIPELINE  # The action whose event comes next.
    generation: int = 0  # The resource's metadata.generation, as last read.
    desired: DesiredSpec | None = None
    refusal: Cause | None = None  # The API server's last refusal. A complete resync clears it.
    gateway_in_doubt: bool = False
    resynced_at: float = -math.inf
    resync_seconds: float = _FAST_RESYNC_SECONDS
    api_retry_at: float = -math.inf

    @property
    def has_spec(self) -> bool:
        return self.phase not in (ReconcilerPhase.INITIALIZING, ReconcilerPhase.BLOCKED)

    @property
    def is_ready(self) -> bool:
        return self.status is not None and self.status.phase == "Ready"

    @property
    def problem(self) -> Cause | None:
        """The problem to report in the status, if any."""
        bad_spec = self.desired.problem if self.desired else None
        return (bad_spec or self.refusal) if self.has_spec else (self.refusal or bad_spec)


def step(
    state: ReconcilerState, event: ReconcilerEvent, now: float
) -> tuple[ReconcilerState, tuple[Action | Sleep, ...]]:
    """Take the event of `state.action`. Return the new state, and the commands to run in order."""
    state = _transition(state, event, now)
    if state.phase is ReconcilerPhase.DELETED:
        return state, ()
    crashed, actions = event is ActionResult.CRASHED, list(Action)
    for action in () if crashed else actions[actions.index(state.action) + 1 :]:
        if _is_due(action, state, event, now):
            if action is Action.RESOLVE_SPEC:  # Repeat it soon, unless APPLY_OBJECTS succeeds.
                state = replace(state, resynced_at=now, resync_seconds=_FAST_RESYNC_SECONDS)
            return replace(state, action=action), (action,)
    return replace(state, action=Action.READ_PIPELINE), (
        Sleep(_MIN_SLEEP_SECONDS + (_RETRY_SECONDS if crashed else 0)),
        Sleep(_READY_SLEEP_SECONDS if state.is_ready else _BUSY_SLEEP_SECONDS, until_woken=True),
        Action.READ_PIPELINE,
    )


def _transition(state: ReconcilerState, event: ReconcilerEvent, now: float) -> ReconcilerState:
    match event:
        case PipelineRead(generation):
            return replace(state, generation=generation)
        case ActionResult.PIPELINE_DELETED:
            return replace(state, phase=ReconcilerPhase.DELETED)
        case SpecResolved(desired):
            phase = state.phase if state.has_spec else ReconcilerPhase.WAITING_FOR_GATEWAYS
            phase = phase if desired.spec else ReconcilerPhase.BLOCKED
            # A spec with a problem has no objects to apply, so its resync is complete here.
            refusal = None if desired.problem else state.refusal
            return replace(state, phase=phase, desired=desired, refusal=refusal)
        case ActionResult.DONE if state.action is Action.APPLY_OBJECTS:
            # While a model is rejected, a user may be correcting its token.
            slow = state.status is not None and state.status.reason != "BadModel"
            seconds = _RESYNC_SECONDS if slow else _FAST_RESYNC_SECONDS
            return replace(state, refusal=None, resync_seconds=seconds)
        case RolloutStepped(has_workers, deployed, scheduled, in_doubt):
            state = replace(state, gateway_in_doubt=in_doubt)
            timed_out = now - state.started_at >= _GATEWAYS_FIRST_SECONDS
            if has_workers or (deployed and (scheduled or timed_out)):
                return _with_phase_from_status(state)
            return replace(state, phase=ReconcilerPhase.WAITING_FOR_GATEWAYS)
        case StatusWritten(status):
            state = replace(state, status=status)
            return _with_phase_from_status(state) if _manages_workers(state) else state
        case WriteRefused(message):
            return replace(state, refusal=Cause("Refused", message))
        case ActionResult.API_UNAVAILABLE:
            return replace(state, api_retry_at=now + _RETRY_SECONDS)
    return state


def _is_due(action: Action, state: ReconcilerState, event: ReconcilerEvent, now: float) -> bool:
    # Rollouts and failover go on while the API server is down.
    if now < state.api_retry_at and action is not Action.STEP_ROLLOUT:
        return False
    edited = state.desired is not None and state.desired.generation != state.generation
    match action:
        case Action.RESOLVE_SPEC:
            return edited or now >= state.resynced_at + state.resync_seconds
        case Action.APPLY_OBJECTS:
            # Gateways never revert to an earlier spec, which may have had no client token.
            return isinstance(event, SpecResolved) and not event.desired.problem
        case Action.RECONCILE_WORKERS:
            return _manages_workers(state)
        case Action.WRITE_STATUS if state.has_spec:
            return not (edited or state.gateway_in_doubt)
        case Action.WRITE_STATUS:
            return state.problem is not None
        case Action.RECORD_EVENTS:
            return isinstance(event, StatusWritten)
        case Action.SPREAD_GATEWAYS:
            return state.phase is ReconcilerPhase.STEADY
    return state.has_spec


def _manages_workers(state: ReconcilerState) -> bool:
    return state.phase in (ReconcilerPhase.CONVERGING, ReconcilerPhase.STEADY)


def _with_phase_from_status(state: ReconcilerState) -> ReconcilerState:
    phase = ReconcilerPhase.STEADY if state.is_ready else ReconcilerPhase.CONVERGING
    return replace(state, phase=phase)
