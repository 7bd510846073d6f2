"""Decides which gateways to relabel, delete or move, sooner than their Deployment would."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from shardpipe.api.control import PeerList
from shardpipe_operator.kube.models import NodeInfo, Pod


@dataclass(frozen=True)
class GatewayDiff:
    in_service: tuple[tuple[Pod, bool], ...] = ()  # Pods to put in (True) or out of the Service.
    delete: tuple[Pod, ...] = ()  # Pods on dead nodes, so that the Deployment replaces them.


def diff_gateways(
    gateways: Sequence[Pod],
    nodes: Mapping[str, NodeInfo],
    responsive: frozenset[str],
    unresponsive: frozenset[str],
) -> GatewayDiff:
    """Decide by the pods' health. A pod that missed one call is in neither set of names."""
    # If no gateway responds, the operator itself may be partitioned.
    any_responsive = any(pod.name in responsive and pod.active for pod in gateways)
    in_service, delete = [], []
    for pod in gateways:
        node = nodes.get(pod.node)
        if node and not node.ready and (pod.name in unresponsive or not pod.ip):
            delete.append(pod)
        elif pod.active and not pod.in_service and pod.name in responsive:
            in_service.append((pod, True))
        elif pod.serving and pod.name in unresponsive and any_responsive:
            in_service.append((pod, False))
    return GatewayDiff(tuple(in_service), tuple(delete))


def peer_list_updates(
    gateways: Collection[Pod], current: Mapping[str, PeerList | None]
) -> dict[str, PeerList]:
    """Return the peer lists that differ from the responsive gateways' `current` ones, by address.

    A gateway that has not started is not listed as a peer, since sequences would wait for it.
    """
    listed_as_peers = {other for peers in current.values() if peers for other in peers.others}
    started = {
        pod.zmq_address
        for pod in gateways
        if pod.ready or pod.address in current or pod.zmq_address in listed_as_peers
    }
    desired = {
        pod.address: PeerList(pod.zmq_address, tuple(sorted(started - {pod.zmq_address})))
        for pod in gateways
        if pod.address in current
    }
    return {address: peers for address, peers in desired.items() if peers != current[address]}


def colocated_gateway(gateways: Sequence[Pod], available_nodes: frozenset[str]) -> Pod | None:
    """Return a gateway that shares its node with another while an available node has none."""
    if not all(pod.serving for pod in gateways):
        return None
    occupied = [pod.node for pod in gateways]
    if available_nodes <= set(occupied) or len({pod.revision for pod in gateways}) > 1:
        return None
    return next((pod for pod in gateways if occupied.count(pod.node) > 1), None)
