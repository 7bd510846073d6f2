"""Reconciles one pipeline's worker pods: gathers the inputs of a `WorkerDiff`, and applies it."""

import logging
from collections.abc import Mapping
from dataclasses import replace

import msgspec

from shardpipe.api.control import Rollout
from shardpipe.api.spec import Nodes
from shardpipe.control.rollout_controller import RolloutController, RolloutReport
from shardpipe.control.rollout_machine import HOLD_SECONDS
from shardpipe.errors import InputError
from shardpipe.planner.planner import make_plan
from shardpipe_operator.controllers.context import OperatorContext
from shardpipe_operator.controllers.desired_spec import DesiredSpec
from shardpipe_operator.kube.client import RefusedError
from shardpipe_operator.kube.models import Pipeline, Pod
from shardpipe_operator.manifests import pods
from shardpipe_operator.scheduling import worker_diff
from shardpipe_operator.scheduling.sizing import WorkerSize
from shardpipe_operator.scheduling.timers import Debouncer, PodBackoff
from shardpipe_operator.scheduling.worker_diff import ObservedState, WorkerDiff, WorkerUsage

_WAIT_FOR_OTHERS_SECONDS = 15.0  # The longest that a new worker stays unused while others start.
_LOST_AFTER_SECONDS = 3.0  # How long a node is left out before a spare node may take its place.

_log = logging.getLogger(__name__)


