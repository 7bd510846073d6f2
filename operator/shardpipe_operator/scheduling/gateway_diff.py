"""Decides what to do about gateways sooner than their Deployment would."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from shardpipe.api.control import PeerList
from shardpipe_operator.kube.models import Node, Pod


@dataclass(frozen=True)
class GatewayDiff:
    in_service: tuple[tuple[Pod, bool], ...] = ()
    delete: tuple[Pod, ...] = ()


def tend(
    gateways: Sequence[Pod],
    nodes: Mapping[str, Node],
    answering: frozenset[str],
    silent: frozenset[str],
) -> GatewayDiff:
    """`answering` and `silent` are pod names. A gateway that missed one call is in neither."""
    # If none answers, the operator may be the one that is cut off.
    witnessed = any(pod.name in answering and pod.live for pod in gateways)
    in_service, delete = [], []
    for pod in gateways:
        node = nodes.get(pod.node)
        if node and not node.ready and (pod.name in silent or not pod.ip):
            delete.append(pod)
        elif pod.live and not pod.in_service and pod.name in answering:
            in_service.append((pod, True))
        elif pod.live and pod.in_service and pod.ready and pod.name in silent and witnessed:
            in_service.append((pod, False))
    return GatewayDiff(tuple(in_service), tuple(delete))


def introductions(
    gateways: Collection[Pod], told: Mapping[str, PeerList | None]
) -> dict[str, PeerList]:
    """Those that are news, by `Pod.address`. `told` has what each gateway that answers knows.

    One that has not started is left out, since streams would wait for it.
    """
    known = {other for one in told.values() if one for other in one.others}
    started = {
        pod.tensor_address
        for pod in gateways
        if pod.ready or pod.address in told or pod.tensor_address in known
    }
    wanted = {
        pod.address: PeerList(pod.tensor_address, tuple(sorted(started - {pod.tensor_address})))
        for pod in gateways
        if pod.address in told
    }
    return {address: one for address, one in wanted.items() if one != told[address]}


def crowded(gateways: Sequence[Pod], roomy_nodes: frozenset[str]) -> Pod | None:
    """A gateway that shares its node with another, although some node with room has none."""
    if not all(pod.live and pod.ready and pod.in_service for pod in gateways):
        return None
    taken = [pod.node for pod in gateways]
    if roomy_nodes <= set(taken) or len({pod.revision for pod in gateways}) > 1:
        return None
    return next((pod for pod in gateways if taken.count(pod.node) > 1), None)
