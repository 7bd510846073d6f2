"""The installation that the tests share, and a pipeline as its user sees it."""

import itertools
import json
import secrets
import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from shardpipe.errors import ShardpipeError
from shardpipe.protocol.client import InferenceClient
from tests.cluster.driver import CommandError, wait_for
from tests.support.graphs import mlp, run_whole
from tests.support.shards import assert_close
from tests.support.traffic import Traffic

ROOT = Path(__file__).parents[2]
CHART = ROOT / "charts/shardpipe"
SYSTEM = "shardpipe-system"
OPERATOR = "shardpipe-operator"
POOL = {"pool": "e2e"}
WIDTH = 32
_WAIT_SECONDS = 240


@dataclass(frozen=True)
class Model:
    path: Path
    uri: str


class Installation:
    def __init__(self, cluster, folder, hub_url):
        self.cluster = cluster
        self.folder = folder
        self.url = cluster.serve(folder)
        self.values = {
            "operator": {"nodeSelector": {"pool": "system"}},
            "worker": {"env": [{"name": "HF_ENDPOINT", "value": hub_url}]},
        }

    def model(self, seed=0, widths=(WIDTH,) * 9):
        path = self.folder / f"mlp-{seed}-{len(widths)}x{max(widths)}.onnx"
        if not path.exists():
            mlp(path, widths, seed)
        return Model(path, f"{self.url}/{path.name}")

    def helm(self, verb, *options, chart=CHART):
        release = ("shardpipe", chart, "-n", SYSTEM, "--wait", "--timeout=4m")
        self.cluster.helm(verb, *release, "-f", "-", *options, stdin=json.dumps(self.values))

    def restricted_namespace(self, name):
        self.cluster.create_namespace(name)
        self.cluster.kubectl(
            "label", "namespace", name, "pod-security.kubernetes.io/enforce=restricted"
        )

    def operator_pods(self):
        return self.cluster.items("pods", "app.kubernetes.io/component=operator", SYSTEM)

    def writes(self):
        return self.cluster.api_writes(OPERATOR, SYSTEM)

    def restart_operator(self):
        self.cluster.kubectl("delete", "pods", "--all", "-n", SYSTEM)

    @contextmanager
    def operator_stopped(self):
        scale = ("scale", "deployment", OPERATOR, "-n", SYSTEM)
        self.cluster.kubectl(*scale, "--replicas=0")
        try:
            wait_for(lambda: not self.operator_pods(), "the operator to stop")
            yield
        finally:
            self.cluster.start_api_server()
            self.cluster.kubectl(*scale, "--replicas=1")

    @contextmanager
    def pipeline(self, name="mlp", namespace=None):
        """A pipeline that is not applied yet, in a namespace at the `restricted` level."""
        if namespace is None:
            namespace = f"e2e-{secrets.token_hex(3)}"
            self.restricted_namespace(namespace)
        pipeline = Pipeline(self.cluster, name, namespace)
        try:
            yield pipeline
        finally:
            self.cluster.start_api_server()
            pipeline.kubectl("delete", "pipe", name, "--ignore-not-found")
            # Without waiting for the garbage collector, so that the next test's pods fit.
            pipeline.kubectl("delete", "deployments,pods", "-l", pipeline.selector, "--wait=false")


