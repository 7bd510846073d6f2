"""The gateway without its front ends: its parts wired together, and the state that it reports."""

from collections.abc import Callable

from shardpipe.api.control import Failure, GatewayState, Progress, Rollout, WorkerState
from shardpipe.api.flow import SequenceInfo
from shardpipe.api.plan import Plan
from shardpipe.api.status import SourceStatus
from shardpipe.arrays import Arrays
from shardpipe.diagram.scene import Scene
from shardpipe.errors import UnavailableError
from shardpipe_worker.gateway.admission.load_shedder import LoadShedder
from shardpipe_worker.gateway.admission.request_size_check import RequestSizeCheck
from shardpipe_worker.gateway.connections import ConnectionPool
from shardpipe_worker.gateway.dispatch.dispatcher import Dispatcher
from shardpipe_worker.gateway.drivers.stateless import SingleRequestDriver
from shardpipe_worker.gateway.drivers.windows.driver import WindowDriver
from shardpipe_worker.gateway.drivers.windows.peer_gateways import PeerGateways
from shardpipe_worker.gateway.rollout.deployments import Deployments
from shardpipe_worker.gateway.rollout.lifecycle import MotionChanged, RolloutReceived
from shardpipe_worker.gateway.rollout.plan_controller import PlanController
from shardpipe_worker.gateway.status.snapshot import StatusSnapshot
from shardpipe_worker.transport.peer import Dialer, Peer


class GatewayBackend:
    """Implements the front ends' `Backend`. `connect` opens a connection to a worker."""

    def __init__(self, dialer: Dialer, connect: Callable[..., Peer] = Peer) -> None:
        assert dialer.identity
        # The parts call each other in a cycle, so the earlier ones get late-binding callbacks.
        self._dispatcher: Dispatcher = Dispatcher(
            dialer.identity,
            send=lambda *message: self.pool.send(*message),
            on_abandon=lambda: self._deployments.sync_now(),
        )
        self.pool: ConnectionPool = ConnectionPool(
            dialer, self._dispatcher.on_delivery, lambda p: self._deployments.monitor(p), connect
        )
        self._deployments: Deployments = Deployments(
            self.pool, self._dispatcher, lambda event: self._controller.handle(event)
        )
        self._controller: PlanController = PlanController(self._deployments, self._dispatcher)
        self._single = SingleRequestDriver(self._dispatcher)
        self._windows = WindowDriver(self._dispatcher)
        self.peers = PeerGateways(dialer, self._windows.store)
        self.load_shedder = LoadShedder(self._steady_plan)
        self._size_check: tuple[Plan, RequestSizeCheck] | None = None  # Cached for one plan.
        self._sources: tuple[SourceStatus, ...] = ()

    @property
    def plan(self) -> Plan | None:
        return self._controller.state.plan

    @property
    def serving(self) -> Rollout | None:
        return self._controller.state.serving

    @property
    def target(self) -> Rollout | None:
        return self._controller.state.target

    @property
    def unready_reason(self) -> str | None:
        return self._controller.state.unready_reason

    async def infer(self, inputs: Arrays, request_id: str, sequence: SequenceInfo | None) -> Arrays:
        """Check a request, and give it to the driver for its kind."""
        if reason := self.unready_reason:
            raise UnavailableError(reason)
        self._check_size(inputs)
        if sequence is None:
            return await self._single.infer(inputs, request_id)
        async with self.peers.lock(sequence, self.plan):
            return await self._windows.infer(inputs, sequence, request_id)

    def roll_out(self, rollout: Rollout) -> None:
        self._controller.handle(RolloutReceived(rollout))

    def update_sources(self, sources: tuple[SourceStatus, ...]) -> None:
        self._sources = sources
        self._controller.handle(MotionChanged(tuple(sorted(s.name for s in sources if s.motion))))

    def state(self) -> GatewayState:
        """What the rollout controller polls."""
        state, deployments = self._controller.state, self._deployments
        target, failure = state.target, state.failure
        # Report a refusal only if it arose under this rollout, not an earlier one.
        if state.refusal and target and state.refused_generation == target.generation:
            failure = failure or Failure("doesNotFit", state.refusal)
        alive, speeds = deployments.alive_nodes(), deployments.live_speeds()
        excluded = state.losses.excluded()
        return GatewayState(
            ready=state.unready_reason is None,
            received=state.received.generation if state.received else 0,
            serving=state.serving.generation if state.serving else 0,
            plan_id=state.plan.id if state.plan and state.is_active else None,
            draining=len(self._dispatcher.routers_in_use()) > 1,
            progress=Progress("Loading shards") if state.is_loading else None,
            failure=failure,
            workers={
                node: WorkerState(node in alive, excluded.get(node), speeds.get(node))
                for node in (target.workers if target else ())
            },
            sources=self._sources,
            branch_counts=self._dispatcher.branch_counter.counts(),
            peer_list=self.peers.peer_list,
        )

    def snapshot(self) -> StatusSnapshot:
        state, history = self._controller.state, self._controller.history
        if not (state.plan and (rollout := state.serving)):
            return StatusSnapshot(None)
        readings = {
            node.name: reading
            for node in state.plan.nodes
            if (reading := self._deployments.stats.reading(rollout.workers[node.name]))
        }
        scene = Scene(rollout.spec, rollout.survey.summary, state.plan, readings, history.lost())
        notice = "Loading a new plan." if state.is_loading else None
        if state.failure:
            notice = f"The latest plan can't be served. {state.failure.message}"
        return StatusSnapshot(scene, tuple(history.changes), notice)

    def _steady_plan(self) -> Plan | None:
        """The active plan, or None while there is none or another is loading."""
        active = self._dispatcher.active
        return active.deployment.plan if active and not self._controller.state.is_loading else None

    def _check_size(self, inputs: Arrays) -> None:
        plan, rollout = self.plan, self.serving
        if plan and rollout and (self._size_check is None or self._size_check[0] is not plan):
            self._size_check = plan, RequestSizeCheck(plan, rollout.survey)
        if self._size_check:
            self._size_check[1].check(inputs)
