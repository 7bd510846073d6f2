"""Keeps one pipeline's gateways and its Service: remembers who answers, and acts on it."""

import time
from collections.abc import Collection
from contextlib import suppress

from shardpipe.api.spec import PipelineSpec
from shardpipe.control.gateway_client import GatewayClient
from shardpipe.control.rollout_controller import RolloutReport
from shardpipe.errors import UnavailableError
from shardpipe_operator import names
from shardpipe_operator.controllers.apply import Applier
from shardpipe_operator.kube.cache import ClusterCache
from shardpipe_operator.kube.client import Api
from shardpipe_operator.kube.models import Pipeline, Pod
from shardpipe_operator.manifests import objects, pods
from shardpipe_operator.manifests.references import Access
from shardpipe_operator.scheduling import gateway_diff, sizing
from shardpipe_operator.scheduling.timers import Stopwatch
from shardpipe_operator.settings import Settings

_SILENT_AFTER_SECONDS = 1.0
"""From the first missed call, so that it takes a second one."""
_ASK_SILENT_SECONDS = 6.0
_CALL_SECONDS = 2.0


class GatewayReconciler:
    def __init__(
        self,
        pipeline: Pipeline,
        api: Api,
        inventory: ClusterCache,
        owned: Applier,
        settings: Settings,
    ) -> None:
        self._pipeline = pipeline
        self._api, self._inventory, self._owned, self._settings = api, inventory, owned, settings
        self.revision = ""
        """Of the Deployment's pods. Empty until the Deployment is known to exist."""
        self.in_doubt = False
        """One has missed a single call, which is no news yet: a busy board causes those."""
        self._answering: frozenset[str] = frozenset()
        self._silent: frozenset[str] = frozenset()
        self._ready: frozenset[str] = frozenset()
        self._silence = Stopwatch()
        self._ask_silent_at = 0.0
        self._refusing = False
        self._spread_over: frozenset[str] = frozenset()

    def pods(self) -> list[Pod]:
        found = (p for p in self._inventory.pods.values() if self._pipeline.owns(p, "gateway"))
        return sorted(found, key=lambda pod: pod.name)

    def outdated(self) -> list[Pod]:
        return [pod for pod in self.pods() if pod.live and self.revision not in ("", pod.revision)]

    def image_runs(self) -> bool:
        """Gateways have the workers' image, and get a new one first."""
        return any(pod.ready and pod.revision == self.revision for pod in self.pods())

    def placed_count(self) -> int:
        return sum(pod.scheduled or bool(pod.trouble) for pod in self.pods())

    def serving_count(self) -> int:
        in_service = (pod for pod in self.pods() if pod.live and pod.ready and pod.in_service)
        return sum(pod.name in self._ready for pod in in_service)

    def troubles(self) -> dict[str, str]:
        return {
            pod.name: pod.trouble or f"on {pod.node} does not answer"
            for pod in self.pods()
            if pod.live
            if pod.trouble or (pod.name in self._silent and (pod.ready or not pod.in_service))
        }

    def addresses(self, running: Collection[Pod]) -> list[str]:
        """Those to call now. A silent one is called seldom, since all else waits for the call."""
        now = time.monotonic()
        if now < self._ask_silent_at:
            # One that is still starting refuses at once, and should get its plan at once.
            return [p.address for p in running if not (p.name in self._silent and p.ready)]
        self._ask_silent_at = now + _ASK_SILENT_SECONDS
        return [pod.address for pod in running]

    def note(self, running: Collection[Pod], report: RolloutReport) -> None:
        states = {pod.name: report.gateways.get(pod.address) for pod in running}
        missed = {name for name, state in states.items() if state is None}
        self._answering = frozenset(states) - missed
        self._ready = frozenset(name for name, state in states.items() if state and state.ready)
        self._silent = self._silence.lasting(missed, _SILENT_AFTER_SECONDS, time.monotonic())
        self.in_doubt = any(p.ready and p.live and p.name in missed - self._silent for p in running)
        if self._answering:
            self._refusing = report.rollout is not None and not report.ready

    def introduce(self, running: Collection[Pod], report: RolloutReport, key: str) -> None:
        """Tell each gateway of the others, with which it shares streams."""
        told = {address: state.peer_list for address, state in report.gateways.items() if state}
        for address, peer_list in gateway_diff.introductions(running, told).items():
            with suppress(UnavailableError):
                GatewayClient(address, key, _CALL_SECONDS).introduce(peer_list)

    def deploy(self, spec: PipelineSpec, access: Access, key: str) -> None:
        self._ensure_service()
        deployment = pods.gateway_deployment(self._pipeline, spec, access, key, self._settings)
        self._owned.ensure(deployment)
        self.revision = pods.gateway_revision(deployment)

    def tend(self) -> None:
        nodes = {node.name: node for node in self._inventory.nodes.values()}
        changes = gateway_diff.tend(self.pods(), nodes, self._answering, self._silent)
        for pod, in_service in changes.in_service:
            labels = {names.IN_SERVICE: str(in_service).lower()}
            self._api.label_pod(pod.namespace, pod.name, labels)
        for pod in changes.delete:
            self._api.delete_pod(pod.namespace, pod.name, at_once=True)
        if self._answering:
            self._ensure_service()

    def spread(self, spec: PipelineSpec, node_names: Collection[str]) -> None:
        """Part two gateways that the loss of a node has brought together."""
        needs = pods.gateway_requests(spec, self._settings)
        everyone = self._inventory.pods.values()
        roomy = frozenset(
            node.name
            for node in self._inventory.nodes.values()
            if node.name in node_names and sizing.room(node, everyone).holds(needs)
        )
        # Once for each set of nodes: the scheduler has the last word.
        if roomy != self._spread_over and (pod := gateway_diff.crowded(self.pods(), roomy)):
            self._api.delete_pod(pod.namespace, pod.name, at_once=False)
            self._spread_over = roomy
        elif roomy < self._spread_over:
            self._spread_over = roomy

    def _ensure_service(self) -> None:
        self._owned.ensure(objects.service(self._pipeline, self._settings, refusing=self._refusing))