class Pipeline:
    def __init__(self, cluster, name, namespace):
        self.cluster, self.name, self.namespace = cluster, name, namespace
        self.selector = f"shardpipe.dev/pipeline={name}"

    def kubectl(self, *args, **options):
        return self.cluster.kubectl("-n", self.namespace, *args, **options)

    def apply(self, model, nodes=(), **spec):
        source = {"uri": model.uri} if isinstance(model, Model) else model
        nodes = {"selector": POOL, "memory": "300Mi", "cpu": "500m", **dict(nodes)}
        nodes = {key: value for key, value in nodes.items() if value is not None}
        self.cluster.apply(
            manifest(self.name, {"model": source, "nodes": nodes, **spec}), namespace=self.namespace
        )

    def edit(self, **spec):
        self.kubectl("patch", "pipe", self.name, "--type=merge", "-p", json.dumps({"spec": spec}))

    def wait_ready(self):
        try:
            self.cluster.wait(f"pipe/{self.name}", "Ready", self.namespace, _WAIT_SECONDS)
        except CommandError as error:
            raise AssertionError(json.dumps(self.status(), indent=1)) from error
        return self.status()

    def status(self):
        """The status, which is empty until the operator has seen the latest edit."""
        found = self.cluster.get("pipe", self.name, self.namespace)
        status = found.get("status", {})
        return status if status.get("observedGeneration") == found["metadata"]["generation"] else {}

    def wait_until(self, condition=lambda status: True, **fields):
        """Wait for a status that meets the condition and has these values."""
        seen = {}

        def check():
            nonlocal seen
            seen = self.status()
            return seen and fields.items() <= seen.items() and condition(seen) and seen

        try:
            return wait_for(check, f"the status {fields}", _WAIT_SECONDS)
        except AssertionError as error:
            raise AssertionError(f"{error} It is: {json.dumps(seen, indent=1)}") from None

    def wait_serving(self, nodes, **fields):
        names = {getattr(node, "name", node) for node in nodes}
        return self.wait_until(
            lambda status: (
                serving_nodes(status) == names and not has_condition(status, "Progressing")
            ),
            **fields,
        )

    def pods(self, role):
        selector = f"{self.selector},app.kubernetes.io/component={role}"
        found = self.cluster.items("pods", selector, self.namespace)
        return [pod for pod in found if "deletionTimestamp" not in pod["metadata"]]

    def workers(self):
        return {pod["spec"].get("nodeName"): pod for pod in self.pods("worker")}

    def processes(self):
        """Pod names and restart counts, which change when a pod is replaced or restarted."""
        return {
            (pod["metadata"]["name"], pod["status"]["containerStatuses"][0]["restartCount"])
            for pod in self.pods("worker") + self.pods("gateway")
        }

    def nodes_without_gateway(self):
        names = set(self.workers()) - {pod["spec"]["nodeName"] for pod in self.pods("gateway")}
        return [self.cluster.nodes[name] for name in sorted(names)]

    def endpoints(self):
        return self.cluster.endpoints(self.name, "http", self.namespace)

    def client(self, token=None):
        return InferenceClient(wait_for(self.endpoints, "an endpoint")[0], token)

    def assert_serves(self, model, token=None):
        with self.client(token) as client:
            assert_close(client.infer(self.name, _sample(0)), run_whole(model.path, _sample(0)))

    @contextmanager
    def traffic(self, *models):
        """Steady requests through the Service. Each response must match one of `models`."""
        files, requests = [model.path for model in models], map(_sample, range(8))
        with (
            _ServiceProxy(self) as service,
            Traffic(service.infer, files, requests, clients=2, pause_seconds=0.03) as traffic,
        ):
            yield traffic

    def wait_event(self, reason, text=""):
        def find():
            events = self.cluster.items("events", namespace=self.namespace)
            return [e for e in events if e["reason"] == reason and text in e["message"]]

        return wait_for(find, f"a {reason} event with {text!r}")[-1]


class _ServiceProxy:
    """Stands in for kube-proxy: sends requests round-robin to the Service's ready endpoints."""

    def __init__(self, pipeline):
        self._pipeline = pipeline
        self._endpoints = wait_for(pipeline.endpoints, "the Service to have an endpoint")
        self._request_numbers = itertools.count()
        self._stop = threading.Event()
        self._watcher = threading.Thread(target=self._watch_endpoints, daemon=True)

    def __enter__(self):
        self._watcher.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._watcher.join(60)

    def infer(self, inputs):
        endpoints = self._endpoints
        assert endpoints, "The Service has no endpoint."
        address = endpoints[next(self._request_numbers) % len(endpoints)]
        try:
            with InferenceClient(address) as client:
                return client.infer(self._pipeline.name, inputs)
        except ShardpipeError as error:
            raise AssertionError(f"{time.strftime('%X')} {address}: {error}") from error

    def _watch_endpoints(self):
        while not self._stop.wait(1.5):
            # Like kube-proxy, keep the last known endpoints while the API server is down.
            with suppress(CommandError):
                self._endpoints = self._pipeline.endpoints()


def _sample(seed):
    return {"x": np.random.default_rng(seed).normal(size=(1, WIDTH)).astype(np.float32)}


def manifest(name, spec):
    return {
        "apiVersion": "shardpipe.dev/v1alpha1",
        "kind": "InferencePipeline",
        "metadata": {"name": name},
        "spec": spec,
    }


def secret(name, token):
    metadata = {"name": name}
    return {
        "apiVersion": "v1",
        "kind": "Secret",
        "metadata": metadata,
        "stringData": {"token": token},
    }


def serving_nodes(status):
    return {node["name"] for node in status.get("nodes", ()) if node["state"] == "Serving"}


def node_status(status, name):
    return next(node for node in status["nodes"] if node["name"] == name)


def has_condition(status, condition):
    return any((c["type"], c["status"]) == (condition, "True") for c in status["conditions"])
