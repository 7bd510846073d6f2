"""Giving each of several streams a set of nodes to itself, where that is faster than sharing.

All sets run the same shards, so together they are one plan, in which each has its own replicas.
"""

from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from shardpipe.api.cluster import Cluster, Node
from shardpipe.api.plan import Plan, PlanNode, Replica
from shardpipe.api.spec import ObjectiveName, PipelineSpec
from shardpipe.api.summary import PipelineSummary
from shardpipe.api.value import fingerprint
from shardpipe.errors import DoesNotFitError
from shardpipe.planner.planner import make_plan
from shardpipe.planner.search.replan import TOLERANCE
from shardpipe.video.budget import CAPTURE_BYTES

_Twins = Mapping[str, Node]
"""One set's nodes, by the name of their counterpart in the set that was planned for."""


def with_node_sets(
    spec: PipelineSpec,
    summary: PipelineSummary,
    cluster: Cluster,
    shared: Plan,
    sources: Sequence[str],
) -> Plan:
    """`shared` itself, unless sets of their own serve these sources better."""
    count = len(sources)
    if count < 2 or len(cluster.nodes) < count:
        return shared
    nodes = sorted(cluster.nodes, key=lambda node: (-node.speed, node.name))
    peers = [nodes[at : at + count] for at in range(0, len(nodes) - count + 1, count)]
    weakest = replace(cluster, nodes=tuple(_weakest(alike, spec) for alike in peers))
    try:
        bare = replace(spec, sources=())
        one = make_plan(bare, summary, weakest, shared, fallbacks=False, relax=True)
    except DoesNotFitError:
        return shared
    if _seconds(one, 1, spec.objective) * (1 + TOLERANCE) > _seconds(shared, count, spec.objective):
        return shared
    sets = {
        source: {alike[-1].name: alike[index] for alike in peers}
        for index, source in enumerate(sources)
    }
    return _repeated(one, sets, cluster)


def _weakest(alike: Sequence[Node], spec: PipelineSpec) -> Node:
    """A node whose work each of these could do. The last is the slowest."""
    base_bytes = max(
        node.base_bytes + CAPTURE_BYTES * sum(source.node == node.name for source in spec.sources)
        for node in alike
    )
    memory_bytes = max(base_bytes, min(node.memory_bytes for node in alike))
    return replace(alike[-1], memory_bytes=memory_bytes, base_bytes=base_bytes)


def _seconds(plan: Plan, streams: int, objective: ObjectiveName) -> float:
    """Between two frames of a stream, or until the last is answered if all send one at once."""
    period = 1 / plan.predicted.throughput
    if objective == "throughput":
        return streams * period
    return plan.predicted.latency_seconds + (streams - 1) * period


def _repeated(one: Plan, sets: Mapping[str, _Twins], cluster: Cluster) -> Plan:
    node_sets = {
        source: tuple(twins[node.name].name for node in one.nodes) for source, twins in sets.items()
    }
    used = {name for names in node_sets.values() for name in names}
    return replace(
        one,
        id=fingerprint(one.id, node_sets),
        splits=tuple(dict.fromkeys(("replicate", *one.splits))),
        nodes=tuple(_node_in(twins, node) for twins in sets.values() for node in one.nodes),
        stages=tuple(
            replace(s, replicas=tuple(_replica_in(t, r) for t in sets.values() for r in s.replicas))
            for s in one.stages
        ),
        predicted=replace(one.predicted, throughput=one.predicted.throughput * len(sets)),
        idle_nodes=tuple(sorted({node.name for node in cluster.nodes} - used)),
        notes=tuple(f"{source} has {', '.join(names)}." for source, names in node_sets.items()),
        node_sets=node_sets,
    )


def _node_in(twins: _Twins, node: PlanNode) -> PlanNode:
    return replace(
        node,
        name=twins[node.name].name,
        budget_bytes=twins[node.name].memory_bytes,
        least_zeros={twins[n].name: share for n, share in node.least_zeros.items() if n in twins},
    )


def _replica_in(twins: _Twins, replica: Replica) -> Replica:
    return replace(
        replica,
        nodes=tuple(twins[node].name for node in replica.nodes),
        members=tuple(twins[node].name for node in replica.members),
    )
