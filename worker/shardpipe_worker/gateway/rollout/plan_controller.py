"""Keeps a plan in use: the latest rollout's, or the best one that the surviving nodes allow."""

import asyncio
import itertools
import logging

from shardpipe.api.control import Failure, GatewayState, Progress, Rollout, WorkerState
from shardpipe.api.plan import Plan
from shardpipe.api.sequence import SequenceInfo
from shardpipe.api.source import SourceStatus
from shardpipe.arrays import Arrays
from shardpipe.diagram.scene import Scene
from shardpipe.errors import DoesNotFitError, ShardpipeError, UnavailableError
from shardpipe_worker.gateway.admission.load_shedder import LoadShedder
from shardpipe_worker.gateway.admission.request_size_check import RequestSizeCheck
from shardpipe_worker.gateway.rollout.deployments import Deployments, NodeFailedError
from shardpipe_worker.gateway.rollout.plan_selection import plan_to_serve
from shardpipe_worker.gateway.rollout.preload import preload
from shardpipe_worker.gateway.sequences.peer_gateways import PeerGateways
from shardpipe_worker.gateway.status import metrics
from shardpipe_worker.gateway.status.plan_history import PlanHistory
from shardpipe_worker.gateway.status.snapshot import StatusSnapshot
from shardpipe_worker.losses import Losses
from shardpipe_worker.transport.peer import Dialer

_log = logging.getLogger(__name__)

_RETRY_SECONDS = 1.0
_RECHECK_SECONDS = 0.25
_CUT_SECONDS = 5.0
"""How long to go without a plan before trying a link that was cut. Only its ends can tell."""


