"""A worker's connections to the workers that it sends to, for each deployment."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from shardpipe_worker.routes import ResolvedRoute, RoutingTable
from shardpipe_worker.transport.keys import is_private
from shardpipe_worker.transport.messages import Deployment, RequestContext, Tensors
from shardpipe_worker.transport.peer import Dialer, Peer


class Shrinking(NamedTuple):
    """How tensors may be made smaller on one link."""

    least_zeros: float | None
    fp16: bool


@dataclass(frozen=True)
class _Links:
    routes: RoutingTable
    peers: dict[str, Peer]
    shrinking: dict[str, Shrinking]


class DownstreamPeers:
    def __init__(self, node: str, dialer: Dialer, on_cut: Callable[[], None]) -> None:
        self._node = node
        self._dialer = dialer
        self._on_cut = on_cut
        self._links: dict[str, _Links] = {}
        self._peers: dict[str, Peer] = {}

    def connect(self, deployment: Deployment) -> None:
        """Share the connections that still work. A failed one stays with those it failed for."""
        plan, peers, shrinking = deployment.plan, {}, {}
        for node in plan.receivers(self._node):
            address = deployment.addresses[node]
            if address not in self._peers or self._peers[address].failure:
                self._peers[address] = Peer(self._dialer, address)
                self._peers[address].on_alarm = self._on_cut
            peers[node] = self._peers[address]
            # A Unix socket has neither a wire nor encryption to save. Rounding is as specified.
            zeros = None if is_private(address) else plan.node(self._node).least_zeros.get(node)
            shrinking[node] = Shrinking(zeros, plan.wire == "fp16")
        self._links[deployment.id] = _Links(RoutingTable(plan), peers, shrinking)

    def keep_only(self, deployments: Collection[str]) -> None:
        self._links = {name: links for name, links in self._links.items() if name in deployments}
        used = {peer.address for links in self._links.values() for peer in links.peers.values()}
        for address in self._peers.keys() - used:
            self._peers.pop(address).close()

    def intact(self) -> set[str]:
        """The deployments of which no link has failed."""
        return {
            name
            for name, links in self._links.items()
            if not any(peer.failure for peer in links.peers.values())
        }

    def cuts(self, deployment: str | None) -> frozenset[tuple[str, str]]:
        peers = self._links[deployment].peers if deployment in self._links else {}
        return frozenset((self._node, node) for node, peer in peers.items() if peer.failure)

    def resolve(self, context: RequestContext) -> ResolvedRoute:
        return self._links[context.deployment].routes.resolve(context.route)

    def shrinking(self, context: RequestContext, node: str) -> Shrinking:
        return self._links[context.deployment].shrinking[node]

    def send(self, node: str, message: Tensors, frames: Sequence[memoryview]) -> None:
        self._links[message.context.deployment].peers[node].send(message, frames)
