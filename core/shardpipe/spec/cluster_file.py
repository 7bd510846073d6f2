"""Reads cluster.yaml, which describes hypothetical nodes for `shardpipe plan --cluster`."""

from pathlib import Path
from typing import Annotated

from msgspec import Meta, field

from shardpipe.api.cluster import BUSY_WATTS, DISK_BYTES_PER_SECOND, IDLE_WATTS, Cluster, Link, Node
from shardpipe.api.spec import Section
from shardpipe.errors import InputError
from shardpipe.spec.yaml_loader import convert, parse_positive, parse_quantity, read_documents
from shardpipe.units import format_bytes, parse_bytes, parse_bytes_per_second, parse_seconds

MAX_NODES = 4096
_Watts = Annotated[float, Meta(ge=0, le=1e6)]


class _NodeEntry(Section, frozen=True):
    name: Annotated[str, Meta(min_length=1, max_length=253)]
    memory: str | int
    speed: Annotated[float, Meta(ge=1e-6, le=1e6)] = 1.0
    count: Annotated[int, Meta(ge=1, le=MAX_NODES)] | None = None  # Makes name-0, name-1...
    idle_watts: _Watts = IDLE_WATTS
    busy_watts: _Watts = BUSY_WATTS
    disk: str | None = None  # The read speed, such as 40MB/s.


class _Network(Section, frozen=True):
    bandwidth: str = "940Mbit"
    latency: str = "0.3ms"
    shared: bool = False  # Whether all links share the bandwidth, as on Wi-Fi.


class _ClusterFile(Section, frozen=True):
    nodes: Annotated[tuple[_NodeEntry, ...], Meta(min_length=1, max_length=MAX_NODES)]
    network: _Network = field(default_factory=_Network)


def load_cluster(path: Path, core_speed: float, base_bytes: int) -> Cluster:
    """Load a cluster. `speed: 1` means `core_speed`, and an idle worker takes `base_bytes`."""
    documents = read_documents(path)
    if len(documents) != 1:
        raise InputError(
            f"{path} holds {len(documents)} YAML documents, but must hold one, "
            "such as nodes: [{name: pi, count: 4, speed: 0.2, memory: 700Mi}]."
        )
    document = convert(documents[0], _ClusterFile, f"{path}: cluster")

    if (count := sum(entry.count or 1 for entry in document.nodes)) > MAX_NODES:
        raise InputError(f"{path} has {count} nodes, but a plan can have {MAX_NODES} at most.")
    nodes: dict[str, Node] = {}
    for index, entry in enumerate(document.nodes):
        where = f"{path}: cluster.nodes[{index}]"
        memory_bytes = int(parse_quantity(parse_bytes, entry.memory, f"{where}.memory"))
        if memory_bytes <= base_bytes:
            raise InputError(
                f"{where}.memory: {entry.memory} is {format_bytes(memory_bytes)}, but a worker "
                f"takes {format_bytes(base_bytes)} before any weight. Give a size such as 700Mi."
            )
        if entry.busy_watts < entry.idle_watts:
            raise InputError(
                f"{where}: busyWatts is {entry.busy_watts:g}, which is below idleWatts, "
                f"{entry.idle_watts:g}. Give both."
            )
        disk = DISK_BYTES_PER_SECOND
        if entry.disk:
            disk = parse_positive(parse_bytes_per_second, entry.disk, f"{where}.disk")
        figures = memory_bytes, base_bytes, entry.idle_watts, entry.busy_watts, disk
        numbered = [f"{entry.name}-{number}" for number in range(entry.count or 0)]
        for name in numbered or [entry.name]:
            if name in nodes:
                raise InputError(f"{where}: two nodes are named {name!r}.")
            nodes[name] = Node(name, entry.speed * core_speed, *figures)
    network, where = document.network, f"{path}: cluster.network"
    bandwidth = parse_positive(parse_bytes_per_second, network.bandwidth, f"{where}.bandwidth")
    link = Link(bandwidth, parse_quantity(parse_seconds, network.latency, f"{where}.latency"))
    return Cluster(tuple(nodes.values()), link, is_shared=network.shared)
