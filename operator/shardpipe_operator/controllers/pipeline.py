"""One pipeline's loop: find the goal, conduct, tend the pods and objects, and write status."""

import datetime
import logging
import threading
import time
from collections.abc import Callable

import msgspec

from shardpipe.api.spec import PipelineSpec
from shardpipe.api.status import PipelineStatus
from shardpipe.control.rollout_controller import RolloutController, RolloutReport
from shardpipe.errors import UnavailableError
from shardpipe_operator.controllers.apply import Applier
from shardpipe_operator.controllers.desired_spec import DesiredSpec, find_desired_spec
from shardpipe_operator.controllers.gateways import GatewayReconciler
from shardpipe_operator.controllers.workers import WorkerReconciler
from shardpipe_operator.kube.cache import ClusterCache
from shardpipe_operator.kube.client import Api, RefusedError
from shardpipe_operator.kube.models import Pipeline
from shardpipe_operator.manifests import objects
from shardpipe_operator.settings import Settings
from shardpipe_operator.status import conditions
from shardpipe_operator.status.conditions import Cause, Facts

_BUSY_PAUSE_SECONDS, _SETTLED_PAUSE_SECONDS, _SHORTEST_PAUSE_SECONDS = 0.5, 1.0, 0.1
_RESYNC_SECONDS, _RESYNC_WITH_PROBLEM_SECONDS = 30.0, 3.0
_API_RETRY_SECONDS = 2.0
_GATEWAYS_FIRST_SECONDS = 5.0

_log = logging.getLogger(__name__)


