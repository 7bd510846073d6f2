"""Decides which workers to create, use and delete, so that no change loses a request.

A worker is used until its replacement runs, and deleted only when no request needs it. Where a
node can't fit both, workers are replaced in place, one at a time, while gateways hold requests.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from shardpipe.api.spec import Nodes
from shardpipe_operator import names
from shardpipe_operator.kube.models import NodeInfo, Pod, Resources
from shardpipe_operator.scheduling import sizing
from shardpipe_operator.scheduling.sizing import WorkerSize
from shardpipe_operator.settings import Settings


@dataclass(frozen=True)
class WorkerUsage:
    """What the last step of the rollout controller says about the workers."""

    offered: frozenset[str] = frozenset()  # The addresses of the workers that it could plan with.
    needed: frozenset[str] = frozenset()  # The addresses that may have requests in flight.
    settled: bool = False  # Every gateway that answers serves the latest rollout.
    holding: bool = False  # Gateways would hold requests, not refuse them, if no plan fitted.
    down: bool = False  # Nothing is served or about to be, so there is no request to lose.


@dataclass(frozen=True)
class ObservedState:
    node_spec: Nodes
    nodes: Mapping[str, NodeInfo]
    other_pods: Sequence[Pod]  # Every pod of the cluster that is not in `workers`.
    workers: Sequence[Pod]
    usage: WorkerUsage
    outdated: frozenset[str] = frozenset()  # The names of workers from another spec or image.
    deferred: frozenset[str] = frozenset()
    """The names of new workers that wait for others to start, so that one plan includes all."""
    lost: frozenset[str] = frozenset()  # Nodes that gateways lost, whatever Kubernetes reports.
    backing_off: Mapping[str, str] = field(default_factory=dict)
    """The cause of the last failure, for each node where it is too early for another worker."""
    may_replace: bool = True  # Whether a worker may be stopped before its replacement starts.
    replacing: str | None = None  # The previous diff's `replacing`.
    source_nodes: frozenset[str] = frozenset()  # Nodes with a camera, which have no substitute.


@dataclass
class WorkerDiff:
    use: dict[str, Pod] = field(default_factory=dict)  # The worker to plan with, by node.
    create: list[str] = field(default_factory=list)  # Node names.
    delete: list[Pod] = field(default_factory=list)
    chosen: dict[str, WorkerSize] = field(default_factory=dict)
    """The nodes that should have a worker, and the size of a new one on each."""
    skipped: dict[str, str] = field(default_factory=dict)  # Why each other node should have none.
    replacing: str | None = None
    """The node whose worker is being replaced in place. Gateways hold requests meanwhile."""


@dataclass(frozen=True)
class _WorkerSlot:
    """An eligible node's place for one worker, and the pods that occupy it."""

    node: str
    current: Pod | None  # An up-to-date worker, which may not be ready yet.
    previous: Pod | None  # An outdated worker that is still ready.
    size: WorkerSize
    fits: bool  # Whether a new worker of `size` fits beside the existing ones.
    unhealthy: bool  # The node is lost, or its worker is failing and there is no `previous`.

    @property
    def running(self) -> bool:
        return not self.unhealthy and bool(self.previous or (self.current and self.current.ready))


def diff_workers(observed: ObservedState, settings: Settings) -> WorkerDiff:
    diff = WorkerDiff()
    slots = _choose(_worker_slots(observed, settings, diff), observed, diff)
    diff.chosen = {slot.node: slot.size for slot in slots}
    diff.replacing = _node_to_replace(slots, observed)
    kept = set()
    for slot in slots:
        if slot.current:
            kept.add(slot.current.name)
        elif slot.fits and slot.node not in observed.backing_off:
            diff.create.append(slot.node)
        if slot.current and slot.current.ready and slot.current.name not in observed.deferred:
            diff.use[slot.node] = slot.current
        elif slot.previous and slot.node != diff.replacing and not observed.usage.down:
            diff.use[slot.node] = slot.previous
            kept.add(slot.previous.name)
    diff.delete = [
        pod for pod in observed.workers if pod.name not in kept and _may_delete(pod, observed, diff)
    ]
    return diff