class WorkerReconciler:
    def __init__(self, pipeline: Pipeline, context: OperatorContext) -> None:
        self._pipeline, self._context = pipeline, context
        self.diff = WorkerDiff()
        self.resize_error = ""  # Why workers are not replaced, although the spec resizes them.
        self.observed = ObservedState(Nodes(), {}, (), (), WorkerUsage())
        self._revision = ""  # The fingerprint of the settings that workers should have.
        self._report: RolloutReport | None = None
        self._offered_addresses: frozenset[str] = frozenset()  # Given to the last rollout step.
        self._left_out_nodes: set[str] = set()  # Nodes that the rollout controller won't use yet.
        self._backoff = PodBackoff()
        self._wait_timer = Debouncer(_WAIT_FOR_OTHERS_SECONDS)
        self._left_out_timer = Debouncer(_LOST_AFTER_SECONDS)
        self._replacement_timer = Debouncer(HOLD_SECONDS)
        self._last_size_check: tuple[tuple[int, Mapping[str, WorkerSize]], str] | None = None

    def pods(self) -> list[Pod]:
        return [p for p in self._context.cache.pods.values() if self._pipeline.owns(p, "worker")]

    def outdated(self) -> list[Pod]:
        return [pod for pod in self.pods() if pod.active and pod.name in self.observed.outdated]

    def update_diff(
        self, desired: DesiredSpec, controller: RolloutController, image_is_proven: bool
    ) -> WorkerDiff:
        """Recompute `observed` and `diff` from the cache and the last rollout report.

        No worker is stopped for a replacement until a gateway has proven that the image starts.
        """
        assert desired.spec
        cache, settings, now = self._context.cache, self._context.settings, self._context.clock()
        self._revision = pods.worker_revision(desired.spec.nodes, controller.key, settings)
        all_pods, served = cache.pods.values(), controller.served
        workers = [pod for pod in all_pods if self._pipeline.owns(pod, "worker")]
        # These workers lack a volume claim or token that the desired spec's files need.
        cannot_fetch = {pod.name for pod in workers if not desired.access.grants <= pod.grants}
        outdated = cannot_fetch | {
            pod.name
            for pod in workers
            if pod.revision != pods.revision_for_node(pod.node, self._revision, desired.access)
        }

        # Each change of workers causes a new plan. So while others are still starting, new workers
        # are deferred (left unused), and one plan then includes them all.
        already_used = self._offered_addresses.union(served.workers.values() if served else ())
        current = [pod for pod in workers if pod.active and pod.name not in outdated]
        new = {pod.name for pod in current if pod.ready and pod.address not in already_used}
        deferred = new - self._wait_timer.update(new, now)
        others_starting = any(not (pod.ready or pod.problem) for pod in current)

        replacing = self.diff.replacing  # The node whose worker stops before its new one starts.
        if self._replacement_timer.update(filter(None, [replacing]), now):
            replacing = None  # Gateways hold requests no longer than this, so stop waiting.
        self.observed = observed = ObservedState(
            node_spec=desired.spec.nodes,
            nodes={node.name: node for node in cache.nodes.values()},
            other_pods=[pod for pod in all_pods if not self._pipeline.owns(pod, "worker")],
            workers=workers,
            usage=self._usage(workers),
            outdated=frozenset(outdated),
            deferred=frozenset(deferred if others_starting else ()),
            lost=self._left_out_timer.update(self._left_out_nodes, now),
            backing_off=self._backoff.backing_off(now),
            may_replace=image_is_proven,
            replacing=replacing,
            source_nodes=frozenset(source.node for source in desired.spec.sources),
        )
        self.diff, self.resize_error = worker_diff.diff_workers(observed, settings), ""
        # Before a replacement begins, check that the served spec fits the new sizes. Skip that if
        # workers can't fetch the desired spec: it can only be served once they are replaced.
        if served and self.diff.replacing and not (replacing or cannot_fetch):
            self.resize_error = self._why_too_small(served, self.diff.chosen)
            if self.resize_error:
                self.diff = worker_diff.diff_workers(replace(observed, may_replace=False), settings)
        return self.diff

    def record_report(self, report: RolloutReport) -> None:
        """Record the rollout controller's report on the workers of `diff.use`."""
        used = self.diff.use
        self._offered_addresses = frozenset(pod.address for pod in used.values())
        self._report = report
        # The report covers only the workers that were offered. A worker that a spare has displaced
        # is still lost, and must not take its place back.
        displaced = {pod.node for pod in self.pods() if pod.active and pod.node not in used}
        self._left_out_nodes = set(report.left_out) | (self._left_out_nodes & displaced)

    def apply_diff(self, desired: DesiredSpec) -> None:
        pipeline, observed, context = self._pipeline, self.observed, self._context
        for pod in self.diff.delete:
            node = observed.nodes.get(pod.node)
            _log.info("%s: deleting worker %s.", pipeline, pod.name)
            # The kubelet of a dead node never confirms a graceful deletion.
            context.api.delete_pod(pod.namespace, pod.name, force=not (node and node.ready))
            if pod.terminated and not pod.terminating:
                cause = f"worker {pod.name} {pod.problem}"
                self._backoff.record_failure(pod.node, cause, context.clock())
        backing_off = self._backoff.backing_off(context.clock())
        for name in (name for name in self.diff.create if name not in backing_off):
            _log.info("%s: creating a worker on %s.", pipeline, name)
            size, access = self.diff.chosen[name], desired.new_worker_access
            body = pods.worker_pod(
                pipeline, observed.node_spec, name, size, access, self._revision, context.settings
            )
            try:
                context.api.create(body)
            except RefusedError as error:
                # The start of the message quotes a generated name, which differs on every attempt.
                why = str(error).partition(" is forbidden: ")[2] or str(error)
                cause = f"its worker was refused: {why}"
                self._backoff.record_failure(name, cause, context.clock())

    def _usage(self, workers: list[Pod]) -> WorkerUsage:
        report = self._report
        if report is None:  # The operator has just started, so any worker may be serving.
            return WorkerUsage(needed=frozenset(pod.address for pod in workers))
        # A failure counts only if a gateway answers: otherwise the operator may be partitioned.
        rollout_failed = report.failure is not None and any(report.gateways.values())
        no_plan_expected = report.rollout is None or rollout_failed
        # A pipeline that is down has no request to lose, so all its outdated workers go at once.
        down = not (report.ready or self.diff.replacing) and no_plan_expected
        offered = self._offered_addresses
        return WorkerUsage(offered, report.needed, report.settled, report.holding, down)

    def _why_too_small(self, served: Rollout, sizes: Mapping[str, WorkerSize]) -> str:
        """Return the status message if the served spec can't be planned at the new `sizes`."""
        key = (served.generation, sizes)  # Planning is slow, so the last answer is cached.
        if self._last_size_check is None or self._last_size_check[0] != key:
            cluster = served.survey.cluster
            nodes = tuple(
                msgspec.structs.replace(node, memory_bytes=sizes[node.name].requests.memory_bytes)
                for node in cluster.nodes
                if node.name in sizes
            )
            resized = msgspec.structs.replace(cluster, nodes=nodes)
            try:
                make_plan(served.spec, served.survey.summary, resized, fallbacks=False)
                self._last_size_check = key, ""
            except InputError as error:
                self._last_size_check = key, f"The workers keep their size. At the new one: {error}"
        return self._last_size_check[1]  # Empty if it fits.
