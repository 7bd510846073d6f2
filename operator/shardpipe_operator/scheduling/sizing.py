"""Decides which nodes are eligible for a worker, and the worker's size on each."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from shardpipe.api.spec import Nodes, Toleration
from shardpipe.spec.validation import MIN_WORKER_BYTES
from shardpipe.units import MIB, format_bytes, parse_bytes, parse_cores
from shardpipe_operator.kube.models import NodeInfo, Pod, Resources, Taint
from shardpipe_operator.settings import Settings

_SERVER_LABEL = "node-role.kubernetes.io/control-plane"
_TAKE_ALL_BELOW_BYTES = 512 * MIB
"""A worker takes all free memory up to this size: half of it would serve no pipeline well."""
_MEMORY_STEP_BYTES = 16 * MIB  # Default sizes are rounded down to these steps.
_CPU_STEP_MILLICORES = 10


@dataclass(frozen=True)
class WorkerSize:
    requests: Resources
    threads: int
    cpu_limited: bool  # Whether the CPU request is also the pod's limit.


def matches(node: NodeInfo, node_spec: Nodes) -> bool:
    return node_spec.selector.items() <= node.labels.items()


def why_ineligible(node: NodeInfo, node_spec: Nodes) -> str:
    """Return why a node can't have a worker, regardless of its resources, or an empty string."""
    if not matches(node, node_spec):
        return "does not match nodes.selector"
    if not node.ready:
        return "is not ready"
    if node.cordoned:
        return "is cordoned"
    for taint in node.taints:
        if taint.effect != "PreferNoSchedule" and not any(
            _tolerates(toleration, taint) for toleration in node_spec.tolerations
        ):
            return f"has the taint {taint.key}, which nodes.tolerations lacks"
    return ""


def free_resources(node: NodeInfo, pods: Iterable[Pod]) -> Resources:
    """Return the resources that no pod has requested. A terminating pod still counts."""
    requested = (pod.requests for pod in pods if pod.node == node.name and not pod.terminated)
    return node.allocatable - sum(requested, Resources())


def minus_reserve(
    node: NodeInfo, free: Resources, node_spec: Nodes, settings: Settings
) -> Resources:
    """Subtract the system's reserve from `free`, unless the spec states the workers' memory."""
    if node_spec.memory is not None:
        return free
    server = _SERVER_LABEL in node.labels
    reserve_bytes = settings.server_reserve_bytes if server else settings.agent_reserve_bytes
    return free - Resources(max(0, reserve_bytes - node.reserved_bytes))


def worker_size(
    node: NodeInfo, free: Resources, node_spec: Nodes, settings: Settings
) -> WorkerSize:
    """Size a worker as the spec states, or else at half of `free`.

    The other half is for a replacement or another pipeline. The result exceeds `free` if not even
    the smallest worker fits.
    """
    if node_spec.memory is not None:
        memory_bytes = parse_bytes(node_spec.memory)
    else:
        # A gateway must be able to move here when its own node is lost.
        spare_bytes = free.memory_bytes - settings.gateway_memory_bytes
        memory_bytes = max(
            spare_bytes // 2, min(spare_bytes, _TAKE_ALL_BELOW_BYTES), MIN_WORKER_BYTES
        )
        memory_bytes -= memory_bytes % _MEMORY_STEP_BYTES
    if node_spec.cpu is not None:
        cores = parse_cores(node_spec.cpu)
        millicores = max(1, round(cores * 1000))
        return WorkerSize(Resources(memory_bytes, millicores), math.ceil(cores), cpu_limited=True)
    # Without a CPU limit, the worker also uses the cores that other pods leave idle.
    half = (free.millicores - settings.gateway_millicores) // 2
    millicores = max(half - half % _CPU_STEP_MILLICORES, _CPU_STEP_MILLICORES)
    threads = max(1, round(node.allocatable.millicores / 1000))
    return WorkerSize(Resources(memory_bytes, millicores), threads, cpu_limited=False)


def shortage(free: Resources, needed: Resources) -> str:
    """Describe the resource that a node lacks, or return an empty string."""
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
