"""The nodes and links that a plan is made for."""

from shardpipe.api.value import Value


class Node(Value, frozen=True):
    name: str
    speed: float
    """Only ratios matter: a node of twice the speed takes half the time."""
    memory_bytes: int
    """The worker's whole budget."""
    base_bytes: int
    """What the worker takes with the runtime imported and no shard loaded."""


class Link(Value, frozen=True):
    bytes_per_second: float
    latency_seconds: float
    """One way, for an empty message."""


class Cluster(Value, frozen=True):
    nodes: tuple[Node, ...]
    network: Link
    """The gateway's link, and that of any pair of nodes that `links` lacks."""
    links: tuple[tuple[str, str, Link], ...] = ()
    """Measured pairs. Each holds in both directions."""
