"""Nodes, pods and pipelines, reduced to what decisions depend on."""

import math
import signal
from collections.abc import Mapping
from dataclasses import dataclass, field

from kubernetes.utils.quantity import parse_quantity

from shardpipe.api.control import CONTROL_PORT, WORKER_PORT
from shardpipe.units import format_bytes
from shardpipe_operator import names
from shardpipe_operator.names import Object

_NORMAL_WAITS = ("ContainerCreating", "PodInitializing")
_SIGNALS = {128 + number: number.name for number in signal.Signals}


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

    def holds(self, other: "Resources") -> bool:
        return self.memory_bytes >= other.memory_bytes and self.millicores >= other.millicores


@dataclass(frozen=True)
class Taint:
    key: str
    value: str
    effect: str


@dataclass(frozen=True)
class Node:
    name: str
    allocatable: Resources
    withheld_bytes: int = 0
    """The memory that the kubelet already keeps from pods."""
    labels: dict[str, str] = field(default_factory=dict)
    taints: tuple[Taint, ...] = ()
    ready: bool = True
    cordoned: bool = False

    @classmethod
    def parse(cls, body: Object) -> "Node":
        spec, status = body.get("spec", {}), body.get("status", {})
        allocatable = Resources.parse(status.get("allocatable", {}))
        return cls(
            name=body["metadata"]["name"],
            allocatable=allocatable,
            withheld_bytes=(Resources.parse(status.get("capacity", {})) - allocatable).memory_bytes,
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
    node: str
    """Where it runs or, for a worker, is going to. Empty if that is open."""
    requests: Resources
    namespace: str = ""
    uid: str = ""
    pipeline_uid: str = ""
    role: str = ""
    revision: str = ""
    grants: frozenset[str] = frozenset()
    in_service: bool = True
    scheduled: bool = True
    ip: str = ""
    ready: bool = False
    terminating: bool = False
    ended: bool = False
    """For good: it was evicted, or the kubelet refused it."""
    trouble: str = ""
    """Why it does not run, if that will not pass by itself in a moment."""
    restarts: int = 0
    last_exit: str = ""

    @classmethod
    def parse(cls, body: Object) -> "Pod":
        metadata, spec, status = body["metadata"], body["spec"], body.get("status", {})
        labels, annotations = metadata.get("labels", {}), metadata.get("annotations", {})
        container: Object = next(iter(status.get("containerStatuses") or ()), {})
        requests = _requests(spec)
        ended = status.get("phase") in ("Failed", "Succeeded")
        last_exit = _last_exit(container, requests)
        return cls(
            name=metadata["name"],
            node=spec.get("nodeName") or annotations.get(names.NODE, ""),
            requests=requests,
            namespace=metadata["namespace"],
            uid=metadata["uid"],
            pipeline_uid=labels.get(names.PIPELINE_UID, ""),
            role=labels.get(names.ROLE, ""),
            revision=annotations.get(names.REVISION, ""),
            grants=frozenset(annotations.get(names.GRANTS, "").split()),
            in_service=labels.get(names.IN_SERVICE) == "true",
            scheduled="nodeName" in spec,
            ip="" if ended else status.get("podIP", ""),
            # The pod's own Ready condition can stay false after its node has come back.
            ready=bool(container.get("ready") and status.get("podIP") and not ended),
            terminating="deletionTimestamp" in metadata,
            ended=ended,
            trouble=_trouble(status, container, last_exit, ended),
            restarts=container.get("restartCount", 0)
            + bool(last_exit and "running" not in _state(container)),
            last_exit=last_exit,
        )

    @property
    def address(self) -> str:
        """Where the conductor finds it."""
        if self.role == "gateway":
            return f"{self.ip}:{CONTROL_PORT}"
        return self.tensor_address

    @property
    def tensor_address(self) -> str:
        return f"tcp://{self.ip}:{WORKER_PORT}"

    @property
    def live(self) -> bool:
        return not (self.terminating or self.ended)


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

    def owns(self, pod: Pod, role: names.Role) -> bool:
        return (pod.namespace, pod.pipeline_uid, pod.role) == (self.namespace, self.uid, role)


def _condition(status: Object, kind: str) -> Object:
    return next((found for found in status.get("conditions") or () if found["type"] == kind), {})


def _state(container: Object) -> Object:
    return container.get("state") or {}


def _requests(spec: Object) -> Resources:
    """As the scheduler counts them: init containers run alone, but for sidecars."""

    def of(holder: Object) -> Resources:
        return Resources.parse(holder.get("resources", {}).get("requests", {}))

    first = spec.get("initContainers", [])
    lasting = spec["containers"] + [one for one in first if one.get("restartPolicy") == "Always"]
    peaks = [sum(map(of, lasting), Resources()), *map(of, first), of(spec)]
    peak = Resources(max(p.memory_bytes for p in peaks), max(p.millicores for p in peaks))
    return peak + Resources.parse(spec.get("overhead", {}))


def _last_exit(container: Object, requests: Resources) -> str:
    ended = _state(container).get("terminated") or container.get("lastState", {}).get("terminated")
    if not ended:
        return ""
    code = ended.get("exitCode", 0)
    if ended.get("reason") == "OOMKilled":
        return f"was killed for memory (OOMKilled) at {format_bytes(requests.memory_bytes)}"
    if ended.get("reason") in ("Unknown", "ContainerStatusUnknown"):
        return "was stopped by a reboot"
    if code in _SIGNALS:
        return f"was killed by {_SIGNALS[code]}"
    last_words = (ended.get("message") or "").strip().rpartition("\n")[2][:200].rstrip(".")
    return f"exited with status {code}" + (f": {last_words}" if last_words else "")


def _trouble(status: Object, container: Object, last_exit: str, ended: bool) -> str:
    scheduling = _condition(status, "PodScheduled")
    waiting = _state(container).get("waiting")
    if ended and status.get("reason"):
        return f"was stopped by its node ({status['reason']}): {status.get('message', '')}"
    if scheduling.get("reason") == "Unschedulable":
        return f"can't be scheduled: {scheduling.get('message', '').partition('. ')[0]}"
    if ended or "terminated" in _state(container):
        return last_exit or "has ended"
    if not waiting or waiting.get("reason") in _NORMAL_WAITS:
        return ""
    if waiting.get("reason") == "CrashLoopBackOff":
        return last_exit
    if waiting.get("reason") in ("ErrImagePull", "ImagePullBackOff", "ErrImageNeverPull"):
        # One sentence for all three, between which the kubelet alternates.
        return f"can't pull the image {container.get('image', '')}"
    return f"can't start ({waiting.get('reason')}): {waiting.get('message', '')}"
