"""One pipeline's loop: find the goal, conduct, tend the pods and objects, and write status."""

import datetime
import logging
import threading
import time
from collections.abc import Callable

import msgspec

from shardpipe.api.status import PipelineStatus
from shardpipe.conductor import Conductor, Report
from shardpipe.errors import UnavailableError
from shardpipe_operator import gateways, names, objects, placement, pods, status
from shardpipe_operator.api import Api, RefusedError
from shardpipe_operator.clocks import Stopwatch
from shardpipe_operator.crew import Crew
from shardpipe_operator.goal import Goal, find_goal
from shardpipe_operator.inventory import Inventory
from shardpipe_operator.observed import Pipeline, Pod, Resources
from shardpipe_operator.owned import Owned
from shardpipe_operator.settings import Settings
from shardpipe_operator.status import Cause, Facts

_BUSY_PAUSE_SECONDS, _SETTLED_PAUSE_SECONDS, _SHORTEST_PAUSE_SECONDS = 0.5, 1.0, 0.1
_RESYNC_SECONDS, _RESYNC_WITH_PROBLEM_SECONDS = 30.0, 3.0
_API_RETRY_SECONDS = 2.0
_SILENT_AFTER_SECONDS = 1.0
"""From the first missed call, so that it takes a second one."""
_GATEWAYS_FIRST_SECONDS = 5.0

_log = logging.getLogger(__name__)


