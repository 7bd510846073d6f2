"""The nodes and links that a plan is made for."""

from shardpipe.api.value import Value

IDLE_WATTS, BUSY_WATTS = 1.3, 6.5
"""The power of a Raspberry Pi 3. It is never measured, and serves only to estimate energy."""
DISK_BYTES_PER_SECOND = 40e6
"""An SD card in a Raspberry Pi 4, for a machine that was not measured."""


class Node(Value, frozen=True):
    name: str
    speed: float
    """Only ratios matter: a node of twice the speed takes half the time."""
    memory_bytes: int  # The worker's whole budget.
    base_bytes: int
    """What the worker takes with the runtime imported and no shard loaded."""
    idle_watts: float = IDLE_WATTS
    busy_watts: float = BUSY_WATTS
    disk_bytes_per_second: float = DISK_BYTES_PER_SECOND


class Link(Value, frozen=True):
    bytes_per_second: float
    latency_seconds: float  # One way, for an empty message.


class Cluster(Value, frozen=True):
    nodes: tuple[Node, ...]
    network: Link
    """The gateway's link, and that of any pair of nodes that `links` lacks."""
    links: tuple[tuple[str, str, Link], ...] = ()
    """Measured pairs. Each holds in both directions."""
    is_shared: bool = False
    """Whether all transfers share one capacity, as on Wi-Fi, rather than pass a switch."""
