"""Nodes, pods and pipelines, reduced to the fields that the operator's decisions depend on."""

import math
import signal
from collections.abc import Mapping
from dataclasses import dataclass, field

from kubernetes.utils.quantity import parse_quantity

from shardpipe.api.control import CONTROL_PORT, WORKER_PORT
from shardpipe.units import format_bytes
from shardpipe_operator import names
from shardpipe_operator.names import Object

_NORMAL_WAIT_REASONS = ("ContainerCreating", "PodInitializing")
_SIGNAL_BY_EXIT_CODE = {128 + number: number.name for number in signal.Signals}


@dataclass(frozen=True)
class Resources:
    memory_bytes: int = 0
    millicores: int = 0

    @classmethod
    def parse(cls, quantities: Mapping[str, str]) -> "Resources":
        return cls(
            math.ceil(parse_quantity(quantities.get("memory", "0"))),
            math.ceil(parse_quantity(quantities.get("cpu", "0")) * 1000),
        )

    def __add__(self, other: "Resources") -> "Resources":
        return Resources(self.memory_bytes + other.memory_bytes, self.millicores + other.millicores)

    def __sub__(self, other: "Resources") -> "Resources":
        return Resources(self.memory_bytes - other.memory_bytes, self.millicores - other.millicores)

    def covers(self, other: "Resources") -> bool:
        return self.memory_bytes >= other.memory_bytes and self.millicores >= other.millicores


@dataclass(frozen=True)
class Taint:
    key: str
    value: str
    effect: str


@dataclass(frozen=True)
class NodeInfo:
    name: str
    allocatable: Resources
    reserved_bytes: int = 0  # What the kubelet already reserves: capacity minus allocatable.
    labels: dict[str, str] = field(default_factory=dict)
    taints: tuple[Taint, ...] = ()
    ready: bool = True
    cordoned: bool = False

    @classmethod
    def parse(cls, body: Object) -> "NodeInfo":
        spec, status = body.get("spec", {}), body.get("status", {})
        allocatable = Resources.parse(status.get("allocatable", {}))
        return cls(
            name=body["metadata"]["name"],
            allocatable=allocatable,
            reserved_bytes=(Resources.parse(status.get("capacity", {})) - allocatable).memory_bytes,
            labels=body["metadata"].get("labels", {}),
            taints=tuple(
                Taint(taint["key"], taint.get("value", ""), taint["effect"])
                for taint in spec.get("taints", ())
            ),
            ready=_condition(status, "Ready").get("status") == "True",
            cordoned=spec.get("unschedulable", False),
        )


@dataclass(frozen=True)
class Pod:
    name: str
    node: str  # Where the pod runs, or where a worker is pinned. Empty if undecided.
    requests: Resources
    namespace: str = ""
    pipeline_uid: str = ""
    role: str = ""
    revision: str = ""  # A fingerprint of the settings that the pod was created with.
    grants: frozenset[str] = frozenset()  # The volume claims, tokens and device that it was given.
    in_service: bool = True  # Whether a gateway has the label that the Service selects.
    scheduled: bool = True
    ip: str = ""
    ready: bool = False
    terminating: bool = False
    terminated: bool = False  # It will never run again: it was evicted, or the kubelet rejected it.
    problem: str = ""  # Why the pod is not running. Empty if it runs or is starting normally.
    restarts: int = 0
    last_exit: str = ""  # How the container last ended, such as "was killed by SIGKILL".

    @classmethod
    def parse(cls, body: Object) -> "Pod":
        metadata, spec, status = body["metadata"], body["spec"], body.get("status", {})
        labels, annotations = metadata.get("labels", {}), metadata.get("annotations", {})
        container: Object = next(iter(status.get("containerStatuses") or ()), {})
        requests = _requests(spec)
        terminated = status.get("phase") in ("Failed", "Succeeded")
        last_exit = _last_exit(container, requests)
        return cls(
            name=metadata["name"],
            node=spec.get("nodeName") or annotations.get(names.NODE, ""),
            requests=requests,
            namespace=metadata["namespace"],
            pipeline_uid=labels.get(names.PIPELINE_UID, ""),
            role=labels.get(names.ROLE, ""),
            revision=annotations.get(names.REVISION, ""),
            grants=frozenset(annotations.get(names.GRANTS, "").split()),
            in_service=labels.get(names.IN_SERVICE) == "true",
            scheduled="nodeName" in spec,
            ip="" if terminated else status.get("podIP", ""),
            # The pod's own Ready condition can stay false after its node has come back.
            ready=bool(container.get("ready") and status.get("podIP") and not terminated),
            terminating="deletionTimestamp" in metadata,
            terminated=terminated,
            problem=_problem(status, container, last_exit, terminated),
            # An exit counts at once, although restartCount rises only at the next start.
            restarts=container.get("restartCount", 0)
            + bool(last_exit and "running" not in _state(container)),
            last_exit=last_exit,
        )

    @property
    def address(self) -> str:
        """The address by which the rollout controller knows this pod."""
        return f"{self.ip}:{CONTROL_PORT}" if self.role == "gateway" else self.zmq_address

    @property
    def zmq_address(self) -> str:
        return f"tcp://{self.ip}:{WORKER_PORT}"

    @property
    def active(self) -> bool:
        return not (self.terminating or self.terminated)

    @property
    def serving(self) -> bool:
        return self.active and self.ready and self.in_service


