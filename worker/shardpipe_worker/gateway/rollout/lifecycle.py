"""The state machine of the plan that a gateway serves, with its rules of failover. No I/O.

A gateway serves the latest rollout's plan, or the best plan that the surviving nodes allow.
Whenever that choice may have changed, the work in progress is cancelled and a plan is selected
again. docs/architecture.md draws the phases.
"""

from enum import Enum, auto

from msgspec import Struct
from msgspec.structs import replace

from shardpipe.api.control import Failure, Rollout
from shardpipe.api.plan import Plan
from shardpipe_worker.losses import Losses

_RETRY_SECONDS = 1.0  # The time spent in WAITING_TO_RETRY.
_RECHECK_SECONDS = 0.25  # How often WAITING_FOR_NODES looks for nodes that answer again.
_FAILED_LINK_SECONDS = 5.0
"""How long to wait for nodes before trying a failed link again. Only its ends can test it."""


class PlanPhase(Enum):
    IDLE = auto()  # There is no rollout to serve.
    SELECTING = auto()
    LOADING = auto()
    WARMING_UP = auto()
    SERVING = auto()
    WAITING_FOR_NODES = auto()  # No plan fits the surviving nodes.
    WAITING_TO_RETRY = auto()


class RolloutReceived(Struct, frozen=True):
    rollout: Rollout


class LossesReported(Struct, frozen=True):
    losses: Losses


class MotionChanged(Struct, frozen=True):
    moving: tuple[str, ...]
    """The sources that see motion, sorted."""


class DeploymentBroken(Struct, frozen=True):
    """A worker has lost the shards or links of the active deployment, or of the one in warm-up."""

    is_active: bool


class PlanSelected(Struct, frozen=True):
    plan: Plan


class NoPlanFits(Struct, frozen=True):
    reason: str
    is_restart_expected: bool
    """Whether a worker has reported a crash, after which it restarts by itself."""


class Loaded(Struct, frozen=True):
    is_accepted: bool
    """False if a worker needs its memory for another gateway's later generation."""


class WarmedUp(Struct, frozen=True):
    pass


class PlanFailed(Struct, frozen=True):
    """Selecting, loading or warming up failed, and no one node is to blame."""

    error: Exception


class TimerExpired(Struct, frozen=True):
    alive: frozenset[str]
    """The nodes whose workers answer heartbeats."""
    is_restart_expected: bool


PlanEvent = (
    RolloutReceived
    | LossesReported
    | MotionChanged
    | DeploymentBroken
    | PlanSelected
    | NoPlanFits
    | Loaded
    | WarmedUp
    | PlanFailed
    | TimerExpired
)


class Watch(Struct, frozen=True):
    """Connect to a rollout's workers, and report their losses in place of an earlier one's."""

    rollout: Rollout | None


class RecordLoss(Struct, frozen=True):
    node: str
    reason: str


class RefuseWaiting(Struct, frozen=True):
    reason: str


class SelectPlan(Struct, frozen=True):
    rollout: Rollout
    excluded: dict[str, str]  # The nodes to avoid, each with the reason.
    moving: tuple[str, ...]


class LoadPlan(Struct, frozen=True):
    rollout: Rollout
    plan: Plan
    losses: Losses


class WarmUp(Struct, frozen=True):
    rollout: Rollout


class Serve(Struct, frozen=True):
    """Send requests to the deployment that was just loaded, or go on with the active one."""

    rollout: Rollout
    plan: Plan


class StartTimer(Struct, frozen=True):
    seconds: float


class CancelWork(Struct, frozen=True):
    pass


Work = SelectPlan | LoadPlan | WarmUp | Serve | StartTimer | CancelWork
"""One of these is in progress at a time: each cancels the one before."""
PlanCommand = Watch | RecordLoss | RefuseWaiting | Work


class PlanState(Struct, frozen=True):
    phase: PlanPhase = PlanPhase.IDLE
    received: Rollout | None = None  # The latest rollout.
    failure: Failure | None = None  # Why `received` can't be served.
    serving: Rollout | None = None  # The rollout in use or last in use.
    plan: Plan | None = None
    """The plan in use or last in use, which belongs to `serving`."""
    is_active: bool = False
    """Whether that plan's deployment is intact. While it is not, requests wait."""
    refusal: str | None = None
    """Why requests are refused. It stands until a plan is served, of whichever rollout."""
    refused_generation: int = 0  # `refusal` is reported as a failure only of this rollout.
    losses: Losses = Losses()
    moving: tuple[str, ...] = ()  # The sources that see motion.
    candidate: Plan | None = None  # The plan that is LOADING or WARMING_UP.
    shortage: str = ""  # Why no plan fits, while WAITING_FOR_NODES.
    waiting_since: float = 0  # When that phase began.

    @property
    def target(self) -> Rollout | None:
        """The rollout to serve: the latest, unless that has failed."""
        return self.serving if self.failure else self.received

    @property
    def is_loading(self) -> bool:
        return self.phase in (PlanPhase.LOADING, PlanPhase.WARMING_UP)

    @property
    def unready_reason(self) -> str | None:
        if self.refusal:
            return self.refusal
        if self.serving:
            return None
        return self.failure.message if self.failure else "The pipeline is starting."


