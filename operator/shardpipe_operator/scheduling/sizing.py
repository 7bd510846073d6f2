"""Which nodes may have a worker, and how large it is on each."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from shardpipe.api.spec import Nodes, Toleration
from shardpipe.spec.validation import MIN_WORKER_BYTES
from shardpipe.units import MIB, format_bytes, parse_bytes, parse_cores
from shardpipe_operator.kube.models import Node, Pod, Resources, Taint
from shardpipe_operator.settings import Settings

_SERVER_LABEL = "node-role.kubernetes.io/control-plane"
_UNSHARED_BYTES = 512 * MIB
"""Up to this a worker takes all that is free: half of it would serve no pipeline well."""
_MEMORY_STEP_BYTES = 16 * MIB
_CPU_STEP_MILLICORES = 10


@dataclass(frozen=True)
class Size:
    requests: Resources
    threads: int
    cpu_limited: bool


def matches(node: Node, wanted: Nodes) -> bool:
    return wanted.selector.items() <= node.labels.items()


def obstacle(node: Node, wanted: Nodes) -> str:
    """Why a node may have no worker, whatever room it has. Empty if it may."""
    if not matches(node, wanted):
        return "does not match nodes.selector"
    if not node.ready:
        return "is not ready"
    if node.cordoned:
        return "is cordoned"
    for taint in node.taints:
        if taint.effect != "PreferNoSchedule" and not any(
            _tolerates(toleration, taint) for toleration in wanted.tolerations
        ):
            return f"has the taint {taint.key}, which nodes.tolerations lacks"
    return ""


def room(node: Node, pods: Iterable[Pod]) -> Resources:
    """What no pod has requested. One that is terminating still has its memory."""
    taken = (pod.requests for pod in pods if pod.node == node.name and not pod.ended)
    return node.allocatable - sum(taken, Resources())


def usable(node: Node, free: Resources, wanted: Nodes, settings: Settings) -> Resources:
    """The part of `free` that workers may have. A size that the user states is taken on trust."""
    if wanted.memory is not None:
        return free
    server = _SERVER_LABEL in node.labels
    reserve_bytes = settings.server_reserve_bytes if server else settings.agent_reserve_bytes
    return free - Resources(max(0, reserve_bytes - node.withheld_bytes))


def size(node: Node, free: Resources, wanted: Nodes, settings: Settings) -> Size:
    """As the spec says, or else half of `free`, which leaves room for a successor or a neighbour.

    It exceeds `free` where not even the smallest worker fits.
    """
    if wanted.memory is not None:
        memory_bytes = parse_bytes(wanted.memory)
    else:
        # A gateway must be able to move here when its own node is lost.
        spare_bytes = free.memory_bytes - settings.gateway_memory_bytes
        memory_bytes = max(spare_bytes // 2, min(spare_bytes, _UNSHARED_BYTES), MIN_WORKER_BYTES)
        memory_bytes -= memory_bytes % _MEMORY_STEP_BYTES
    if wanted.cpu is not None:
        cores = parse_cores(wanted.cpu)
        millicores = max(1, round(cores * 1000))
        return Size(Resources(memory_bytes, millicores), math.ceil(cores), cpu_limited=True)
    # With no limit the worker also uses the cores that others leave idle.
    half = (free.millicores - settings.gateway_millicores) // 2
    millicores = max(half - half % _CPU_STEP_MILLICORES, _CPU_STEP_MILLICORES)
    threads = max(1, round(node.allocatable.millicores / 1000))
    return Size(Resources(memory_bytes, millicores), threads, cpu_limited=False)


def shortage(free: Resources, needed: Resources) -> str:
    """What a node lacks. Empty if nothing."""
    if free.memory_bytes < needed.memory_bytes:
        return (
            f"has {format_bytes(max(0, free.memory_bytes))} of memory free, "
            f"but a worker needs {format_bytes(needed.memory_bytes)} (nodes.memory)"
        )
    if free.millicores < needed.millicores:
        return (
            f"has {max(0, free.millicores) / 1000:g} cores free, "
            f"but a worker needs {needed.millicores / 1000:g} (nodes.cpu)"
        )
    return ""


def _tolerates(toleration: Toleration, taint: Taint) -> bool:
    return (
        toleration.key in (None, taint.key)
        and toleration.effect in (None, taint.effect)
        and (toleration.operator == "Exists" or (toleration.value or "") == taint.value)
    )
