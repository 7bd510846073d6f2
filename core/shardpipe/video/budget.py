"""Each source takes a fixed amount from the memory budget of the worker that captures it."""

from collections import Counter

from msgspec.structs import replace

from shardpipe.api.cluster import Cluster
from shardpipe.api.plan import Plan
from shardpipe.api.spec import PipelineSpec
from shardpipe.errors import DoesNotFitError
from shardpipe.units import MIB, format_bytes
from shardpipe.video.frame_format import frame_format_for

PROCESS_BYTES = 112 * MIB
"""The memory of the process that decodes a source. It is enough for a camera's 1080p H.264."""
KEPT_BYTES = 16 * MIB
"""The memory of the frames that the worker keeps, to replay them if their gateway is lost."""
CAPTURE_BYTES = PROCESS_BYTES + KEPT_BYTES


def check_captures(spec: PipelineSpec, node: str, memory_bytes: int, worker_bytes: int) -> None:
    """Check that a node has memory for its sources, beside the `worker_bytes` of an idle worker."""
    count = sum(source.node == node for source in spec.sources)
    needed_bytes = worker_bytes + count * CAPTURE_BYTES
    if count and memory_bytes < needed_bytes:
        raise DoesNotFitError(
            f"The worker of {node} needs {format_bytes(needed_bytes)} before any weight, with "
            f"{format_bytes(CAPTURE_BYTES)} for each of its sources, but has "
            f"{format_bytes(memory_bytes)}. Raise nodes.memory."
        )


def with_captures(cluster: Cluster, spec: PipelineSpec, worker_bytes: int) -> Cluster:
    """Return the cluster with the memory of each source added to its node's `base_bytes`."""
    counts = Counter(source.node for source in spec.sources)
    nodes = []
    for node in cluster.nodes:
        check_captures(spec, node.name, node.memory_bytes, worker_bytes)
        nodes.append(replace(node, base_bytes=node.base_bytes + counts[node.name] * CAPTURE_BYTES))
    return replace(cluster, nodes=tuple(nodes))


def check_takes_frames(plan: Plan) -> None:
    """Raise InputError unless a frame can be the pipeline's input."""
    frame_format_for(plan)
