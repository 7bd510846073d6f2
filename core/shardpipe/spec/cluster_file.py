"""Reading cluster.yaml, which describes machines to plan for without having them."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from msgspec import Meta, field

from shardpipe.api.cluster import BUSY_WATTS, DISK_BYTES_PER_SECOND, IDLE_WATTS, Cluster, Link, Node
from shardpipe.api.spec import Section
from shardpipe.errors import InputError
from shardpipe.spec.yaml_loader import convert, read_documents
from shardpipe.units import format_bytes, parse_bytes, parse_bytes_per_second, parse_seconds

MAX_NODES = 4096
_Watts = Annotated[float, Meta(ge=0, le=1e6)]


class _Machine(Section, frozen=True):
    name: Annotated[str, Meta(min_length=1, max_length=253)]
    memory: str | int
    speed: Annotated[float, Meta(ge=1e-6, le=1e6)] = 1.0
    count: Annotated[int, Meta(ge=1, le=MAX_NODES)] | None = None
    idle_watts: _Watts = IDLE_WATTS
    busy_watts: _Watts = BUSY_WATTS
    disk: str | None = None


class _Network(Section, frozen=True):
    bandwidth: str = "940Mbit"
    latency: str = "0.3ms"
    shared: bool = False


class _ClusterFile(Section, frozen=True):
    nodes: Annotated[tuple[_Machine, ...], Meta(min_length=1, max_length=MAX_NODES)]
    network: _Network = field(default_factory=_Network)


def load_cluster(path: Path, core_speed: float, base_bytes: int) -> Cluster:
    """`core_speed` is the `Node.speed` that the file calls 1."""
    documents = read_documents(path)
    if len(documents) != 1:
        raise InputError(
            f"{path} holds {len(documents)} YAML documents, but must hold one, "
            "such as nodes: [{name: pi, count: 4, speed: 0.2, memory: 700Mi}]."
        )
    described = convert(documents[0], _ClusterFile, f"{path}: cluster")

    if (count := sum(machine.count or 1 for machine in described.nodes)) > MAX_NODES:
        raise InputError(f"{path} has {count} nodes, but a plan can have {MAX_NODES} at most.")
    nodes: dict[str, Node] = {}
    for index, machine in enumerate(described.nodes):
        where = f"{path}: cluster.nodes[{index}]"
        memory_bytes = int(_quantity(parse_bytes, machine.memory, f"{where}.memory"))
        if memory_bytes <= base_bytes:
            raise InputError(
                f"{where}.memory: {machine.memory} is {format_bytes(memory_bytes)}, but a worker "
                f"takes {format_bytes(base_bytes)} before any weight. Give a size such as 700Mi."
            )
        if machine.busy_watts < machine.idle_watts:
            raise InputError(
                f"{where}: busyWatts is {machine.busy_watts:g}, which is below idleWatts, "
                f"{machine.idle_watts:g}. Give both."
            )
        disk = _speed(machine.disk, f"{where}.disk") if machine.disk else DISK_BYTES_PER_SECOND
        rest = memory_bytes, base_bytes, machine.idle_watts, machine.busy_watts, disk
        numbered = [f"{machine.name}-{number}" for number in range(machine.count or 0)]
        for name in numbered or [machine.name]:
            if name in nodes:
                raise InputError(f"{where}: two nodes are named {name!r}.")
            nodes[name] = Node(name, machine.speed * core_speed, *rest)
    link = _link(described.network, f"{path}: cluster.network")
    return Cluster(tuple(nodes.values()), link, is_shared=described.network.shared)


def _link(network: _Network, where: str) -> Link:
    speed = _speed(network.bandwidth, f"{where}.bandwidth")
    return Link(speed, _quantity(parse_seconds, network.latency, f"{where}.latency"))


def _speed(text: str, where: str) -> float:
    if not (speed := _quantity(parse_bytes_per_second, text, where)):
        raise InputError(f"{where}: {text} must be above zero.")
    return speed


def _quantity(parse: Callable[[Any], float], text: str | int, where: str) -> float:
    try:
        return parse(text)
    except InputError as error:
        raise InputError(f"{where}: {error}") from error
