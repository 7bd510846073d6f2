"""Runs the plan life cycle: feeds events to its state machine, and executes the commands."""

import asyncio
import logging
from collections import deque

from shardpipe.errors import DoesNotFitError, ShardpipeError
from shardpipe_worker.gateway.dispatch.dispatcher import Dispatcher
from shardpipe_worker.gateway.rollout import lifecycle
from shardpipe_worker.gateway.rollout.deployments import Deployments, NodeFailedError
from shardpipe_worker.gateway.rollout.lifecycle import PlanEvent, PlanState
from shardpipe_worker.gateway.rollout.plan_selection import select_plan
from shardpipe_worker.gateway.status import metrics
from shardpipe_worker.gateway.status.snapshot import PlanHistory
from shardpipe_worker.losses import Losses

_log = logging.getLogger(__name__)


class PlanController:
    def __init__(self, deployments: Deployments, dispatcher: Dispatcher) -> None:
        self.state = PlanState()
        self.history = PlanHistory()
        self._deployments = deployments
        self._dispatcher = dispatcher
        self._work: asyncio.Task[None] | None = None

    def handle(self, event: PlanEvent) -> None:
        events = deque([event])
        while events:
            now = asyncio.get_running_loop().time()
            self.state, commands = lifecycle.step(self.state, events.popleft(), now)
            events.extend(filter(None, map(self._execute, commands)))

    def _execute(self, command: lifecycle.PlanCommand) -> PlanEvent | None:
        match command:
            case lifecycle.Watch(rollout):
                self._deployments.watch(rollout)
                return lifecycle.LossesReported(self._deployments.known_losses())
            case lifecycle.RecordLoss(node, reason):
                _log.warning("Lost %s: %s", node, reason)
                self.history.record_loss(node, reason)
                metrics.NODE_LOSSES.labels(node).inc()
            case lifecycle.RefuseWaiting(reason):
                self._dispatcher.refuse_waiting(reason)
            case _:
                self._start(command)
        return None

    def _start(self, work: lifecycle.Work) -> None:
        if self._work:
            self._work.cancel()
        if isinstance(work, lifecycle.Serve):
            self._activate(work)
        elif not isinstance(work, lifecycle.WarmUp):
            self._deployments.discard_candidate()
        self._work = asyncio.create_task(self._run(work))

    def _activate(self, serve: lifecycle.Serve) -> None:
        plan, excluded = serve.plan, self.state.losses.excluded()
        if self._deployments.activate_candidate():
            _log.info("Serving plan %s on %s", plan.id, ", ".join(n.name for n in plan.nodes))
        if change := self.history.record_plan(serve.rollout, plan, excluded, self.state.moving):
            _log.info("Why plan %s: %s", plan.id, change.reason)
            metrics.count_plan_change(change.cause, plan)

    async def _run(self, work: lifecycle.Work) -> None:
        """Do the work, and report its outcome as an event."""
        try:
            event = await self._perform(work)
        except DoesNotFitError as error:
            reason = f"Lost {', '.join(sorted(self.state.losses.excluded()))}. {error}"
            _log.warning("%s", reason)
            event = lifecycle.NoPlanFits(reason, self._dispatcher.restarts.is_expected)
        except NodeFailedError as error:
            event = lifecycle.LossesReported(Losses({error.node: str(error)}))
        except Exception as error:
            # Even a bug must not leave the waiting requests without an answer.
            trace = None if isinstance(error, ShardpipeError) else error
            generation = self.state.target and self.state.target.generation
            _log.error("Can't serve generation %s: %s", generation, error, exc_info=trace)
            event = lifecycle.PlanFailed(error)
        # Cancelled work can get here too: `gather` may raise a child's error in its place.
        if event and self._work is asyncio.current_task():
            self._work = None
            self.handle(event)

    async def _perform(self, work: lifecycle.Work) -> PlanEvent | None:
        match work:
            case lifecycle.SelectPlan(rollout, excluded, moving):
                return lifecycle.PlanSelected(await select_plan(rollout, excluded, moving))
            case lifecycle.LoadPlan(rollout, plan, losses):
                return lifecycle.Loaded(await self._deployments.load(rollout, plan, losses))
            case lifecycle.WarmUp(rollout):
                await self._deployments.warm_up(rollout.spec)
                return lifecycle.WarmedUp()
            case lifecycle.Serve(rollout):
                await self._deployments.preload_role_plans(rollout)
            case lifecycle.StartTimer(seconds):
                await asyncio.sleep(seconds)
                alive = self._deployments.alive_nodes()
                return lifecycle.TimerExpired(alive, self._dispatcher.restarts.is_expected)
        return None