_Result = tuple[PlanState, list[PlanCommand]]


def step(state: PlanState, event: PlanEvent, now: float) -> _Result:
    match event:
        case RolloutReceived(rollout):
            if state.received and rollout.generation <= state.received.generation:
                return state, []
            return _retarget(replace(state, received=rollout, failure=None))
        case LossesReported(losses):
            return _set_losses(state, state.losses.merged(losses))
        case MotionChanged(moving):
            return (state, []) if moving == state.moving else _select(replace(state, moving=moving))
        case DeploymentBroken(is_active=True):
            state = replace(state, is_active=False)
            # A plan that is loading may evict the active one. That is no reason to start again.
            return (state, []) if state.is_loading else _select(state)
        case DeploymentBroken():  # The one in warm-up.
            return _select(state)
        case _:  # The other events report the outcome of `Work`.
            assert state.target, "Work is only ever in progress for a rollout."
            return _on_work_done(state, state.target, event, now)


def _on_work_done(state: PlanState, target: Rollout, event: PlanEvent, now: float) -> _Result:
    is_target_served = state.serving is not None and state.serving.generation == target.generation
    match event:
        case PlanSelected(plan) if state.is_active and is_target_served and _is_served(state, plan):
            return _serve(state, target, plan)
        case PlanSelected(plan):
            state = replace(state, phase=PlanPhase.LOADING, candidate=plan)
            return state, [LoadPlan(target, plan, state.losses)]
        case Loaded(is_accepted=False):
            return _retry_later(state)
        case Loaded() if not (is_target_served or _is_served(state, state.candidate)):
            return replace(state, phase=PlanPhase.WARMING_UP), [WarmUp(target)]
        case Loaded() | WarmedUp():
            # The last plan needs no warm-up, nor does a fallback: the waiting requests test it.
            assert state.candidate
            return _serve(state, target, state.candidate)
        case PlanFailed(error) if is_target_served:
            state = replace(state, refusal=str(error), refused_generation=target.generation)
            return _retry_later(state, RefuseWaiting(str(error)))
        case PlanFailed(error):
            return _retarget(replace(state, failure=Failure.of(error)))
        case NoPlanFits(reason, is_restart_expected):
            phase = PlanPhase.WAITING_FOR_NODES
            state = replace(state, phase=phase, shortage=reason, waiting_since=now)
            return _wait_for_nodes(state, target, is_restart_expected, now)
        case TimerExpired(alive, is_restart_expected) if state.phase is PlanPhase.WAITING_FOR_NODES:
            losses = _remaining_losses(state, alive, now)
            if losses.excluded().keys() != state.losses.excluded().keys():
                return _select(replace(state, losses=losses))
            return _wait_for_nodes(state, target, is_restart_expected, now)
        case _:  # TimerExpired in WAITING_TO_RETRY.
            return _select(state)


def _is_served(state: PlanState, plan: Plan | None) -> bool:
    """Whether this is the plan that was last served."""
    return bool(plan and state.plan and plan.id == state.plan.id)


def _select(state: PlanState, *commands: PlanCommand) -> _Result:
    if state.target is None:
        return replace(state, phase=PlanPhase.IDLE), [*commands, CancelWork()]
    select = SelectPlan(state.target, state.losses.excluded(), state.moving)
    return replace(state, phase=PlanPhase.SELECTING), [*commands, select]


def _retarget(state: PlanState) -> _Result:
    """Start on another rollout. Losses count for one rollout only."""
    return _select(replace(state, losses=Losses()), Watch(state.target))


def _set_losses(state: PlanState, losses: Losses) -> _Result:
    """Record the losses, and select a plan again if they change which nodes are excluded."""
    before, after = state.losses.excluded(), losses.excluded()
    state = replace(state, losses=losses)
    if after.keys() == before.keys():
        return state, []
    return _select(state, *(RecordLoss(node, after[node]) for node in after if node not in before))


def _serve(state: PlanState, target: Rollout, plan: Plan) -> _Result:
    phase = PlanPhase.SERVING
    state = replace(state, phase=phase, serving=target, plan=plan, is_active=True, refusal=None)
    return state, [Serve(target, plan)]


def _retry_later(state: PlanState, *commands: PlanCommand) -> _Result:
    return replace(state, phase=PlanPhase.WAITING_TO_RETRY), [*commands, StartTimer(_RETRY_SECONDS)]


def _wait_for_nodes(state: PlanState, target: Rollout, is_restarting: bool, now: float) -> _Result:
    """Hold requests while a worker is expected back, and refuse them otherwise."""
    timer = StartTimer(_RECHECK_SECONDS)
    if state.is_active or is_restarting or now - state.waiting_since < target.hold_seconds:
        return state, [timer]
    state = replace(state, refusal=state.shortage, refused_generation=target.generation)
    return state, [RefuseWaiting(state.shortage), timer]


def _remaining_losses(state: PlanState, alive: frozenset[str], now: float) -> Losses:
    """The losses that still count: nodes that do not answer, and for a while the failed links."""
    nodes = {node: reason for node, reason in state.losses.nodes.items() if node not in alive}
    is_recent = now - state.waiting_since <= _FAILED_LINK_SECONDS
    return Losses(nodes, state.losses.failed_links if is_recent else frozenset())
