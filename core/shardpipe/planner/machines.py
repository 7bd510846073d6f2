"""A cluster as the search sees it: nodes by index, their room, and the links between them."""

from typing import NamedTuple

from shardpipe.api.cluster import Cluster, Link


class Route(NamedTuple):
    """The links from one node to the replicas of another stage, which it uses in turn."""

    mean_seconds_per_byte: float
    worst_seconds_per_byte: float
    worst_latency_seconds: float


class Machines:
    def __init__(self, cluster: Cluster) -> None:
        # By name, so that the order in which nodes were listed or measured changes no plan.
        self.nodes = sorted(cluster.nodes, key=lambda node: node.name)
        self.indices = {node.name: index for index, node in enumerate(self.nodes)}
        self.room_bytes = [node.memory_bytes - node.base_bytes for node in self.nodes]
        self.network = cluster.network
        self._links: list[dict[int, Link]] = [{} for _ in self.nodes]
        for one, other, link in cluster.links:
            if one in self.indices and other in self.indices:
                a, b = self.indices[one], self.indices[other]
                self._links[a][b] = self._links[b][a] = link
        self._routes: dict[tuple[int, tuple[int, ...]], Route] = {}

    def __len__(self) -> int:
        return len(self.nodes)

    def port(self, node: int) -> Link:
        """Its best link: a slower one is the fault of the other end, or of the path."""
        links = self._links[node].values()
        return max(links, key=lambda link: link.bytes_per_second, default=self.network)

    def route(self, node: int, peers: tuple[int, ...]) -> Route:
        """No peers stands for the gateway."""
        key = (node, peers if self._links[node] else ())
        if key not in self._routes:
            links = [self._links[node].get(peer, self.network) for peer in peers]
            links = links or [self._to_gateway(node)]
            shares = [self.nodes[peer].speed for peer in peers] or [1.0]
            per_byte = [1 / link.bytes_per_second for link in links]
            self._routes[key] = Route(
                sum(s * t for s, t in zip(shares, per_byte, strict=True)) / sum(shares),
                max(per_byte),
                max(link.latency_seconds for link in links),
            )
        return self._routes[key]

    def _to_gateway(self, node: int) -> Link:
        """The gateway's link, unless the node's own port is slower still."""
        return min(self.network, self.port(node), key=lambda link: link.bytes_per_second)
