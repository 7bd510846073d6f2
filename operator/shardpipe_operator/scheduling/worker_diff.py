"""Decides which workers to create, use and delete, so that no change costs a request.

A worker is used until its successor runs, and deleted only when no request needs it. Where a node
has no room for both, workers are replaced one at a time while gateways hold requests.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from shardpipe.api.spec import Nodes
from shardpipe_operator import names
from shardpipe_operator.kube.models import Node, Pod, Resources
from shardpipe_operator.scheduling import sizing
from shardpipe_operator.scheduling.sizing import Size
from shardpipe_operator.settings import Settings


@dataclass(frozen=True)
class Traffic:
    """What the conductor's last step says about the workers. Sets hold addresses."""

    given: frozenset[str] = frozenset()
    needed: frozenset[str] = frozenset()
    settled: bool = False
    holding: bool = False
    down: bool = False
    """Nothing is served and nothing is about to be, so there is no request to lose."""


@dataclass(frozen=True)
class ObservedState:
    wanted: Nodes
    nodes: Mapping[str, Node]
    others: Sequence[Pod]
    """Every pod of the cluster that is not in `workers`."""
    workers: Sequence[Pod]
    traffic: Traffic
    outdated: frozenset[str] = frozenset()
    """Names of workers that were made from another spec or image."""
    early: frozenset[str] = frozenset()
    """Names of workers that wait for their siblings, so that one plan takes in all."""
    lost: frozenset[str] = frozenset()
    """Nodes that gateways have given up, whatever Kubernetes says."""
    resting: frozenset[str] = frozenset()
    """Nodes where a worker failed too recently for another try."""
    may_stop: bool = True
    """Whether a successor can be trusted to start, so that a worker may be stopped for it."""
    replacing: str | None = None
    with_source: frozenset[str] = frozenset()
    """Nodes for which no other can stand in, since a source names them."""


@dataclass
class WorkerDiff:
    use: dict[str, Pod] = field(default_factory=dict)
    create: list[str] = field(default_factory=list)
    delete: list[Pod] = field(default_factory=list)
    chosen: dict[str, Size] = field(default_factory=dict)
    """The nodes that should have a worker, and the size of a new one on each."""
    passed_over: dict[str, str] = field(default_factory=dict)
    """Why each other node should not."""
    replacing: str | None = None
    """The node whose worker stops before its successor starts. Gateways hold requests meanwhile."""


@dataclass(frozen=True)
class _Seat:
    """A node that may have a worker."""

    node: str
    current: Pod | None
    previous: Pod | None
    """An outdated worker that runs."""
    size: Size
    has_room: bool
    """For a worker of that size, beside those that are there."""
    troubled: bool

    @property
    def running(self) -> bool:
        return not self.troubled and bool(self.previous or (self.current and self.current.ready))


def decide(situation: ObservedState, settings: Settings) -> WorkerDiff:
    roster = WorkerDiff()
    seats = _choose(_seats(situation, settings, roster), situation, roster)
    roster.chosen = {seat.node: seat.size for seat in seats}
    roster.replacing = _replacing(seats, situation)
    kept = set()
    for seat in seats:
        if seat.current:
            kept.add(seat.current.name)
        elif seat.has_room and seat.node not in situation.resting:
            roster.create.append(seat.node)
        if seat.current and seat.current.ready and seat.current.name not in situation.early:
            roster.use[seat.node] = seat.current
        elif seat.previous and seat.node != roster.replacing and not situation.traffic.down:
            roster.use[seat.node] = seat.previous
            kept.add(seat.previous.name)
    roster.delete = [
        pod for pod in situation.workers if pod.name not in kept and _may_go(pod, situation, roster)
    ]
    return roster


def _seats(situation: ObservedState, settings: Settings, roster: WorkerDiff) -> list[_Seat]:
    wanted = situation.wanted
    by_node = defaultdict(list)
    for pod in sorted(situation.workers, key=lambda pod: _seniority(pod, situation.traffic)):
        by_node[pod.node].append(pod)
    seats = []
    for name, node in sorted(situation.nodes.items()):
        own = by_node[name]
        room = sizing.room(node, situation.others)
        free = sizing.usable(node, room, wanted, settings)
        size = sizing.size(node, free, wanted, settings)
        live = [pod for pod in own if pod.live and (pod.scheduled or room.holds(pod.requests))]
        current = next((pod for pod in live if pod.name not in situation.outdated), None)
        lack = "" if current else sizing.shortage(free, size.requests)
        if why := sizing.obstacle(node, wanted) or lack:
            roster.passed_over[name] = why
            continue
        previous = next((p for p in live if p.ready and p.name in situation.outdated), None)
        taken = sum((pod.requests for pod in own if not pod.ended), Resources())
        failing = current.trouble if current else name in situation.resting
        troubled = name in situation.lost or bool(failing and not previous)
        holds_device = any(names.DEVICE_GRANT in pod.grants for pod in own if not pod.ended)
        has_room = free.holds(taken + size.requests) and not holds_device
        seats.append(_Seat(name, current, previous, size, has_room, troubled))
    return seats


def _seniority(pod: Pod, traffic: Traffic) -> tuple[bool, bool, str]:
    return pod.address not in traffic.needed, not pod.ready, pod.name


def _choose(seats: list[_Seat], situation: ObservedState, roster: WorkerDiff) -> list[_Seat]:
    """Up to `max` seats that work, and troubled ones until others have really taken over."""
    limit = situation.wanted.max or len(seats)

    def rank(seat: _Seat) -> tuple[bool, bool, bool, int, int]:
        pods = [pod for pod in (seat.current, seat.previous) if pod]
        needed = any(pod.address in situation.traffic.needed for pod in pods)
        node = situation.nodes[seat.node].allocatable
        has_source = seat.node in situation.with_source
        return not has_source, not needed, not pods, -node.millicores, -node.memory_bytes

    chosen = sorted((seat for seat in seats if not seat.troubled), key=rank)[:limit]
    if sum(seat.running for seat in chosen) < limit:
        chosen += [seat for seat in seats if seat.troubled]
    for seat in seats:
        if seat not in chosen:
            roster.passed_over[seat.node] = f"is a spare, since nodes.max is {limit}"
    return chosen


def _replacing(seats: list[_Seat], situation: ObservedState) -> str | None:
    traffic = situation.traffic

    def is_joining(seat: _Seat) -> bool:
        if seat.troubled or (seat.current and seat.current.trouble):
            return False
        return not (seat.current and seat.current.address in traffic.given and traffic.settled)

    cramped = [seat for seat in seats if seat.previous and not seat.current and not seat.has_room]
    if any(seat.node == situation.replacing and is_joining(seat) for seat in seats):
        return situation.replacing
    if traffic.down or not (traffic.settled and situation.may_stop):
        return None
    if any(is_joining(seat) for seat in seats if seat not in cramped):
        return None
    successors = [seat.current for seat in seats if seat.current]
    if successors and not any(pod.ready for pod in successors):
        return None
    return cramped[0].node if cramped else None


def _may_go(pod: Pod, situation: ObservedState, roster: WorkerDiff) -> bool:
    traffic = situation.traffic
    if pod.terminating:
        node = situation.nodes.get(pod.node)
        return node is not None and not node.ready
    if not pod.ready:
        return True
    if pod.address in traffic.given:
        return False
    held = pod.node == roster.replacing and traffic.holding and traffic.settled
    return pod.address not in traffic.needed or held or traffic.down
