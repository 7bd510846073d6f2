"""The rollout controller, which makes a pipeline's gateways serve its spec.

The operator and `shardpipe run` differ only in how they start workers and gateways. Both then
call `RolloutController.step` a few times a second with the addresses of what is running.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from shardpipe.api import control
from shardpipe.api.plan import Plan
from shardpipe.api.spec import PipelineSpec
from shardpipe.api.status import SourceStatus
from shardpipe.control import rollout_machine as machine
from shardpipe.control.drift import BranchRateDrift, SpeedDrift
from shardpipe.control.gateway_client import GatewayClient
from shardpipe.control.node_backoff import NodeBackoff
from shardpipe.errors import ShardpipeError, UnavailableError
from shardpipe.planner.planner import make_plan
from shardpipe.planner.scenarios.cameras import precompute_role_plans
from shardpipe.video.source import check_takes_frames

_CALL_TIMEOUT_SECONDS = 2.0


@dataclass(frozen=True)
class RolloutReport:
    rollout: control.Rollout | None
    """The last rollout that a gateway confirmed with a real inference. The operator stores it."""
    gateways: dict[str, control.GatewayState | None]
    """By address. None for a gateway that did not answer."""
    settled: bool
    """Whether no attempt is in progress, and all gateways that answer serve only `rollout`."""
    current: bool
    """Whether `rollout` is for the desired spec."""
    progress: control.Progress | None
    failure: control.Failure | None
    """Why the spec is not served from the given workers. An earlier spec may still be served."""
    left_out: dict[str, str]
    """The nodes that have a worker but are in backoff, each with the reason."""
    needed: frozenset[str]
    """The addresses of workers that may have requests in flight."""
    holding: bool
    """Whether every gateway would hold requests, rather than refuse them, if no plan fitted."""

    @property
    def ready(self) -> bool:
        return any(state and state.ready for state in self.gateways.values())

    @property
    def sources(self) -> tuple[SourceStatus, ...]:
        """The sources' status, from the gateway that sees most of them capturing."""
        views = (state.sources for state in self.gateways.values() if state and state.sources)
        return min(views, key=lambda view: sum(s.state != "Capturing" for s in view), default=())


