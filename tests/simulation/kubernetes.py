"""Kubernetes in memory: a control plane and kubelets, and the real operator on top of them.

Pods run the gateways and workers of `SimulatedCluster`. Use it in a `with` block, in `simulate`.
"""

import asyncio
import base64
import itertools
from contextlib import suppress
from dataclasses import dataclass

from shardpipe.api.control import CONTROL_PORT, WORKER_PORT
from shardpipe.api.spec import KIND
from shardpipe.control.rollout_format import load_rollout
from shardpipe.errors import UnavailableError
from shardpipe_operator import names
from shardpipe_operator.controllers import workers
from shardpipe_operator.controllers.context import OperatorContext
from shardpipe_operator.controllers.pipeline import PipelineReconciler
from shardpipe_operator.kube.cache import ClusterCache
from shardpipe_operator.kube.models import NodeInfo, Pod
from shardpipe_operator.manifests.objects import ROLLOUT_ENTRY
from shardpipe_operator.scheduling.sizing import free_resources
from shardpipe_operator.settings import Settings
from tests.simulation.cluster import SimulatedCluster
from tests.simulation.kubernetes_api import ApiServer
from tests.simulation.workers import make_plan

PIPELINE = "net"
NODE_GRACE_SECONDS = 8
"""How long a silent node stays Ready. Shorter than by default, so that schedules are short."""
_SYNC_SECONDS, _WATCH_LAG_SECONDS = 0.5, 0.15
_START_SECONDS, _RESTART_SECONDS, _GATEWAY_DRAIN_SECONDS = 1, 3, 5


class OperatorKilled(BaseException):
    """Raised from an API call, to end the operator in the middle of a pass."""


class _NoGateway:
    """The client of an address at which nothing listens."""

    def state(self, *_):
        raise UnavailableError("The connection was refused.")

    survey = roll_out = introduce = state


@dataclass
class Container:
    """A kubelet's record of one pod."""

    node: str
    role: str
    ip: str
    start_at: float
    stop_at: float | None = None
    process: object = None
    restarts: int = 0
    last_exit: dict | None = None


