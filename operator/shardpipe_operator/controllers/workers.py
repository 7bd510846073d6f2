"""Keeps one pipeline's worker pods: remembers what a roster depends on, and carries it out."""

import logging
import time
from collections.abc import Mapping
from dataclasses import replace

import msgspec

from shardpipe.api.control import Rollout
from shardpipe.api.spec import Nodes
from shardpipe.api.status import NodeStatus
from shardpipe.control.rollout_controller import HOLD_SECONDS, RolloutReport
from shardpipe.errors import InputError
from shardpipe.planner import make_plan
from shardpipe_operator.controllers.desired_spec import DesiredSpec
from shardpipe_operator.kube.cache import ClusterCache
from shardpipe_operator.kube.client import Api, RefusedError
from shardpipe_operator.kube.models import Pipeline, Pod
from shardpipe_operator.manifests import pods
from shardpipe_operator.scheduling.sizing import Size
from shardpipe_operator.scheduling.timers import Backoff, Stopwatch
from shardpipe_operator.scheduling.worker_diff import ObservedState, Traffic, WorkerDiff, decide
from shardpipe_operator.settings import Settings
from shardpipe_operator.status.nodes import describe_nodes

_SIBLING_GRACE_SECONDS = 15.0
_SPARE_AFTER_SECONDS = 3.0

_log = logging.getLogger(__name__)


class WorkerReconciler:
    def __init__(
        self, pipeline: Pipeline, api: Api, inventory: ClusterCache, settings: Settings
    ) -> None:
        self._pipeline = pipeline
        self._api, self._inventory, self._settings = api, inventory, settings
        self.roster = WorkerDiff()
        self.refusal = ""
        """Why workers are not replaced, although the spec asks for it."""
        self._situation = ObservedState(Nodes(), {}, (), (), Traffic())
        self._revision = ""
        self._report: RolloutReport | None = None
        self._given: frozenset[str] = frozenset()
        self._left_out: set[str] = set()
        self._backoff = Backoff()
        self._waiting, self._lost, self._held = Stopwatch(), Stopwatch(), Stopwatch()
        self._trial: tuple[tuple[int, Mapping[str, Size]], str] | None = None

    def pods(self) -> list[Pod]:
        return [p for p in self._inventory.pods.values() if self._pipeline.owns(p, "worker")]

    def outdated(self) -> list[Pod]:
        return [pod for pod in self.pods() if pod.live and pod.name in self._situation.outdated]

    def review(self, goal: DesiredSpec, key: str, served: Rollout | None, image_runs: bool) -> None:
        """Bring `roster` up to date with the inventory."""
        assert goal.spec
        pipeline, now = self._pipeline, time.monotonic()
        self._revision = pods.worker_revision(goal.spec.nodes, key, self._settings)
        everyone = self._inventory.pods.values()
        workers = [pod for pod in everyone if pipeline.owns(pod, "worker")]
        lacking = {pod.name for pod in workers if not goal.access.grants <= pod.grants}
        outdated = lacking | {
            pod.name
            for pod in workers
            if pod.revision != pods.revision_on(pod.node, self._revision, goal.access)
        }

        known = self._given.union(served.workers.values() if served else ())
        fresh = [pod for pod in workers if pod.live and pod.name not in outdated]
        new = {pod.name for pod in fresh if pod.ready and pod.address not in known}
        early = new - self._waiting.lasting(new, _SIBLING_GRACE_SECONDS, now)
        siblings_start = any(not (pod.ready or pod.trouble) for pod in fresh)

        replacing = self.roster.replacing
        if self._held.lasting(filter(None, [replacing]), HOLD_SECONDS, now):
            replacing = None
        self._situation = situation = ObservedState(
            wanted=goal.spec.nodes,
            nodes={node.name: node for node in self._inventory.nodes.values()},
            others=[pod for pod in everyone if not pipeline.owns(pod, "worker")],
            workers=workers,
            traffic=self._traffic(workers),
            outdated=frozenset(outdated),
            early=frozenset(early if siblings_start else ()),
            lost=self._lost.lasting(self._left_out, _SPARE_AFTER_SECONDS, now),
            resting=self._backoff.resting(now),
            may_stop=image_runs,
            replacing=replacing,
            with_source=frozenset(source.node for source in goal.spec.sources),
        )
        self.roster, self.refusal = decide(situation, self._settings), ""
        if served and self.roster.replacing and not (replacing or lacking):
            self.refusal = self._try_sizes(served, self.roster.chosen)
            if self.refusal:
                self.roster = decide(replace(situation, may_stop=False), self._settings)

    def note(self, used: Mapping[str, Pod], report: RolloutReport) -> None:
        self._given, self._report = frozenset(pod.address for pod in used.values()), report
        # The conductor speaks only of workers that it was given. One that a spare has displaced
        # is still lost, and must not win its place back.
        displaced = {pod.node for pod in self.pods() if pod.live and pod.node not in used}
        self._left_out = set(report.left_out) | (self._left_out & displaced)

    def carry_out(self, goal: DesiredSpec) -> None:
        pipeline, situation = self._pipeline, self._situation
        for pod in self.roster.delete:
            node = situation.nodes.get(pod.node)
            _log.info("%s/%s: deleting worker %s.", pipeline.namespace, pipeline.name, pod.name)
            # A dead node never confirms the end of a pod.
            self._api.delete_pod(pod.namespace, pod.name, at_once=not (node and node.ready))
            if pod.ended and not pod.terminating:
                self._backoff.fail(pod.node, f"worker {pod.name} {pod.trouble}", time.monotonic())
        resting = self._backoff.resting(time.monotonic())
        for name in (name for name in self.roster.create if name not in resting):
            _log.info("%s/%s: creating a worker on %s.", pipeline.namespace, pipeline.name, name)
            size, access = self.roster.chosen[name], goal.launch_access
            body = pods.worker_pod(
                pipeline, situation.wanted, name, size, access, self._revision, self._settings
            )
            try:
                self._api.create(body)
            except RefusedError as error:
                # The message quotes a generated name, and would differ with every try.
                why = str(error).partition(" is forbidden: ")[2] or str(error)
                self._backoff.fail(name, f"its worker was refused: {why}", time.monotonic())

    def describe(self, report: RolloutReport) -> list[NodeStatus]:
        setbacks = self._backoff.recent(time.monotonic())
        return describe_nodes(self._situation, self.roster, report, setbacks)

    def _traffic(self, workers: list[Pod]) -> Traffic:
        report = self._report
        if report is None:
            return Traffic(needed=frozenset(pod.address for pod in workers))
        given_up = report.failure is not None and any(report.gateways.values())
        idle = not (report.ready or self.roster.replacing)
        return Traffic(
            given=self._given,
            needed=report.needed,
            settled=report.settled,
            holding=report.holding,
            down=idle and (report.rollout is None or given_up),
        )

    def _try_sizes(self, served: Rollout, sizes: Mapping[str, Size]) -> str:
        """Why workers of these sizes could not serve what is served. Empty if they could."""
        question = (served.generation, sizes)
        if self._trial is None or self._trial[0] != question:
            cluster = served.survey.cluster
            nodes = tuple(
                msgspec.structs.replace(node, memory_bytes=sizes[node.name].requests.memory_bytes)
                for node in cluster.nodes
                if node.name in sizes
            )
            resized = msgspec.structs.replace(cluster, nodes=nodes)
            try:
                make_plan(served.spec, served.survey.summary, resized, fallbacks=False)
                self._trial = (question, "")
            except InputError as error:
                self._trial = (question, f"The workers keep their size. At the new one: {error}")
        return self._trial[1]