@dataclass(frozen=True)
class Pipeline:
    namespace: str
    name: str
    uid: str
    generation: int = 1
    spec: object = None
    terminating: bool = False
    status: object = field(default=None, compare=False)

    @classmethod
    def parse(cls, body: Object) -> "Pipeline":
        metadata = body["metadata"]
        return cls(
            namespace=metadata["namespace"],
            name=metadata["name"],
            uid=metadata["uid"],
            generation=metadata["generation"],
            spec=body.get("spec", {}),
            terminating="deletionTimestamp" in metadata,
            status=body.get("status"),
        )

    def __str__(self) -> str:
        return f"{self.namespace}/{self.name}"

    def owns(self, pod: Pod, role: names.Role) -> bool:
        return (pod.namespace, pod.pipeline_uid, pod.role) == (self.namespace, self.uid, role)


def _condition(status: Object, kind: str) -> Object:
    return next((found for found in status.get("conditions") or () if found["type"] == kind), {})


def _state(container: Object) -> Object:
    return container.get("state") or {}


def _requests(spec: Object) -> Resources:
    """Sum a pod's requests as the scheduler does: init containers, except sidecars, run alone."""

    def requested(by: Object) -> Resources:
        return Resources.parse(by.get("resources", {}).get("requests", {}))

    init_containers = spec.get("initContainers", [])
    sidecars = [one for one in init_containers if one.get("restartPolicy") == "Always"]
    running = sum(map(requested, spec["containers"] + sidecars), Resources())
    peaks = [running, *map(requested, init_containers), requested(spec)]
    peak = Resources(max(p.memory_bytes for p in peaks), max(p.millicores for p in peaks))
    return peak + Resources.parse(spec.get("overhead", {}))


def _last_exit(container: Object, requests: Resources) -> str:
    state = _state(container).get("terminated") or container.get("lastState", {}).get("terminated")
    if not state:
        return ""
    code = state.get("exitCode", 0)
    if state.get("reason") == "OOMKilled":
        return f"was killed for memory (OOMKilled) at {format_bytes(requests.memory_bytes)}"
    if state.get("reason") in ("Unknown", "ContainerStatusUnknown"):
        return "was stopped by a reboot"
    if code in _SIGNAL_BY_EXIT_CODE:
        return f"was killed by {_SIGNAL_BY_EXIT_CODE[code]}"
    last_line = (state.get("message") or "").strip().rpartition("\n")[2][:200].rstrip(".")
    return f"exited with status {code}" + (f": {last_line}" if last_line else "")


def _problem(status: Object, container: Object, last_exit: str, terminated: bool) -> str:
    scheduling = _condition(status, "PodScheduled")
    waiting = _state(container).get("waiting")
    if terminated and status.get("reason"):
        return f"was stopped by its node ({status['reason']}): {status.get('message', '')}"
    if scheduling.get("reason") == "Unschedulable":
        return f"can't be scheduled: {scheduling.get('message', '').partition('. ')[0]}"
    if terminated or "terminated" in _state(container):
        return last_exit or "has ended"
    if not waiting or waiting.get("reason") in _NORMAL_WAIT_REASONS:
        return ""
    if waiting.get("reason") == "CrashLoopBackOff":
        return last_exit
    if waiting.get("reason") in ("ErrImagePull", "ImagePullBackOff", "ErrImageNeverPull"):
        # The kubelet alternates between these reasons, so one message keeps the status stable.
        return f"can't pull the image {container.get('image', '')}"
    return f"can't start ({waiting.get('reason')}): {waiting.get('message', '')}"