class SimulatedKubernetes(SimulatedCluster):
    def __init__(self):
        super().__init__()
        self.api = ApiServer()
        self.containers = {}
        """By pod name."""
        self.down_since = {}
        """When each node that is cut off or switched off went silent."""
        self.cut_off = set()
        """The requests that were in flight on a gateway when its own node was lost."""
        self.reconciler = self._operator = None
        self._now = asyncio.get_running_loop().time
        self._numbers = itertools.count(1)

    def __enter__(self):
        super().__enter__()
        self._patch.setattr(workers, "make_plan", make_plan)
        self._control_plane = asyncio.create_task(self._run_control_plane())
        return self

    def __exit__(self, *_):
        self.stop_operator()
        self._control_plane.cancel()
        super().__exit__()

    # What a user does and sees.

    def add_node(self, name, memory):
        resources = {"memory": memory, "cpu": "4"}
        status = {"allocatable": resources, "capacity": resources}
        self.api.put({"kind": "Node", "metadata": {"name": name}, "spec": {}, "status": status})

    def apply_pipeline(self, spec):
        empty = {"kind": KIND, "metadata": {"name": PIPELINE, "generation": 0}}
        body = self.api.objects.get((KIND, PIPELINE), empty)
        if body.get("spec") != spec:
            metadata = body["metadata"] | {"generation": body["metadata"]["generation"] + 1}
            self.api.put(body | {"metadata": metadata, "spec": spec})

    @property
    def pipeline(self):
        return self.api.objects[KIND, PIPELINE]

    def pods(self, role):
        return [pod for pod in self.api.all("Pod") if pod["metadata"]["labels"][names.ROLE] == role]

    def stored_rollout(self):
        found = self.api.objects.get(("ConfigMap", f"{PIPELINE}-rollout"))
        return found and load_rollout(base64.b64decode(found["binaryData"][ROLLOUT_ENTRY]))

    def endpoints(self):
        """Return the running gateways to which the Service sends requests."""
        return [
            container.process
            for pod in self.pods("gateway")
            if pod["metadata"]["labels"][names.IN_SERVICE] == "true"
            if "deletionTimestamp" not in pod["metadata"]
            if (container := self.containers.get(pod["metadata"]["name"]))
            if container.node not in self.down_since and _is_ready(container)
        ]

    def refusals(self):
        """Return the errors that clients got from gateways that they could reach."""
        tasks = (
            r.task for r in self.requests if not (r.task.cancelled() or r.task in self.cut_off)
        )
        return [str(task.exception()) for task in tasks if task.exception()]

    # Faults.

    def disconnect_node(self, node):
        self.down_since[node] = self._now()
        for container in self._running_on(node):
            self.network.isolate(container.process.address)
            in_flight = (r for r in self.requests if r.gateway is container.process)
            self.cut_off.update(r.task for r in in_flight if not r.task.done())

    def reconnect_node(self, node, *, reboot):
        del self.down_since[node]
        for container in self._running_on(node):
            address = container.process.address
            if reboot:
                self.kill_container(container, {"exitCode": 255, "reason": "Unknown"})
            self.network.restore(address)

    def kill_container(self, container, last_exit=None):
        if container.process:
            container.process.kill()
            container.process, container.last_exit = None, last_exit
            container.start_at = self._now() + _RESTART_SECONDS

    def evict(self, name):
        """Evict a pod as a kubelet does under memory pressure: it stays, in the phase Failed."""
        self.kill_container(self.containers.pop(name))
        status = {"phase": "Failed", "reason": "Evicted", "containerStatuses": []}
        self.api.patch("Pod", name, status=status)

    # The operator.

    def start_operator(self, image="shardpipe:1"):
        self.stop_operator()
        self._operator = asyncio.create_task(self._run_operator(Settings(image=image)))

    def stop_operator(self):
        if self._operator:
            self._operator.cancel()

    def connect(self, address, key="", timeout_seconds=0):
        for container in self.containers.values():
            if container.process and f"{container.ip}:{CONTROL_PORT}" == address:
                return container.process
        return _NoGateway()

    async def _run_operator(self, settings):
        """Do what handlers.py and the reconciler's thread do, in virtual time."""
        loop, cache, woken = asyncio.get_running_loop(), ClusterCache(self.api), asyncio.Event()
        stores = {"Node": cache.nodes, "Pod": cache.pods, KIND: cache.pipelines}
        context = OperatorContext(
            self.api, cache, settings, self._now, self.connect, self.controller
        )

        def deliver(body, deleted):
            if stores[body["kind"]].update(body, deleted=deleted) or body["kind"] == KIND:
                woken.set()

        def watch(body, deleted):
            if body["kind"] in stores:
                loop.call_later(_WATCH_LAG_SECONDS, deliver, body, deleted)

        self.api.watchers.append(watch)
        try:
            while True:
                with suppress(UnavailableError):
                    cache.refresh()
                    break
                await asyncio.sleep(2)
            [pipeline] = cache.pipelines.values()
            self.reconciler = PipelineReconciler(pipeline, context)
            for sleep in self.reconciler.run_actions():
                if sleep.until_woken:
                    timer = loop.call_later(sleep.seconds, woken.set)
                    await woken.wait()
                    timer.cancel()
                    woken.clear()
                else:
                    await asyncio.sleep(sleep.seconds)
        except OperatorKilled:
            loop.call_later(_RESTART_SECONDS, self._restart_if_current, self._operator, settings)
        finally:
            self.api.watchers.remove(watch)

    def _restart_if_current(self, operator, settings):
        if operator is self._operator:
            self.start_operator(settings.image)

    # The control plane and the kubelets.

    async def _run_control_plane(self):
        while True:
            self._sync_containers()
            if not self.api.is_down:
                self._monitor_nodes()
                self._sync_deployment()
                self._schedule()
                self._sync_pods()
            await asyncio.sleep(_SYNC_SECONDS)

    def _monitor_nodes(self):
        for node in self.api.all("Node"):
            name = node["metadata"]["name"]
            is_lost = self._now() - self.down_since.get(name, self._now()) > NODE_GRACE_SECONDS
            ready = {"type": "Ready", "status": "Unknown" if is_lost else "True"}
            self.api.patch("Node", name, status={"conditions": [ready]})

    def _sync_deployment(self):
        """Start every new pod at once, and remove an old pod only when it is surplus."""
        deployment = self.api.objects.get(("Deployment", f"{PIPELINE}-gateway"))
        if deployment is None:
            return
        replicas, template = deployment["spec"]["replicas"], deployment["spec"]["template"]
        pods = [pod for pod in self.pods("gateway") if _is_active(pod)]
        annotations = template["metadata"]["annotations"]
        current = [pod for pod in pods if pod["metadata"]["annotations"] == annotations]
        for _ in range(replicas - len(current)):
            metadata = template["metadata"] | {"generateName": f"{PIPELINE}-gateway-"}
            self.api.put({"kind": "Pod", "metadata": metadata, "spec": template["spec"]})
        current.sort(key=_is_reported_ready, reverse=True)
        old = sorted((pod for pod in pods if pod not in current), key=_is_reported_ready)[::-1]
        missing = max(0, replicas - sum(map(_is_reported_ready, current)))
        for pod in current[replicas:] + old[missing:]:
            self.api.terminate_pod(pod["metadata"]["name"])

    def _schedule(self):
        """Bind each pending pod to a node that fits it, with as few gateways as possible."""
        for body in [pod for pod in self.api.all("Pod") if "nodeName" not in pod["spec"]]:
            pod = Pod.parse(body)
            bound = [Pod.parse(one) for one in self.api.all("Pod") if "nodeName" in one["spec"]]
            gateway_nodes = [one.node for one in bound if one.role == "gateway" and one.active]
            fitting = [
                node.name
                for node in map(NodeInfo.parse, self.api.all("Node"))
                if node.ready and not node.cordoned and pod.node in ("", node.name)
                if free_resources(node, bound).covers(pod.requests)
            ]
            if fitting:
                spec = {"nodeName": min(fitting, key=gateway_nodes.count)}
                self.api.patch("Pod", pod.name, spec=spec, status={"conditions": []})
            else:
                pending = {"type": "PodScheduled", "reason": "Unschedulable", "message": "No node"}
                self.api.patch("Pod", pod.name, status={"conditions": [pending]})

    def _sync_pods(self):
        """Do the kubelets' work that needs the API server: follow pods, and report on them."""
        for name, container in list(self.containers.items()):
            if container.node not in self.down_since and ("Pod", name) not in self.api.objects:
                self.kill_container(self.containers.pop(name))
        for pod in self.api.all("Pod"):
            name, node = pod["metadata"]["name"], pod["spec"].get("nodeName")
            if node is None or node in self.down_since or _has_failed(pod):
                continue
            if name not in self.containers:
                role, ip = pod["metadata"]["labels"][names.ROLE], f"10.0.0.{next(self._numbers)}"
                self.containers[name] = Container(node, role, ip, self._now() + _START_SECONDS)
            container = self.containers[name]
            if "deletionTimestamp" in pod["metadata"] and container.stop_at is None:
                container.stop_at = self._now() + _GATEWAY_DRAIN_SECONDS * (
                    container.role == "gateway"
                )
            if container.stop_at is not None and self._now() >= container.stop_at:
                self.kill_container(self.containers.pop(name))
                self.api.remove("Pod", name)
            else:
                self.api.patch("Pod", name, status=_pod_status(container))

    def _sync_containers(self):
        for container in self.containers.values():
            is_due = container.process is None and self._now() >= container.start_at
            if is_due and container.stop_at is None and container.node not in self.down_since:
                container.restarts += container.last_exit is not None
                container.process = self._start_process(container)

    def _start_process(self, container):
        if container.role == "worker":
            return self.start_worker(container.node, f"tcp://{container.ip}:{WORKER_PORT}")
        return self.start_gateway(f"gateway-{next(self._numbers)}", self.stored_rollout())

    def _running_on(self, node):
        return [one for one in self.containers.values() if one.node == node and one.process]


def _is_ready(container):
    process = container.process
    return bool(process) and (container.role == "worker" or not process.backend.unready_reason)


def _pod_status(container):
    reason = "CrashLoopBackOff" if container.last_exit else "ContainerCreating"
    status = {
        "ready": _is_ready(container),
        "restartCount": container.restarts,
        "state": {"running": {}} if container.process else {"waiting": {"reason": reason}},
        "lastState": {"terminated": container.last_exit} if container.last_exit else {},
    }
    return {"phase": "Running", "podIP": container.ip, "containerStatuses": [status]}


def _has_failed(pod):
    return pod.get("status", {}).get("phase") == "Failed"


def _is_active(pod):
    return not (_has_failed(pod) or "deletionTimestamp" in pod["metadata"])


def _is_reported_ready(pod):
    return any(status["ready"] for status in pod.get("status", {}).get("containerStatuses", ()))