def _worker_slots(
    observed: ObservedState, settings: Settings, diff: WorkerDiff
) -> list[_WorkerSlot]:
    node_spec, needed = observed.node_spec, observed.usage.needed
    # Of several pods on one node, the first is kept: one with requests, or else a ready one.
    workers = sorted(observed.workers, key=lambda p: (p.address not in needed, not p.ready, p.name))
    slots = []
    for name, node in sorted(observed.nodes.items()):
        on_node = [pod for pod in workers if pod.node == name]
        available = sizing.free_resources(node, observed.other_pods)
        free = sizing.minus_reserve(node, available, node_spec, settings)
        size = sizing.worker_size(node, free, node_spec, settings)
        # A pending pod that no longer fits would never start, so it does not count.
        active = [p for p in on_node if p.active and (p.scheduled or available.covers(p.requests))]
        current = next((pod for pod in active if pod.name not in observed.outdated), None)
        shortage = "" if current else sizing.shortage(free, size.requests)
        if why := sizing.why_ineligible(node, node_spec) or shortage:
            diff.skipped[name] = why
            continue
        previous = next((p for p in active if p.ready and p.name in observed.outdated), None)
        requested = sum((pod.requests for pod in on_node if not pod.terminated), Resources())
        failing = current.problem if current else name in observed.backing_off
        unhealthy = name in observed.lost or bool(failing and not previous)
        holds_device = any(names.DEVICE_GRANT in p.grants for p in on_node if not p.terminated)
        fits = free.covers(requested + size.requests) and not holds_device
        slots.append(_WorkerSlot(name, current, previous, size, fits, unhealthy))
    return slots


def _choose(
    slots: list[_WorkerSlot], observed: ObservedState, diff: WorkerDiff
) -> list[_WorkerSlot]:
    """Choose up to `nodes.max` healthy nodes, and keep unhealthy ones until that many run."""
    limit = observed.node_spec.max or len(slots)

    def rank(slot: _WorkerSlot) -> tuple[bool, bool, bool, int, int]:
        """Prefer a node with a camera, then with requests, then with a worker, then the largest."""
        pods = [pod for pod in (slot.current, slot.previous) if pod]
        needed = any(pod.address in observed.usage.needed for pod in pods)
        node = observed.nodes[slot.node].allocatable
        has_source = slot.node in observed.source_nodes
        return not has_source, not needed, not pods, -node.millicores, -node.memory_bytes

    chosen = sorted((slot for slot in slots if not slot.unhealthy), key=rank)[:limit]
    if sum(slot.running for slot in chosen) < limit:
        chosen += [slot for slot in slots if slot.unhealthy]
    for slot in slots:
        if slot not in chosen:
            diff.skipped[slot.node] = f"is a spare, since nodes.max is {limit}"
    return chosen


def _node_to_replace(slots: list[_WorkerSlot], observed: ObservedState) -> str | None:
    """Pick the next worker to replace in place, once every earlier replacement has joined."""
    usage = observed.usage

    def is_joining(slot: _WorkerSlot) -> bool:
        """Whether the slot has no new worker in a settled rollout yet, but can expect one."""
        if slot.unhealthy or (slot.current and slot.current.problem):
            return False
        return not (slot.current and slot.current.address in usage.offered and usage.settled)

    no_space = [slot for slot in slots if slot.previous and not slot.current and not slot.fits]
    if any(slot.node == observed.replacing and is_joining(slot) for slot in slots):
        return observed.replacing
    if usage.down or not (usage.settled and observed.may_replace):
        return None
    if any(is_joining(slot) for slot in slots if slot not in no_space):
        return None
    replacements = [slot.current for slot in slots if slot.current]
    if replacements and not any(pod.ready for pod in replacements):
        return None  # No new worker has come up, so the next one would probably fail too.
    return no_space[0].node if no_space else None


def _may_delete(pod: Pod, observed: ObservedState, diff: WorkerDiff) -> bool:
    usage = observed.usage
    if pod.terminating:  # A dead node never confirms the deletion, so it is repeated by force.
        node = observed.nodes.get(pod.node)
        return node is not None and not node.ready
    if not pod.ready:
        return True
    if pod.address in usage.offered:  # The rollout controller must first see it withdrawn.
        return False
    requests_wait = pod.node == diff.replacing and usage.holding and usage.settled
    return pod.address not in usage.needed or requests_wait or usage.down