class Reconciler:
    """Runs in a thread of its own, since planning blocks, until its pipeline is deleted."""

    def __init__(
        self, pipeline: Pipeline, api: Api, inventory: Inventory, settings: Settings
    ) -> None:
        self.wake = threading.Event()
        self._pipeline = pipeline
        self._api, self._inventory, self._settings = api, inventory, settings
        self._owned = Owned(api, pipeline)
        self._crew = Crew(api, inventory, settings)
        self._conductor: Conductor | None = None
        self._goal: Goal | None = None
        self._refusal: Cause | None = None
        self._status = _read_status(pipeline)
        self._started_at = time.monotonic()
        self._resync_at = self._api_retry_at = 0.0
        self._gateway_revision = ""
        self._refusing = False
        self._silence = Stopwatch()
        self._spread_over: frozenset[str] = frozenset()

    def run(self) -> None:
        while pipeline := self._current():
            self._pipeline = pipeline
            self.wake.clear()
            try:
                self._reconcile()
            except Exception:
                _log.exception("%s/%s: reconciling failed.", pipeline.namespace, pipeline.name)
                time.sleep(_API_RETRY_SECONDS)
            settled = self._status is not None and self._status.phase == "Ready"
            time.sleep(_SHORTEST_PAUSE_SECONDS)
            self.wake.wait(_SETTLED_PAUSE_SECONDS if settled else _BUSY_PAUSE_SECONDS)

    def _current(self) -> Pipeline | None:
        pipeline = self._inventory.pipelines.get(self._pipeline.uid)
        return pipeline if pipeline and not pipeline.terminating else None

    def _reconcile(self) -> None:
        self._with_api(self._resync)
        conductor, goal = self._conductor, self._goal
        if not (conductor and goal and goal.spec):
            if problem := self._refusal or (goal.problem if goal else None):
                self._with_api(lambda: self._publish(Facts(self._pipeline, problem=problem)))
            return
        # Conducting needs no API server, so it goes on while that is down.
        self._review(conductor, goal)
        roster, served = self._crew.roster, conductor.served
        equipped = all(goal.access.grants <= pod.grants for pod in roster.use.values())
        spec = served.spec if served and not equipped else goal.spec
        running = [pod for pod in self._gateways() if pod.ip]
        report = conductor.step(
            spec,
            {node: pod.address for node, pod in roster.use.items()},
            [pod.address for pod in running],
            hold=roster.replacing is not None,
        )
        self._crew.note(roster.use, report)
        missed = {pod.name for pod in running if report.gateways[pod.address] is None}
        answering = frozenset(pod.name for pod in running) - missed
        silent = self._silence.lasting(missed, _SILENT_AFTER_SECONDS, time.monotonic())

        if rollout := report.rollout:
            self._with_api(lambda: self._owned.store(rollout))
        # One missed call is no news: a busy board causes those.
        in_doubt = any(pod.ready and pod.live and pod.name in missed - silent for pod in running)
        if answering:
            self._refusing = report.rollout is not None and not report.ready
        facts = self._facts(goal, report, silent)
        self._with_api(lambda: self._tend_gateways(goal, answering, silent))
        self._with_api(lambda: self._tend_workers(conductor, goal))
        if not in_doubt and goal.generation == self._pipeline.generation:
            self._with_api(lambda: self._publish(facts))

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
        pipeline, settings, now = self._pipeline, self._settings, time.monotonic()
        edited = self._goal is not None and self._goal.generation != pipeline.generation
        if now < self._resync_at and not edited:
            return
        self._resync_at = now + _RESYNC_WITH_PROBLEM_SECONDS
        self._owned.forget()
        key = self._owned.key(self._conductor.key if self._conductor else None)
        if self._conductor is None or self._conductor.key != key:
            self._conductor = Conductor(key, served=self._owned.load())
        served = self._conductor.served
        self._goal = goal = find_goal(self._api, pipeline, key, served.spec if served else None)
        if goal.spec:
            for policy in objects.network_policies(pipeline, settings):
                self._owned.ensure(policy)
            self._owned.ensure(objects.service(pipeline, settings, refusing=self._refusing))
        # With its token missing, a gateway would be made to admit everyone.
        if goal.spec and not goal.access.missing:
            deployment = pods.gateway_deployment(pipeline, goal.spec, goal.access, key, settings)
            self._owned.ensure(deployment)
            self._gateway_revision = pods.gateway_revision(deployment)
        self._refusal = None
        if not goal.problem and self._status and self._status.reason != "BadModel":
            self._resync_at = now + _RESYNC_SECONDS

    def _gateways(self) -> list[Pod]:
        found = (
            pod for pod in self._inventory.pods.values() if self._pipeline.owns(pod, "gateway")
        )
        return sorted(found, key=lambda pod: pod.name)

    def _review(self, conductor: Conductor, goal: Goal) -> None:
        # Gateways have the workers' image, and get the new one first.
        image_runs = any(p.ready and p.revision == self._gateway_revision for p in self._gateways())
        self._crew.review(self._pipeline, goal, conductor.key, conductor.served, image_runs)

    def _tend_workers(self, conductor: Conductor, goal: Goal) -> None:
        assert goal.spec
        roster = self._crew.roster
        # Workers are sized by the room that is left, so the gateways get theirs first.
        placed = sum(pod.scheduled or bool(pod.trouble) for pod in self._gateways())
        young = time.monotonic() - self._started_at < _GATEWAYS_FIRST_SECONDS
        if not self._gateway_revision and not self._crew.workers:
            return
        if young and placed < goal.spec.gateway.replicas and not self._crew.workers:
            return
        if roster.create or roster.delete:
            with self._inventory.placing:
                # Watches lag, also behind the operator's own writes.
                self._inventory.refresh()
                if self._current() != self._pipeline:
                    return
                self._review(conductor, goal)
                self._crew.carry_out(self._pipeline, goal)
                self._inventory.refresh()
        workers = [p for p in self._inventory.pods.values() if self._pipeline.owns(p, "worker")]
        for budget in objects.disruption_budgets(self._pipeline, sum(p.live for p in workers)):
            self._owned.ensure(budget)

    def _tend_gateways(self, goal: Goal, answering: frozenset[str], silent: frozenset[str]) -> None:
        assert goal.spec
        own, everyone = self._gateways(), self._inventory.pods.values()
        nodes = {node.name: node for node in self._inventory.nodes.values()}
        if not self._refusal:
            service = objects.service(self._pipeline, self._settings, refusing=self._refusing)
            self._owned.ensure(service)
        changes = gateways.tend(own, nodes, answering, silent)
        for pod, in_service in changes.in_service:
            labels = {names.IN_SERVICE: str(in_service).lower()}
            self._api.label_pod(pod.namespace, pod.name, labels)
        for pod in changes.delete:
            self._api.delete_pod(pod.namespace, pod.name, at_once=True)

        needs = Resources(self._settings.gateway_memory_bytes, self._settings.gateway_millicores)
        roomy = frozenset(
            name
            for name, node in nodes.items()
            if name in self._crew.roster.use and placement.room(node, everyone).holds(needs)
        )
        steady = self._status is not None and self._status.phase == "Ready"
        # Once for each set of nodes: the scheduler has the last word.
        if steady and roomy != self._spread_over and (extra := gateways.crowded(own, roomy)):
            self._api.delete_pod(extra.namespace, extra.name, at_once=False)
            self._spread_over = roomy

    def _facts(self, goal: Goal, report: Report, silent: frozenset[str]) -> Facts:
        assert goal.spec
        live = [pod for pod in self._gateways() if pod.live]
        troubles = {
            pod.name: pod.trouble or f"on {pod.node} does not answer"
            for pod in live
            if pod.trouble or (pod.name in silent and (pod.ready or not pod.in_service))
        }
        serving = [
            pod
            for pod in live
            if pod.ready and pod.in_service and (state := report.gateways.get(pod.address))
            if state.ready
        ]
        refusal = self._crew.refusal if report.current else ""
        return Facts(
            pipeline=self._pipeline,
            spec=goal.spec,
            report=report,
            problem=goal.problem
            or self._refusal
            or (Cause("DoesNotFit", refusal) if refusal else None),
            nodes=self._crew.describe(report),
            ready_gateways=len(serving),
            gateway_troubles=troubles,
            replacing=self._crew.outdated
            + [pod for pod in live if self._gateway_revision not in ("", pod.revision)],
        )

    def _publish(self, facts: Facts) -> None:
        pipeline = self._pipeline
        timestamp = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        previous, new = self._status, status.derive(facts, self._status, timestamp)
        if new == previous:
            return
        self._api.write_status(
            pipeline.namespace, pipeline.name, pipeline.uid, msgspec.to_builtins(new)
        )
        self._status = new
        for event in status.events(previous, new):
            _log.info("%s/%s: %s", pipeline.namespace, pipeline.name, event.message)
            self._api.create(objects.event(pipeline, *event, timestamp))


def _read_status(pipeline: Pipeline) -> PipelineStatus | None:
    try:
        return msgspec.convert(pipeline.status, PipelineStatus)
    except msgspec.ValidationError:
        return None
