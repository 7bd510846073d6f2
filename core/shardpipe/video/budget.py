"""What capturing takes of a worker's memory budget."""

from collections import Counter

from msgspec.structs import replace

from shardpipe.api.cluster import Cluster
from shardpipe.api.spec import PipelineSpec
from shardpipe.errors import DoesNotFitError
from shardpipe.units import MIB, format_bytes

PROCESS_BYTES = 112 * MIB
"""The process that decodes a source. It is enough for a camera's 1080p H.264."""
KEPT_BYTES = 16 * MIB
"""The frames that the worker keeps, to send them again if their gateway is lost."""
CAPTURE_BYTES = PROCESS_BYTES + KEPT_BYTES


def check_captures(spec: PipelineSpec, node: str, memory_bytes: int, worker_bytes: int) -> None:
    """`worker_bytes` is the least that a worker needs for itself."""
    count = sum(source.node == node for source in spec.sources)
    needed_bytes = worker_bytes + count * CAPTURE_BYTES
    if count and memory_bytes < needed_bytes:
        raise DoesNotFitError(
            f"The worker of {node} needs {format_bytes(needed_bytes)} before any weight, with "
            f"{format_bytes(CAPTURE_BYTES)} for each of its sources, but has "
            f"{format_bytes(memory_bytes)}. Raise nodes.memory."
        )


def with_captures(cluster: Cluster, spec: PipelineSpec, worker_bytes: int) -> Cluster:
    """The cluster, with what the sources take counted among what their workers do."""
    counts = Counter(source.node for source in spec.sources)
    nodes = []
    for node in cluster.nodes:
        check_captures(spec, node.name, node.memory_bytes, worker_bytes)
        nodes.append(replace(node, base_bytes=node.base_bytes + counts[node.name] * CAPTURE_BYTES))
    return replace(cluster, nodes=tuple(nodes))