class Reconciler:
    """Runs in a thread of its own, since planning blocks, until its pipeline is deleted."""

    def __init__(
        self, pipeline: Pipeline, api: Api, inventory: ClusterCache, settings: Settings
    ) -> None:
        self.wake = threading.Event()
        self._pipeline = pipeline
        self._api, self._inventory, self._settings = api, inventory, settings
        self._owned = Applier(api, pipeline)
        self._workers = WorkerReconciler(pipeline, api, inventory, settings)
        self._gateways = GatewayReconciler(pipeline, api, inventory, self._owned, settings)
        self._conductor: RolloutController | None = None
        self._goal: DesiredSpec | None = None
        self._refusal: Cause | None = None
        self._status = _read_status(pipeline)
        self._started_at = time.monotonic()
        self._resync_at = self._api_retry_at = 0.0

    def run(self) -> None:
        while pipeline := self._current():
            self._pipeline = pipeline
            self.wake.clear()
            try:
                self._reconcile()
            except Exception:
                _log.exception("%s/%s: reconciling failed.", pipeline.namespace, pipeline.name)
                time.sleep(_API_RETRY_SECONDS)
            time.sleep(_SHORTEST_PAUSE_SECONDS)
            self.wake.wait(_SETTLED_PAUSE_SECONDS if self._is_steady() else _BUSY_PAUSE_SECONDS)

    def _is_steady(self) -> bool:
        return self._status is not None and self._status.phase == "Ready"

    def _current(self) -> Pipeline | None:
        pipeline = self._inventory.pipelines.get(self._pipeline.uid)
        return pipeline if pipeline and not pipeline.terminating else None

    def _reconcile(self) -> None:
        self._with_api(self._resync)
        rollout_controller, goal = self._conductor, self._goal
        if not (rollout_controller and goal and goal.spec):
            if problem := self._refusal or (goal.problem if goal else None):
                self._with_api(lambda: self._publish(Facts(self._pipeline, problem=problem)))
            return
        spec = goal.spec
        report = self._conduct(rollout_controller, goal, spec)
        if rollout := report.rollout:
            self._with_api(lambda: self._owned.store(rollout))
        self._with_api(self._gateways.tend)
        self._with_api(lambda: self._tend_workers(rollout_controller, goal, spec))
        if not self._gateways.in_doubt and goal.generation == self._pipeline.generation:
            self._with_api(lambda: self._publish(self._facts(goal, spec, report)))
        if self._is_steady():
            self._with_api(lambda: self._gateways.spread(spec, self._workers.roster.use))

    def _conduct(
        self, rollout_controller: RolloutController, goal: DesiredSpec, spec: PipelineSpec
    ) -> RolloutReport:
        """This needs no API server, and so goes on while that is down."""
        self._review(rollout_controller, goal)
        roster, served = self._workers.roster, rollout_controller.served
        equipped = all(goal.access.grants <= pod.grants for pod in roster.use.values())
        gateways = [pod for pod in self._gateways.pods() if pod.ip]
        report = rollout_controller.step(
            served.spec if served and not equipped else spec,
            {node: pod.address for node, pod in roster.use.items()},
            self._gateways.addresses(gateways),
            hold=roster.replacing is not None,
        )
        self._workers.note(roster.use, report)
        self._gateways.note(gateways, report)
        self._gateways.introduce(gateways, report, rollout_controller.key)
        return report

    def _with_api(self, action: Callable[[], None]) -> None:
        if time.monotonic() < self._api_retry_at:
            return
        try:
            action()
        except RefusedError as error:
            _log.warning("%s/%s: %s", self._pipeline.namespace, self._pipeline.name, error)
            self._refusal = Cause("Refused", str(error))
        except UnavailableError as error:
            _log.warning("%s/%s: %s", self._pipeline.namespace, self._pipeline.name, error)
            self._api_retry_at = time.monotonic() + _API_RETRY_SECONDS

    def _resync(self) -> None:
        """Read what is not watched, and put back any object that is missing or outdated."""
        pipeline, now = self._pipeline, time.monotonic()
        edited = self._goal is not None and self._goal.generation != pipeline.generation
        if now < self._resync_at and not edited:
            return
        self._resync_at = now + _RESYNC_WITH_PROBLEM_SECONDS
        self._owned.forget()
        key = self._owned.key(self._conductor.key if self._conductor else None)
        if self._conductor is None or self._conductor.key != key:
            self._conductor = RolloutController(key, served=self._owned.load())
        served = self._conductor.served
        self._goal = goal = find_desired_spec(
            self._api, pipeline, key, served.spec if served else None
        )
        # An earlier spec may have had no client token, so gateways never go back to it.
        if goal.spec and not goal.problem:
            for policy in objects.network_policies(pipeline, self._settings):
                self._owned.ensure(policy)
            self._gateways.deploy(goal.spec, goal.access, key)
        self._refusal = None
        # While a model is refused, someone may be correcting its token.
        if not goal.problem and self._status and self._status.reason != "BadModel":
            self._resync_at = now + _RESYNC_SECONDS

    def _review(self, rollout_controller: RolloutController, goal: DesiredSpec) -> None:
        self._workers.review(
            goal, rollout_controller.key, rollout_controller.served, self._gateways.image_runs()
        )

    def _tend_workers(
        self, rollout_controller: RolloutController, goal: DesiredSpec, spec: PipelineSpec
    ) -> None:
        # Workers are sized by the room that is left, so the gateways get theirs first.
        young = time.monotonic() - self._started_at < _GATEWAYS_FIRST_SECONDS
        unplaced = young and self._gateways.placed_count() < spec.gateway.replicas
        if not self._workers.pods() and (unplaced or not self._gateways.revision):
            return
        if self._workers.roster.create or self._workers.roster.delete:
            with self._inventory.placing:
                # Watches lag, also behind the operator's own writes.
                self._inventory.refresh()
                if self._current() != self._pipeline:
                    return
                self._review(rollout_controller, goal)
                self._workers.carry_out(goal)
                self._inventory.refresh()
        count = sum(pod.live for pod in self._workers.pods())
        for budget in objects.disruption_budgets(self._pipeline, count):
            self._owned.ensure(budget)

    def _facts(self, goal: DesiredSpec, spec: PipelineSpec, report: RolloutReport) -> Facts:
        too_small = self._workers.refusal if report.current else ""
        problem = goal.problem or self._refusal
        return Facts(
            pipeline=self._pipeline,
            spec=spec,
            report=report,
            problem=problem or (Cause("DoesNotFit", too_small) if too_small else None),
            nodes=self._workers.describe(report),
            ready_gateways=self._gateways.serving_count(),
            gateway_troubles=self._gateways.troubles(),
            replacing=self._workers.outdated() + self._gateways.outdated(),
        )

    def _publish(self, facts: Facts) -> None:
        pipeline = self._pipeline
        timestamp = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        previous, new = self._status, conditions.derive(facts, self._status, timestamp)
        if new == previous:
            return
        self._api.write_status(
            pipeline.namespace, pipeline.name, pipeline.uid, msgspec.to_builtins(new)
        )
        self._status = new
        for event in conditions.events(previous, new):
            _log.info("%s/%s: %s", pipeline.namespace, pipeline.name, event.message)
            self._api.create(objects.event(pipeline, *event, timestamp))


def _read_status(pipeline: Pipeline) -> PipelineStatus | None:
    try:
        return msgspec.convert(pipeline.status, PipelineStatus)
    except msgspec.ValidationError:
        return None
