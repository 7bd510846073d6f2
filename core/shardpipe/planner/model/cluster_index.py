"""A cluster as the search sees it: nodes by index, their room, and the links between them."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from msgspec.structs import replace

from shardpipe.api.cluster import Cluster, Link

_ALIKE = 0.94
"""Figures this close count as equal, since measuring noise is about as large."""


def levelled(values: Sequence[float]) -> list[float]:
    """Each value, raised to that of the first of its like."""
    levels, level = {}, max(values)
    for value in sorted(values, reverse=True):
        level = levels[value] = level if value >= _ALIKE * level else value
    return [levels[value] for value in values]


class Route(NamedTuple):
    """The links from one node to the replicas of another stage, which it uses in turn."""

    mean_seconds_per_byte: float
    worst_seconds_per_byte: float
    worst_latency_seconds: float


class ClusterIndex:
    def __init__(self, cluster: Cluster) -> None:
        # By name, so that the order in which nodes were listed or measured changes no plan.
        self.nodes = sorted(cluster.nodes, key=lambda node: node.name)
        self.indices = {node.name: index for index, node in enumerate(self.nodes)}
        self.room_bytes = [node.memory_bytes - node.base_bytes for node in self.nodes]
        self.network, self.is_shared = cluster.network, cluster.is_shared
        self._cluster = cluster
        indices, speeds = range(len(self.nodes)), [node.speed for node in self.nodes]
        self.by_speed = sorted(indices, key=lambda node: (-speeds[node], -self.room_bytes[node]))
        self.by_room = sorted(self.by_speed, key=lambda node: -self.room_bytes[node])
        self._links: list[dict[int, Link]] = [{} for _ in self.nodes]
        for one, other, link in cluster.links:
            if one in self.indices and other in self.indices:
                a, b = self.indices[one], self.indices[other]
                self._links[a][b] = self._links[b][a] = link
        self._routes: dict[tuple[int, tuple[int, ...]], Route] = {}

    def __len__(self) -> int:
        return len(self.nodes)

    def among(self, nodes: Sequence[int]) -> "ClusterIndex":
        return ClusterIndex(replace(self._cluster, nodes=tuple(self.nodes[node] for node in nodes)))

    @cached_property
    def kinds(self) -> list[tuple[float, ...]]:
        """For each node, its room, speed and bandwidth: the same for nodes that are alike."""
        bandwidths = [self.port(node).bytes_per_second for node in range(len(self))]
        figures: list[Sequence[float]] = [
            self.room_bytes,
            [n.speed for n in self.nodes],
            bandwidths,
        ]
        return list(zip(*map(levelled, figures), strict=True))

    def link(self, one: int, other: int) -> Link:
        return self._links[one].get(other, self.network)

    def port(self, node: int) -> Link:
        """Its best link: a slower one is the fault of the other end, or of the path."""
        links = self._links[node].values()
        return max(links, key=lambda link: link.bytes_per_second, default=self.network)

    def route(self, node: int, peers: tuple[int, ...]) -> Route:
        """No peers stands for the gateway."""
        peers = peers if self._links[node] else ()
        key = (node, peers)
        if key not in self._routes:
            links = [self.link(node, peer) for peer in peers]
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
