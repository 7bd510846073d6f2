"""The cluster as the search sees it: numbered nodes, their free memory, and their links."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from msgspec.structs import replace

from shardpipe.api.cluster import Cluster, Link, Node

_EQUAL_RATIO = 0.94
"""Measurements within this ratio count as equal, because their noise is about as large."""


def quantised(values: Sequence[float]) -> list[float]:
    """Group values that are equal but for noise, and replace each with its group's maximum."""
    levels, level = {}, max(values)
    for value in sorted(values, reverse=True):
        level = levels[value] = level if value >= _EQUAL_RATIO * level else value
    return [levels[value] for value in values]


def node_free_bytes(node: Node) -> int:
    """Return the part of a node's budget that is left for shards and their queues."""
    return node.memory_bytes - node.base_bytes


class LinkCosts(NamedTuple):
    """The links between one node and the replicas of another stage, which share its traffic."""

    mean_seconds_per_byte: float
    worst_seconds_per_byte: float
    worst_latency_seconds: float


class ClusterIndex:
    """A cluster whose nodes are addressed by index, as they are throughout the planner."""

    def __init__(self, cluster: Cluster) -> None:
        # Sorted by name, so that the order in which nodes were listed or measured changes no plan.
        self.nodes = sorted(cluster.nodes, key=lambda node: node.name)
        self.indices = {node.name: index for index, node in enumerate(self.nodes)}
        self.speeds = [node.speed for node in self.nodes]
        self.free_bytes = [node_free_bytes(node) for node in self.nodes]
        self.network, self.is_shared = cluster.network, cluster.is_shared
        self._cluster = cluster
        indices = range(len(self.nodes))
        self.by_speed = sorted(indices, key=lambda n: (-self.speeds[n], -self.free_bytes[n]))
        self.by_memory = sorted(self.by_speed, key=lambda n: -self.free_bytes[n])
        self._links: list[dict[int, Link]] = [{} for _ in self.nodes]
        for one, other, link in cluster.links:
            if one in self.indices and other in self.indices:
                a, b = self.indices[one], self.indices[other]
                self._links[a][b] = self._links[b][a] = link
        self._link_costs: dict[tuple[int, tuple[int, ...]], LinkCosts] = {}

    def __len__(self) -> int:
        return len(self.nodes)

    def subset(self, nodes: Sequence[int]) -> "ClusterIndex":
        return ClusterIndex(replace(self._cluster, nodes=tuple(self.nodes[node] for node in nodes)))

    @cached_property
    def kinds(self) -> list[tuple[float, ...]]:
        """Each node's quantised free bytes, speed and bandwidth. Equivalent nodes compare equal."""
        bandwidths = [self.port(node).bytes_per_second for node in range(len(self))]
        columns = quantised(self.free_bytes), quantised(self.speeds), quantised(bandwidths)
        return list(zip(*columns, strict=True))

    def link(self, one: int, other: int) -> Link:
        return self._links[one].get(other, self.network)

    def port(self, node: int) -> Link:
        """Return the node's fastest link. Slower ones are limited by the peer or the path."""
        links = self._links[node].values()
        return max(links, key=lambda link: link.bytes_per_second, default=self.network)

    def link_costs(self, node: int, peers: tuple[int, ...]) -> LinkCosts:
        """Return the costs of reaching `peers`, or the gateway if `peers` is empty."""
        peers = peers if self._links[node] else ()  # With no measured links, all are alike.
        if (key := (node, peers)) not in self._link_costs:
            links = [self.link(node, peer) for peer in peers] or [self._gateway_link(node)]
            shares = [self.speeds[peer] for peer in peers] or [1.0]  # Faster peers get more.
            per_byte = [1 / link.bytes_per_second for link in links]
            self._link_costs[key] = LinkCosts(
                sum(s * t for s, t in zip(shares, per_byte, strict=True)) / sum(shares),
                max(per_byte),
                max(link.latency_seconds for link in links),
            )
        return self._link_costs[key]

    def _gateway_link(self, node: int) -> Link:
        return min(self.network, self.port(node), key=lambda link: link.bytes_per_second)
