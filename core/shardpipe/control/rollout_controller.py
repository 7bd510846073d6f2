"""Brings a pipeline's gateways to serve its spec: survey, plan, roll out, and again on change.

The operator and `shardpipe run` differ only in how they start workers and gateways. Both then
call `RolloutController.step` a few times a second with what is running.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from msgspec.structs import replace

from shardpipe.api.control import (
    ROLLOUT_VERSION,
    Failure,
    GatewayState,
    Progress,
    Rollout,
    Survey,
    SurveyRequest,
)
from shardpipe.api.source import SourceStatus
from shardpipe.api.spec import PipelineSpec
from shardpipe.api.value import fingerprint
from shardpipe.control.branch_rate_drift import BranchRateDrift
from shardpipe.control.gateway_client import GatewayClient
from shardpipe.control.node_backoff import NodeBackoff
from shardpipe.control.speed_drift import SpeedDrift
from shardpipe.errors import ShardpipeError, UnavailableError
from shardpipe.planner import make_plan
from shardpipe.planner.scenarios.motion import precompute_role_plans
from shardpipe.video.frame_format import frame_format_for

HOLD_SECONDS = 300.0
_CALL_SECONDS = 2.0
_RETRY_SECONDS = {"unavailable": 10.0, "internal": 30.0, "input": 120.0, "doesNotFit": 120.0}


@dataclass(frozen=True)
class RolloutReport:
    rollout: Rollout | None
    """The last that a gateway confirmed by a real inference. What is worth storing."""
    gateways: dict[str, GatewayState | None]
    """By address. None for one that did not answer."""
    settled: bool
    """Every gateway that answers serves the best rollout there is, and no earlier one."""
    current: bool
    """That rollout is for the spec that was asked for."""
    progress: Progress | None
    failure: Failure | None
    """Why the spec is not served from the given workers. An earlier spec may still be served."""
    left_out: dict[str, str]
    """Why each of these nodes is not used, although it has a worker."""
    needed: frozenset[str]
    """The addresses of workers that may have requests under way."""
    holding: bool
    """Every gateway holds requests, rather than refuse them, while no plan fits."""

    @property
    def ready(self) -> bool:
        return any(state and state.ready for state in self.gateways.values())

    @property
    def sources(self) -> tuple[SourceStatus, ...]:
        """As the gateway sees them that reaches most of their workers."""
        views = (state.sources for state in self.gateways.values() if state and state.sources)
        return min(views, key=lambda view: sum(s.state != "Capturing" for s in view), default=())


@dataclass
class _Attempt:
    """One try at serving a spec from some workers."""

    request: SurveyRequest
    progress: Progress | None = None
    failure: Failure | None = None
    ended_at: float | None = None
    """When it failed, or was confirmed."""
    rollout: Rollout | None = None


@dataclass
class RolloutController:
    key: str
    served: Rollout | None = None
    """Start with the stored rollout to adopt what runs."""
    clock: Callable[[], float] = time.monotonic
    connect: Callable[[str, str, float], GatewayClient] = GatewayClient

    _pushed: Rollout | None = field(init=False)
    _attempts: dict[str, _Attempt] = field(init=False, default_factory=dict)
    """The latest for each spec, by its fingerprint."""
    _probation: NodeBackoff = field(init=False, default_factory=NodeBackoff)
    _rebalancer: SpeedDrift = field(init=False, default_factory=SpeedDrift)
    _mix: BranchRateDrift = field(init=False, default_factory=BranchRateDrift)
    _struck: set[tuple[int, str]] = field(init=False, default_factory=set)
    _needed: set[str] = field(init=False, default_factory=set)
    _settled_generation: int = field(init=False, default=0)
    _states: dict[str, GatewayState] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        self._pushed = self.served
        if served := self.served:
            measured = {
                node.name: served.workers[node.name] for node in served.survey.cluster.nodes
            }
            self._attempts[fingerprint(served.spec)] = _Attempt(
                SurveyRequest(served.spec, measured), ended_at=self.clock(), rollout=served
            )
            self._needed = _addresses(served)

    def step(
        self,
        spec: PipelineSpec,
        workers: Mapping[str, str],
        gateways: Sequence[str],
        *,
        hold: bool = False,
    ) -> RolloutReport:
        """Take the next step towards serving `spec` from `workers`, which are addresses by node.

        Blocks while it plans. Set `hold` before stopping a worker that can't be spared.
        """
        self._states = self._ask(gateways)
        self._watch_nodes(workers)
        self._watch_speeds()
        self._watch_mix()
        held = self._probation.held()
        usable = {node: address for node, address in workers.items() if node not in held}

        self._follow_pushed()
        attempt = leading = self._advance(SurveyRequest(spec, usable), workers)
        if attempt.failure and self.served and self.served.spec != spec:
            # The spec that still serves has to follow the nodes, too.
            leading = self._advance(SurveyRequest(self.served.spec, usable), workers)
        self._attempts = {fingerprint(a.request.spec): a for a in (attempt, leading)}
        self._set_hold(HOLD_SECONDS if hold else 0)
        self._push()

        settled = leading.ended_at is not None and self._all_serve_pushed()
        if settled and self._pushed:
            self._needed = _addresses(self._pushed)
            self._settled_generation = self._pushed.generation
        return RolloutReport(
            rollout=self.served,
            gateways={address: self._states.get(address) for address in gateways},
            settled=settled,
            current=self.served is not None and self.served.spec == spec,
            progress=None if attempt.ended_at else attempt.progress,
            failure=attempt.failure,
            left_out={node: why for node, why in self._probation.held().items() if node in workers},
            needed=frozenset(self._needed),
            holding=hold and self._all_received_pushed(),
        )

    def _client(self, address: str) -> GatewayClient:
        return self.connect(address, self.key, _CALL_SECONDS)

    def _ask(self, gateways: Sequence[str]) -> dict[str, GatewayState]:
        states = {}
        for address in sorted(gateways):
            try:
                states[address] = self._client(address).state()
            except UnavailableError:
                continue
        return states

    def _watch_nodes(self, workers: Mapping[str, str]) -> None:
        now = self.clock()
        generation = self._pushed.generation if self._pushed else 0
        # A gateway that missed a rollout was cut off itself, and would blame everybody.
        states = [state for state in self._states.values() if state.received == generation]
        for node, address in workers.items():
            # What gateways know of an earlier worker on the node says nothing about this one.
            known = self._pushed is not None and self._pushed.workers.get(node) == address
            views = [state.workers[node] for state in states if known and node in state.workers]
            for view in views:
                if view.lost and (generation, node) not in self._struck:
                    self._struck.add((generation, node))
                    self._probation.strike(node, view.lost, now)
            self._probation.observe(node, all(view.alive for view in views), now)

    def _watch_speeds(self) -> None:
        if self.served:
            live = {
                node: view.speed
                for state in self._states.values()
                for node, view in state.workers.items()
                if view.speed
            }
            self._rebalancer.observe(self.served.survey.cluster, live, self.clock())

    def _watch_mix(self) -> None:
        if served := self.served:
            totals = {address: state.branch_counts for address, state in self._states.items()}
            rates = served.plan.rates
            planned = {step: rates[step] for step in served.plan.flow.decisions if step in rates}
            self._mix.observe(served.spec, planned, totals, self.clock())

    def _follow_pushed(self) -> None:
        """Note that the rollout under way is served, or go back to the last one that was."""
        pushed = self._pushed
        if pushed is None or pushed is self.served:
            return
        states = [state for state in self._states.values() if state.received == pushed.generation]
        attempt = self._attempts.get(fingerprint(pushed.spec))
        ours = attempt if attempt and attempt.rollout and not attempt.ended_at else None
        if any(state.serving == pushed.generation and state.ready for state in states):
            self.served = pushed
            if ours:
                ours.ended_at, ours.failure = self.clock(), None
        elif ours and (failure := next((s.failure for s in states if s.failure), None)):
            self._fail(ours, failure)
            if self.served:
                self._issue(self.served)
        elif ours:
            ours.progress = next((s.progress for s in states if s.progress), ours.progress)

    def _advance(self, request: SurveyRequest, workers: Mapping[str, str]) -> _Attempt:
        attempt = self._attempts.get(fingerprint(request.spec))
        if attempt is None or attempt.request != request:
            attempt = _Attempt(request)
        elif attempt.ended_at and self._is_due_again(attempt, attempt.ended_at):
            # Keep the failure in view while trying again, so that status does not flicker.
            attempt = _Attempt(request, failure=attempt.failure)
        if attempt.ended_at is None and attempt.rollout is None:
            try:
                if survey := self._survey(attempt):
                    self._plan(attempt, survey, workers)
            except ShardpipeError as error:
                self._fail(attempt, Failure.of(error))
        return attempt

    def _is_due_again(self, attempt: _Attempt, ended_at: float) -> bool:
        if attempt.failure:
            return self.clock() - ended_at > _RETRY_SECONDS[attempt.failure.kind]
        generation = self._pushed.generation if self._pushed else 0
        is_outdated = self._rebalancer.is_due or self._mix.is_due
        return is_outdated or any(
            state.received > generation
            or (state.received == generation and _has_lost(state, attempt.request))
            for state in self._states.values()
        )

    def _survey(self, attempt: _Attempt) -> Survey | None:
        if not attempt.request.workers:
            raise UnavailableError("No node has a running worker.")
        attempt.progress = Progress("Waiting for a gateway")
        for address in self._states:
            try:
                state = self._client(address).survey(attempt.request)
            except UnavailableError:
                continue
            if state.failure:
                raise state.failure.error()
            attempt.progress = state.progress or Progress("Loading shards")
            return state.survey
        return None

    def _plan(self, attempt: _Attempt, survey: Survey, workers: Mapping[str, str]) -> None:
        spec = attempt.request.spec
        for node, reason in survey.skipped.items():
            self._probation.strike(node, reason, self.clock())
        measured = {node.name: workers[node.name] for node in survey.cluster.nodes}
        attempt.request = SurveyRequest(spec, measured)
        served = self.served
        summary = self._mix.apply(spec, survey.summary, served)
        survey = Survey(summary, self._rebalancer.apply(survey.cluster))
        # A spec that has been accepted is served as well as the remaining nodes allow.
        accepted = served is not None and served.spec == spec
        previous = served.plan if served else None
        plan = make_plan(spec, survey.summary, survey.cluster, previous, relax=accepted)
        if spec.sources:
            frame_format_for(plan)
        roles = precompute_role_plans(spec, survey.summary, survey.cluster, plan)
        rollout = Rollout(ROLLOUT_VERSION, 0, spec, dict(workers), survey, plan, roles=roles)
        attempt.rollout = rollout
        if not (served and self._is_in_service(attempt.rollout, served)):
            self._issue(attempt.rollout)
        else:
            attempt.ended_at, attempt.failure = self.clock(), None

    def _is_in_service(self, rollout: Rollout, served: Rollout) -> bool:
        """Whether rolling this out would tell the gateways nothing new."""
        return (
            served is self._pushed
            and (served.spec, served.workers) == (rollout.spec, rollout.workers)
            and (served.plan.id, served.plan.rates) == (rollout.plan.id, rollout.plan.rates)
            and _node_names(served) == _node_names(rollout)
            and self._all_serve_pushed()
            and not any(view.lost for s in self._states.values() for view in s.workers.values())
        )

    def _fail(self, attempt: _Attempt, failure: Failure) -> None:
        attempt.failure, attempt.ended_at = failure, self.clock()

    def _issue(self, rollout: Rollout) -> None:
        known = [state.received for state in self._states.values()]
        generation = max([self._pushed.generation if self._pushed else 0, *known]) + 1
        self._pushed = replace(rollout, generation=generation)
        self._needed |= _addresses(rollout)
        self._struck = {struck for struck in self._struck if struck[0] >= generation - 1}

    def _set_hold(self, hold_seconds: float) -> None:
        if self._pushed and self._pushed.hold_seconds != hold_seconds:
            self._issue(replace(self._pushed, hold_seconds=hold_seconds))

    def _push(self) -> None:
        for address, state in list(self._states.items()):
            if self._pushed and state.received < self._pushed.generation:
                try:
                    self._states[address] = self._client(address).roll_out(self._pushed)
                except UnavailableError:
                    del self._states[address]

    def _all_received_pushed(self) -> bool:
        generation = self._pushed.generation if self._pushed else 0
        return all(state.received == generation for state in self._states.values())

    def _all_serve_pushed(self) -> bool:
        pushed = self._pushed
        return bool(pushed and self._states) and all(
            pushed is self.served
            and pushed is not None
            and state.serving == pushed.generation
            and state.ready
            and self._is_at_rest(state, pushed)
            for state in self._states.values()
        )

    def _is_at_rest(self, state: GatewayState, pushed: Rollout) -> bool:
        """A gateway that changes plan for motion, and for no loss, does as its rollout says."""
        is_whole = not any(view.lost for view in state.workers.values())
        if pushed.roles and is_whole:
            has_drained = state.plan_id is not None and not state.draining
            return has_drained or self._settled_generation == pushed.generation
        return state.plan_id == pushed.plan.id and not state.draining


def _has_lost(state: GatewayState, request: SurveyRequest) -> bool:
    return any(view.lost and node in request.workers for node, view in state.workers.items())


def _addresses(rollout: Rollout) -> set[str]:
    """A change of roles may put any node to work."""
    nodes = rollout.survey.cluster.nodes if rollout.spec.sources else rollout.plan.nodes
    return {rollout.workers[node.name] for node in nodes}


def _node_names(rollout: Rollout) -> set[str]:
    return {node.name for node in rollout.survey.cluster.nodes}
