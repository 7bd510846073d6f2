"""Reconciles one pipeline's gateways and Service, by tracking which gateways respond."""

from collections.abc import Collection
from contextlib import suppress

from shardpipe.api.spec import PipelineSpec
from shardpipe.control.rollout_controller import RolloutReport
from shardpipe.errors import UnavailableError
from shardpipe_operator import names
from shardpipe_operator.controllers.apply import Applier
from shardpipe_operator.controllers.context import OperatorContext
from shardpipe_operator.kube.models import Pipeline, Pod
from shardpipe_operator.manifests import objects, pods
from shardpipe_operator.manifests.references import PodAccess
from shardpipe_operator.scheduling import gateway_diff, sizing
from shardpipe_operator.scheduling.timers import Debouncer

_UNRESPONSIVE_AFTER_SECONDS = 1.0  # Timed from the first missed call, so two must be missed.
_PROBE_INTERVAL_SECONDS = 6.0  # How often an unresponsive gateway is called.
_CALL_TIMEOUT_SECONDS = 2.0


class GatewayReconciler:
    def __init__(self, pipeline: Pipeline, context: OperatorContext, applier: Applier) -> None:
        self._pipeline, self._context, self._applier = pipeline, context, applier
        self.revision = ""  # The revision of the Deployment's pods. Empty until it is applied.
        self.in_doubt = False
        """A gateway has missed only one call, which a busy node can cause: don't report it yet."""
        self._responsive = self._unresponsive = self._ready = frozenset[str]()  # Pod names.
        self._missed_calls = Debouncer(_UNRESPONSIVE_AFTER_SECONDS)
        self._next_probe_at = 0.0
        self._refusing = False  # A plan was served, but no gateway is ready now.
        self._nodes_tried = frozenset[str]()  # The available nodes when `spread` last moved a pod.

    def pods(self) -> list[Pod]:
        found = (p for p in self._context.cache.pods.values() if self._pipeline.owns(p, "gateway"))
        return sorted(found, key=lambda pod: pod.name)

    def outdated(self) -> list[Pod]:
        return [p for p in self.pods() if p.active and self.revision not in ("", p.revision)]

    def image_runs(self) -> bool:
        """Return whether the current image is known to start. Gateways are upgraded to it first."""
        return any(pod.ready and pod.revision == self.revision for pod in self.pods())

    def scheduled_count(self) -> int:
        """Count the gateways that the scheduler has placed, or has failed to place."""
        return sum(pod.scheduled or bool(pod.problem) for pod in self.pods())

    def serving_count(self) -> int:
        return sum(pod.serving and pod.name in self._ready for pod in self.pods())

    def problems(self) -> dict[str, str]:
        """Return each failing gateway's problem. One that is still starting need not answer."""
        return {
            pod.name: pod.problem or f"on {pod.node} does not answer"
            for pod in self.pods()
            if pod.active
            if pod.problem or (pod.name in self._unresponsive and (pod.ready or not pod.in_service))
        }

    def addresses_to_call(self, running: Collection[Pod]) -> list[str]:
        """Choose the gateways to call. Unresponsive ones are mostly skipped: a timeout is slow."""
        now = self._context.clock()
        if now < self._next_probe_at:
            # A gateway that is still starting refuses without delay, and needs its plan promptly.
            return [p.address for p in running if not (p.name in self._unresponsive and p.ready)]
        self._next_probe_at = now + _PROBE_INTERVAL_SECONDS
        return [pod.address for pod in running]

    def record_report(self, running: Collection[Pod], report: RolloutReport) -> None:
        states = {pod.name: report.gateways.get(pod.address) for pod in running}
        missed = {name for name, state in states.items() if state is None}
        self._responsive = frozenset(states) - missed
        self._ready = frozenset(name for name, state in states.items() if state and state.ready)
        self._unresponsive = self._missed_calls.update(missed, self._context.clock())
        missed_once = missed - self._unresponsive
        self.in_doubt = any(pod.ready and pod.active and pod.name in missed_once for pod in running)
        if self._responsive:
            self._refusing = report.rollout is not None and not report.ready

    def send_peer_lists(self, running: Collection[Pod], report: RolloutReport, key: str) -> None:
        """Tell each gateway the addresses of the others, with which it shares sequences."""
        current = {address: state.peer_list for address, state in report.gateways.items() if state}
        for address, peer_list in gateway_diff.peer_list_updates(running, current).items():
            with suppress(UnavailableError):
                self._context.connect(address, key, _CALL_TIMEOUT_SECONDS).introduce(peer_list)

    def deploy(self, spec: PipelineSpec, access: PodAccess, key: str) -> None:
        self._ensure_service()
        body = pods.gateway_deployment(self._pipeline, spec, access, key, self._context.settings)
        self._applier.ensure(body)
        self.revision = pods.gateway_revision(body)

    def reconcile(self) -> None:
        nodes = {node.name: node for node in self._context.cache.nodes.values()}
        diff = gateway_diff.diff_gateways(self.pods(), nodes, self._responsive, self._unresponsive)
        for pod, in_service in diff.in_service:
            labels = {names.IN_SERVICE: str(in_service).lower()}
            self._context.api.label_pod(pod.namespace, pod.name, labels)
        for pod in diff.delete:
            self._context.api.delete_pod(pod.namespace, pod.name, force=True)
        if self._responsive:
            self._ensure_service()

    def spread(self, spec: PipelineSpec, node_names: Collection[str]) -> None:
        """Delete one of two gateways that a node loss has put on one node, to reschedule it."""
        requests = pods.gateway_requests(spec, self._context.settings)
        all_pods = self._context.cache.pods.values()
        available = frozenset(
            node.name
            for node in self._context.cache.nodes.values()
            if node.name in node_names and sizing.free_resources(node, all_pods).covers(requests)
        )
        # Try only once for each set of nodes, since the scheduler may choose the same node again.
        pod = gateway_diff.colocated_gateway(self.pods(), available)
        if pod and available != self._nodes_tried:
            self._context.api.delete_pod(pod.namespace, pod.name, force=False)
            self._nodes_tried = available
        elif available < self._nodes_tried:  # Forget a lost node, to try again when it returns.
            self._nodes_tried = available

    def _ensure_service(self) -> None:
        body = objects.service(self._pipeline, self._context.settings, refusing=self._refusing)
        self._applier.ensure(body)
