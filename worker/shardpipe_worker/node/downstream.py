"""A worker's connections to the workers that it sends tensors to, for each deployment."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from shardpipe_worker.routes import ResolvedRoute, RoutingTable
from shardpipe_worker.transport.keys import is_unix_socket
from shardpipe_worker.transport.messages import Deployment, RequestContext, Tensors
from shardpipe_worker.transport.peer import Dialer, Peer


class _DeploymentLinks(NamedTuple):
    routes: RoutingTable
    peers: dict[str, Peer]  # By node name.


class DownstreamPeers:
    def __init__(self, node: str, dialer: Dialer, on_link_failure: Callable[[], None]) -> None:
        self._node = node
        self._dialer = dialer
        self._on_link_failure = on_link_failure
        self._links: dict[str, _DeploymentLinks] = {}  # By deployment id.
        self._peers: dict[str, Peer] = {}  # By address.

    def connect(self, deployment: Deployment) -> None:
        """Connect to the nodes that this one sends to, reusing the connections that still work."""
        peers = {}
        for node in deployment.plan.receivers(self._node):
            address = deployment.addresses[node]
            # Earlier deployments keep the failed connection, so that they still count as broken.
            if address not in self._peers or self._peers[address].failure:
                self._peers[address] = Peer(self._dialer, address)
                self._peers[address].on_state_change = self._on_link_failure
            peers[node] = self._peers[address]
        self._links[deployment.id] = _DeploymentLinks(RoutingTable(deployment.plan), peers)

    def keep_only(self, deployment_ids: Collection[str]) -> None:
        self._links = {key: links for key, links in self._links.items() if key in deployment_ids}
        used = {peer.address for links in self._links.values() for peer in links.peers.values()}
        for address in self._peers.keys() - used:
            self._peers.pop(address).close()

    def intact_deployments(self) -> frozenset[str]:
        return frozenset(key for key in self._links if not self.failed_links(key))

    def failed_links(self, deployment_id: str | None) -> frozenset[tuple[str, str]]:
        peers = self._links[deployment_id].peers if deployment_id in self._links else {}
        return frozenset((self._node, node) for node, peer in peers.items() if peer.failure)

    def resolve(self, context: RequestContext) -> ResolvedRoute:
        return self._links[context.deployment].routes.resolve(context.route)

    def compression(self, context: RequestContext, node: str) -> tuple[float | None, bool]:
        """For a tensor sent to `node`: the `min_zero_share` and `fp16` of `encode_tensors`."""
        routes, peers = self._links[context.deployment]
        min_zero_share = routes.plan.node(self._node).min_zero_share.get(node)
        # Leaving out zeros saves no bandwidth or encryption on a Unix socket. The spec sets fp16.
        is_local = is_unix_socket(peers[node].address)
        return None if is_local else min_zero_share, routes.plan.wire == "fp16"

    def send(self, node: str, message: Tensors, frames: Sequence[memoryview]) -> None:
        self._links[message.context.deployment].peers[node].send(message, frames)