class RolloutController:
    """Polls the gateways, feeds the state machine, and executes its commands."""

    def __init__(
        self,
        key: str,
        served: control.Rollout | None = None,
        clock: Callable[[], float] = time.monotonic,
        connect: Callable[[str, str, float], GatewayClient] = GatewayClient,
        planner: Callable[..., Plan] = make_plan,
    ) -> None:
        """Give the stored rollout as `served`, to adopt a pipeline that is already running."""
        self.key, self.clock = key, clock
        self._connect, self._planner = connect, planner
        self._state = machine.RolloutState.adopting(served) if served else machine.RolloutState()
        self._backoff = NodeBackoff()
        self._speed_drift, self._rate_drift = SpeedDrift(), BranchRateDrift()

    @property
    def served(self) -> control.Rollout | None:
        return self._state.served

    def step(
        self,
        spec: PipelineSpec,
        workers: Mapping[str, str],
        gateways: Sequence[str],
        *,
        hold: bool = False,
    ) -> RolloutReport:
        """Run one round towards serving `spec` from `workers`, which are addresses by node.

        Blocks while it plans. Set `hold` before stopping a worker that the plan can't spare.
        """
        events: list[machine.RolloutEvent] = [self._observe(spec, workers, gateways, hold)]
        while events:
            self._state, commands = machine.step(self._state, events.pop(), self.clock())
            events += map(self._execute, commands)
        state, attempt = self._state, self._state.attempts[0]
        return RolloutReport(
            rollout=state.served,
            gateways={address: state.gateways.get(address) for address in gateways},
            settled=state.is_settled,
            current=state.served is not None and state.served.spec == spec,
            progress=None if attempt.has_ended else attempt.progress,
            failure=attempt.failure,
            left_out={n: why for n, why in self._backoff.reasons().items() if n in workers},
            needed=state.needed,
            holding=hold and len(state.up_to_date_gateways) == len(state.gateways),
        )

    def _client(self, address: str) -> GatewayClient:
        return self._connect(address, self.key, _CALL_TIMEOUT_SECONDS)

    def _observe(
        self, spec: PipelineSpec, workers: Mapping[str, str], gateways: Sequence[str], hold: bool
    ) -> machine.Observed:
        states = {}
        for address in sorted(gateways):
            with suppress(UnavailableError):
                states[address] = self._client(address).state()
        now = self.clock()
        self._backoff.observe_gateways(self._state.pushed, workers, states.values(), now)
        if served := self.served:
            views = (view for state in states.values() for view in state.workers.items())
            speeds = {node: worker.speed for node, worker in views if worker.speed}
            self._speed_drift.observe(served.survey.cluster, speeds, now)
            plan = served.plan
            rates = {step: plan.rates[step] for step in plan.flow.decisions if step in plan.rates}
            counts = {address: state.branch_counts for address, state in states.items()}
            self._rate_drift.observe(served.spec, rates, counts, now)
        backing_off = self._backoff.reasons()
        usable = {node: address for node, address in workers.items() if node not in backing_off}
        has_drifted = self._speed_drift.is_due or self._rate_drift.is_due
        return machine.Observed(spec, workers, usable, states, hold, has_drifted)

    def _execute(self, command: machine.RolloutCommand) -> machine.RolloutEvent:
        try:
            match command:
                case machine.PollSurvey(request):
                    return self._poll_survey(request)
                case machine.MakePlan(spec, survey, workers):
                    return machine.Planned(self._plan(spec, survey, workers))
                case machine.Push(rollout):
                    return machine.Pushed(self._push(rollout))
        except ShardpipeError as error:
            return machine.AttemptFailed(control.Failure.of(error))

    def _poll_survey(self, request: control.SurveyRequest) -> machine.RolloutEvent:
        """Ask the first gateway that answers."""
        if not request.workers:
            raise UnavailableError("No node has a running worker.")
        for address in self._state.gateways:
            try:
                reply = self._client(address).survey(request)
            except UnavailableError:
                continue
            if reply.failure:
                return machine.AttemptFailed(reply.failure)
            if reply.survey:
                return machine.Surveyed(reply.survey)
            return machine.SurveyProgressed(reply.progress or control.Progress("Loading shards"))
        return machine.SurveyProgressed(control.Progress("Waiting for a gateway"))

    def _plan(
        self, spec: PipelineSpec, survey: control.Survey, workers: Mapping[str, str]
    ) -> control.Rollout:
        for node, reason in survey.skipped.items():
            self._backoff.record_failure(node, reason, self.clock())
        served = self.served
        summary = self._rate_drift.apply(spec, survey.summary, served)
        cluster = self._speed_drift.apply(survey.cluster)
        # A spec that is already served drops its constraints, rather than fail on fewer nodes.
        relax = served is not None and served.spec == spec
        plan = self._planner(spec, summary, cluster, served.plan if served else None, relax=relax)
        if spec.sources:
            check_takes_frames(plan)
        roles = precompute_role_plans(spec, summary, cluster, plan)
        survey = control.Survey(summary, cluster)
        return control.Rollout(  # The state machine replaces the generation 0.
            control.ROLLOUT_VERSION, 0, spec, dict(workers), survey, plan, roles=roles
        )

    def _push(self, rollout: control.Rollout) -> dict[str, control.GatewayState]:
        """Send a rollout to the gateways that lack it. Returns the states of all that answer."""
        states = {}
        for address, state in self._state.gateways.items():
            with suppress(UnavailableError):
                is_behind = state.received < rollout.generation
                states[address] = self._client(address).roll_out(rollout) if is_behind else state
        return states
