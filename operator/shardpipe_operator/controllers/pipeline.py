"""The reconciler of one pipeline. It runs the state machine's commands, and reports the events."""

import datetime
import logging
import threading
import time
from collections import deque
from collections.abc import Iterator

import msgspec

from shardpipe.api.spec import PipelineSpec
from shardpipe.api.status import PipelineStatus
from shardpipe.control.rollout_controller import RolloutController, RolloutReport
from shardpipe.errors import UnavailableError
from shardpipe_operator.controllers import state_machine as machine
from shardpipe_operator.controllers.apply import Applier
from shardpipe_operator.controllers.context import OperatorContext
from shardpipe_operator.controllers.desired_spec import DesiredSpec, find_desired_spec
from shardpipe_operator.controllers.gateways import GatewayReconciler
from shardpipe_operator.controllers.workers import WorkerReconciler
from shardpipe_operator.kube.client import RefusedError
from shardpipe_operator.kube.models import Pipeline
from shardpipe_operator.manifests import objects
from shardpipe_operator.names import Object
from shardpipe_operator.status.conditions import Cause, StatusInputs, derive_status, status_events
from shardpipe_operator.status.nodes import describe_nodes

_log = logging.getLogger(__name__)


class PipelineReconciler:
    """Runs each `Action` by the method of the same name, in its own thread: planning blocks."""

    _report: RolloutReport  # The result of this pass's STEP_ROLLOUT.

    def __init__(self, pipeline: Pipeline, context: OperatorContext) -> None:
        self.wake = threading.Event()
        self.state = machine.ReconcilerState(context.clock(), _stored_status(pipeline))
        self._pipeline, self._context = pipeline, context
        self._applier = Applier(context.api, pipeline)
        self._workers = WorkerReconciler(pipeline, context)
        self._gateways = GatewayReconciler(pipeline, context, self._applier)
        self._controller: RolloutController | None = None
        self._pending_events: list[Object] = []

    def run(self) -> None:
        for sleep in self.run_actions():
            (self.wake.wait if sleep.until_woken else time.sleep)(sleep.seconds)

    def run_actions(self) -> Iterator[machine.Sleep]:
        """Reconcile until the pipeline is deleted, and leave each sleep to the caller."""
        commands = deque[machine.Action | machine.Sleep]([self.state.action])
        while commands:
            if isinstance(command := commands.popleft(), machine.Sleep):
                yield command
            else:
                event = self._execute(command)
                self.state, following = machine.step(self.state, event, self._context.clock())
                commands.extend(following)

    def _execute(self, action: machine.Action) -> machine.ReconcilerEvent:
        try:
            return getattr(self, f"_{action.name.lower()}")() or machine.ActionResult.DONE
        except Exception as error:
            calls_api = action is not machine.Action.STEP_ROLLOUT
            if not (calls_api and isinstance(error, RefusedError | UnavailableError)):
                _log.exception("%s: reconciling failed.", self._pipeline)
                return machine.ActionResult.CRASHED
            _log.warning("%s: %s", self._pipeline, error)
            if isinstance(error, RefusedError):
                return machine.WriteRefused(str(error))
            return machine.ActionResult.API_UNAVAILABLE

    def _read_pipeline(self) -> machine.ReconcilerEvent:
        pipeline = self._context.cache.pipelines.get(self._pipeline.uid)
        if pipeline is None or pipeline.terminating:
            return machine.ActionResult.PIPELINE_DELETED
        self._pipeline = pipeline
        self.wake.clear()
        return machine.PipelineRead(pipeline.generation)

    def _resolve_spec(self) -> machine.SpecResolved:
        self._applier.invalidate()
        key = self._applier.ensure_key(self._controller.key if self._controller else None)
        if self._controller is None or self._controller.key != key:
            stored = self._applier.load_rollout()
            self._controller = self._context.new_rollout_controller(key, stored)
        served = self._controller.served.spec if self._controller.served else None
        desired = find_desired_spec(self._context.api, self._pipeline, key, served)
        return machine.SpecResolved(desired)

    def _apply_objects(self) -> None:
        controller, desired, spec = self._resolved()
        for policy in objects.network_policies(self._pipeline, self._context.settings):
            self._applier.ensure(policy)
        self._gateways.deploy(spec, desired.access, controller.key)

    def _step_rollout(self) -> machine.RolloutStepped:
        controller, desired, spec = self._resolved()
        diff = self._workers.update_diff(desired, controller, self._gateways.image_runs())
        # Stay on the served spec until every worker has the claims and tokens of the desired one.
        can_fetch = all(desired.access.grants <= pod.grants for pod in diff.use.values())
        gateways = [pod for pod in self._gateways.pods() if pod.ip]
        self._report = report = controller.step(
            controller.served.spec if controller.served and not can_fetch else spec,
            {node: pod.address for node, pod in diff.use.items()},
            self._gateways.addresses_to_call(gateways),
            hold=diff.replacing is not None,
        )
        self._workers.record_report(report)
        self._gateways.record_report(gateways, report)
        self._gateways.send_peer_lists(gateways, report, controller.key)
        return machine.RolloutStepped(
            has_workers=bool(self._workers.pods()),
            gateways_deployed=bool(self._gateways.revision),
            gateways_scheduled=self._gateways.scheduled_count() >= spec.gateway.replicas,
            gateway_in_doubt=self._gateways.in_doubt,
        )

    def _store_rollout(self) -> None:
        if self._report.rollout:
            self._applier.store_rollout(self._report.rollout)

    def _reconcile_gateways(self) -> None:
        self._gateways.reconcile()

    def _reconcile_workers(self) -> None:
        (controller, desired, _), cache = self._resolved(), self._context.cache
        if self._workers.diff.create or self._workers.diff.delete:
            with cache.placement_lock:
                # Watches lag, even behind the operator's own writes.
                cache.refresh()
                if cache.pipelines.get(self._pipeline.uid) != self._pipeline:
                    return  # It was edited or deleted meanwhile, so `desired` is stale.
                self._workers.update_diff(desired, controller, self._gateways.image_runs())
                self._workers.apply_diff(desired)
                cache.refresh()
        count = sum(pod.active for pod in self._workers.pods())
        for budget in objects.disruption_budgets(self._pipeline, count):
            self._applier.ensure(budget)

    def _write_status(self) -> machine.StatusWritten | None:
        pipeline, previous = self._pipeline, self.state.status
        timestamp = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        status = derive_status(self._status_inputs(), previous, timestamp)
        if status == previous:
            return None
        body = msgspec.to_builtins(status)
        self._context.api.write_status(pipeline.namespace, pipeline.name, pipeline.uid, body)
        events = status_events(previous, status)
        self._pending_events = [objects.event(pipeline, *event, timestamp) for event in events]
        return machine.StatusWritten(status)

    def _record_events(self) -> None:
        for event in self._pending_events:
            _log.info("%s: %s", self._pipeline, event["message"])
            self._context.api.create(event)

    def _spread_gateways(self) -> None:
        _, _, spec = self._resolved()
        self._gateways.spread(spec, self._workers.diff.use)

    def _resolved(self) -> tuple[RolloutController, DesiredSpec, PipelineSpec]:
        desired = self.state.desired
        if not (self._controller and desired and desired.spec):
            raise RuntimeError(f"{self.state.action.name} needs a usable spec.")
        return self._controller, desired, desired.spec

    def _status_inputs(self) -> StatusInputs:
        if not self.state.has_spec:
            return StatusInputs(self._pipeline, problem=self.state.problem)
        (_, _, spec), report = self._resolved(), self._report
        too_small = self._workers.resize_error if report.current else ""
        return StatusInputs(
            pipeline=self._pipeline,
            spec=spec,
            report=report,
            problem=self.state.problem or (Cause("DoesNotFit", too_small) if too_small else None),
            nodes=describe_nodes(self._workers.observed, self._workers.diff, report),
            ready_gateways=self._gateways.serving_count(),
            gateway_problems=self._gateways.problems(),
            outdated=self._workers.outdated() + self._gateways.outdated(),
        )


def _stored_status(pipeline: Pipeline) -> PipelineStatus | None:
    try:
        return msgspec.convert(pipeline.status, PipelineStatus)
    except msgspec.ValidationError:
        return None