class PlanController:
    """The Backend of the front ends."""

    def __init__(self, dialer: Dialer) -> None:
        self.fleet = Deployments(dialer, self._on_losses, self._on_broken)
        self.siblings = PeerGateways(dialer, self.fleet.dispatcher.streams)
        self.plan: Plan | None = None
        self.sources: tuple[SourceStatus, ...] = ()
        self.load_shedder = LoadShedder(self._steady_plan)
        self._headroom: RequestSizeCheck | None = None
        self._received: Rollout | None = None
        self._serving: Rollout | None = None
        self._failure: Failure | None = None
        self._shortage: str | None = None
        """Why requests are refused. It stands until a plan is loaded, also a later rollout's."""
        self._short_of: Rollout | None = None
        self._losses = Losses()
        self._journal = PlanHistory()
        self._changed = asyncio.Event()

    @property
    def rollout(self) -> Rollout | None:
        """The one to serve: the latest, unless that has proved bad."""
        return self._serving if self._failure else self._received

    @property
    def serving(self) -> Rollout | None:
        return self._serving

    @property
    def unready_reason(self) -> str | None:
        if self._shortage:
            return self._shortage
        if self._serving:
            return None
        return self._failure.message if self._failure else "The pipeline is starting."

    async def infer(self, inputs: Arrays, request_id: str, sequence: SequenceInfo | None) -> Arrays:
        if reason := self.unready_reason:
            raise UnavailableError(reason)
        if self._headroom:
            self._headroom.check(inputs)
        async with self.siblings.turn_for(sequence, self.plan):
            return await self.fleet.dispatcher.infer(inputs, sequence, request_id)

    def roll_out(self, rollout: Rollout) -> None:
        if self._received is None or rollout.generation > self._received.generation:
            self._received, self._failure = rollout, None
            self._start_over()

    def update_sources(self, sources: tuple[SourceStatus, ...]) -> None:
        before, self.sources = self._moving(), sources
        if self._moving() != before:
            self._changed.set()

    def state(self) -> GatewayState:
        rollout, excluded = self.rollout, self._losses.excluded()
        speeds = self.fleet.live_speeds()
        shortage = self._shortage if self._short_of is rollout else None
        return GatewayState(
            ready=self.unready_reason is None,
            received=self._received.generation if self._received else 0,
            serving=self._serving.generation if self._serving else 0,
            plan_id=self.plan.id if self.plan and self.fleet.dispatcher.active else None,
            draining=len(self.fleet.dispatcher.routers_in_use()) > 1,
            progress=Progress("Loading shards") if self.fleet.is_loading else None,
            branch_counts=self.fleet.dispatcher.usage.mix(),
            failure=self._failure or (Failure("doesNotFit", shortage) if shortage else None),
            peer_list=self.siblings.peer_list,
            workers={
                node: WorkerState(
                    self.fleet.roster.is_up(address), excluded.get(node), speeds.get(node)
                )
                for node, address in (rollout.workers if rollout else {}).items()
            },
            sources=self.sources,
        )

    def snapshot(self) -> StatusSnapshot:
        if not (self.plan and (rollout := self._serving)):
            return StatusSnapshot(None)
        readings = {
            node.name: reading
            for node in self.plan.nodes
            if (reading := self.fleet.pulses.reading(rollout.workers[node.name]))
        }
        lost = self._journal.lost()
        scene = Scene(rollout.spec, rollout.survey.summary, self.plan, readings, lost)
        notice = "Loading a new plan." if self.fleet.is_loading else None
        if self._failure:
            notice = f"The latest plan can't be served. {self._failure.message}"
        return StatusSnapshot(scene, tuple(self._journal.changes), notice)

    async def run(self) -> None:
        """Whatever changes cancels the work on the last change."""
        while True:
            await self._changed.wait()
            self._changed.clear()
            if self.rollout is None:
                continue
            async with asyncio.TaskGroup() as group:
                steering = group.create_task(self._steer(self.rollout))
                await self._changed.wait()
                steering.cancel()

    def _moving(self) -> tuple[str, ...]:
        return tuple(sorted(source.name for source in self.sources if source.motion))

    def _steady_plan(self) -> Plan | None:
        active = self.fleet.dispatcher.active
        return active.deployment.plan if active and not self.fleet.is_loading else None

    def _start_over(self) -> None:
        self._losses = Losses()
        self.fleet.watch(self.rollout)
        self._changed.set()

    def _on_losses(self, losses: Losses) -> None:
        before = self._losses.excluded()
        self._losses = self._losses.merged(losses)
        after = self._losses.excluded()
        if after.keys() != before.keys():
            for node in after.keys() - before.keys():
                _log.warning("Lost %s: %s", node, after[node])
                self._journal.lose(node, after[node])
                metrics.NODE_LOSSES.labels(node).inc()
            self._changed.set()

    def _on_broken(self) -> None:
        self._changed.set()

    async def _steer(self, rollout: Rollout) -> None:
        self._on_losses(self.fleet.known_losses())
        excluded, moving = self._losses.excluded(), self._moving()
        try:
            plan = await plan_to_serve(rollout, excluded, moving)
            await self._take_into_use(rollout, plan, moving)
        except DoesNotFitError as error:
            await self._wait_for_nodes(rollout, f"Lost {', '.join(sorted(excluded))}. {error}")
        except NodeFailedError as error:
            self._on_losses(Losses({error.node: str(error)}))
        except Exception as error:
            # Even a fault of our own must not take the requests that wait here down with it.
            await self._give_up(rollout, error)

    async def _take_into_use(self, rollout: Rollout, plan: Plan, moving: tuple[str, ...]) -> None:
        if not self.fleet.is_using(rollout, plan):
            # A fallback is tried by the requests that wait for it.
            proven = rollout is self._serving or bool(self.plan and self.plan.id == plan.id)
            if not await self.fleet.deploy(rollout, plan, self._losses, try_out=not proven):
                await self._try_again()
                return
            _log.info("Serving plan %s on %s", plan.id, ", ".join(n.name for n in plan.nodes))
        if change := self._journal.serve(rollout, plan, self._losses.excluded(), moving):
            _log.info("Why plan %s: %s", plan.id, change.reason)
            metrics.count_plan_change(change.cause, plan)
        self._headroom = RequestSizeCheck(plan, rollout.survey)
        self.plan, self._serving, self._shortage = plan, rollout, None
        await preload(self.fleet.roster, rollout)

    async def _give_up(self, rollout: Rollout, error: Exception) -> None:
        trace = None if isinstance(error, ShardpipeError) else error
        _log.error("Can't serve generation %d: %s", rollout.generation, error, exc_info=trace)
        if rollout is self._serving:
            self._refuse(str(error))
            await self._try_again()
        else:
            self._failure = Failure.of(error)
            self._start_over()

    async def _wait_for_nodes(self, rollout: Rollout, shortage: str) -> None:
        """No plan fits. Lost nodes are welcome back the moment that they answer."""
        _log.warning("%s", shortage)
        dispatcher = self.fleet.dispatcher
        for check in itertools.count(1):
            waited_seconds = (check - 1) * _RECHECK_SECONDS
            is_holding = waited_seconds < rollout.hold_seconds or dispatcher.restarts.are_awaited
            if not is_holding and not dispatcher.active:
                self._refuse(shortage)
            await asyncio.sleep(_RECHECK_SECONDS)
            nodes = {
                node: reason
                for node, reason in self._losses.nodes.items()
                if not self.fleet.roster.is_up(rollout.workers[node])
            }
            cuts = self._losses.cuts if waited_seconds < _CUT_SECONDS else frozenset()
            if Losses(nodes, cuts).excluded().keys() != self._losses.excluded().keys():
                self._losses = Losses(nodes, cuts)
                self._changed.set()

    async def _try_again(self) -> None:
        await asyncio.sleep(_RETRY_SECONDS)
        self._changed.set()

    def _refuse(self, reason: str) -> None:
        self._shortage, self._short_of = reason, self.rollout
        self.fleet.dispatcher.refuse_waiting(reason)
