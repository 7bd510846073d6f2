"""Role plans: the plans that serve while cameras see motion.

The node of a camera that sees motion becomes a recorder and holds no shard. If several cameras see
motion, each may also get a dedicated set of nodes. All sets run the same shards, so together they
form one plan in which each camera has its own replicas.
"""

import gzip
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import combinations, islice

import msgspec
from msgspec.structs import replace

from shardpipe.api.cluster import Cluster, Node
from shardpipe.api.control import RolePlan
from shardpipe.api.plan import Plan, PlanNode, Replica
from shardpipe.api.spec import ObjectiveName, PipelineSpec
from shardpipe.api.summary import PipelineSummary
from shardpipe.api.value import fingerprint
from shardpipe.errors import DoesNotFitError
from shardpipe.planner.planner import make_plan
from shardpipe.planner.search.replan import TOLERANCE
from shardpipe.units import KIB
from shardpipe.video.source import CAPTURE_BYTES

_MIN_THROUGHPUT_FRACTION = 0.25
"""A recorder keeps its shards unless this share of throughput remains: motion needs results."""
_MAX_PRECOMPUTED = 16  # The most role plans to make in advance.
_MAX_STORED_BYTES = 256 * KIB  # For all role plans, compressed: a quarter of a ConfigMap.

_NodeSet = Mapping[str, Node]
"""One source's nodes, keyed by the names of the corresponding nodes in the template plan."""


def precompute_role_plans(
    spec: PipelineSpec, summary: PipelineSummary, cluster: Cluster, plan: Plan
) -> tuple[RolePlan, ...]:
    """Plan for the likeliest sets of moving sources, as far as the plans can be stored."""
    role_plans, stored_bytes = [], 0
    for moving in islice(_likely_sets(spec), _MAX_PRECOMPUTED):
        found = plan_for_roles(spec, summary, cluster, plan, moving)
        role_plan = RolePlan(moving, None if found is plan else found)
        stored_bytes += len(gzip.compress(msgspec.json.encode(role_plan), compresslevel=1))
        if stored_bytes > _MAX_STORED_BYTES:
            break
        role_plans.append(role_plan)
    return tuple(role_plans)


def plan_for_roles(
    spec: PipelineSpec,
    summary: PipelineSummary,
    cluster: Cluster,
    plan: Plan,
    moving: Collection[str],
) -> Plan:
    """Adapt `plan` to motion at these sources. An indispensable recorder keeps its shards."""
    for recorder in sorted({source.node for source in spec.sources if source.name in moving}):
        rest = replace(cluster, nodes=tuple(n for n in cluster.nodes if n.name != recorder))
        reduced = _plan_without(recorder, spec, summary, rest, plan)
        min_throughput = _MIN_THROUGHPUT_FRACTION * plan.predicted.throughput
        if reduced and reduced.predicted.throughput >= min_throughput:
            plan, cluster = reduced, rest
    return _plan_node_sets(spec, summary, cluster, plan, sorted(moving)) or plan


def _likely_sets(spec: PipelineSpec) -> Iterator[tuple[str, ...]]:
    """Yield each source alone, then all sources at once, then pairs."""
    names = sorted(source.name for source in spec.sources if source.role_swap)
    for count in dict.fromkeys((1, len(names), 2)):
        yield from combinations(names, count) if count else ()


def _plan_without(
    node: str, spec: PipelineSpec, summary: PipelineSummary, rest: Cluster, plan: Plan
) -> Plan | None:
    if all(used.name != node for used in plan.nodes):
        return plan
    names, fallback = {other.name for other in rest.nodes}, plan.fallbacks.get(node)
    if fallback and all(used.name in names for used in fallback.nodes):
        return fallback
    if not names or (node in plan.fallbacks and fallback is None):  # Known not to fit.
        return None
    return _replan(spec, summary, rest, plan)


def _replan(
    spec: PipelineSpec, summary: PipelineSummary, cluster: Cluster, previous: Plan
) -> Plan | None:
    try:
        return make_plan(spec, summary, cluster, previous, fallbacks=False, relax=True)
    except DoesNotFitError:
        return None


def _plan_node_sets(
    spec: PipelineSpec, summary: PipelineSummary, cluster: Cluster, shared: Plan, names: list[str]
) -> Plan | None:
    """Give each named source its own nodes. None unless that clearly beats the `shared` plan."""
    count = len(names)
    if count < 2 or len(cluster.nodes) < count:
        return None
    # Each source gets one node of every tier. The template is planned for each tier's weakest.
    nodes = sorted(cluster.nodes, key=lambda node: (-node.speed, node.name))
    tiers = [nodes[start : start + count] for start in range(0, len(nodes) - count + 1, count)]
    weakest = replace(cluster, nodes=tuple(_weakest(tier, spec) for tier in tiers))
    template = _replan(replace(spec, sources=()), summary, weakest, shared)
    to_beat = _frame_seconds(shared, count, spec.objective)
    if not template or _frame_seconds(template, 1, spec.objective) * (1 + TOLERANCE) > to_beat:
        return None
    sets = {name: {tier[-1].name: tier[i] for tier in tiers} for i, name in enumerate(names)}
    return _instantiate(template, sets, cluster)


def _weakest(tier: Sequence[Node], spec: PipelineSpec) -> Node:
    """Return a node whose work any node of the tier could do. The tier's last is its slowest."""
    base_bytes = max(
        node.base_bytes + CAPTURE_BYTES * sum(source.node == node.name for source in spec.sources)
        for node in tier
    )
    memory_bytes = max(base_bytes, min(node.memory_bytes for node in tier))
    return replace(tier[-1], memory_bytes=memory_bytes, base_bytes=base_bytes)


def _frame_seconds(plan: Plan, source_count: int, metric: ObjectiveName) -> float:
    """Return the time between a source's frames, or the worst latency if all send one at once."""
    period = 1 / plan.predicted.throughput
    if metric == "throughput":
        return source_count * period
    return plan.predicted.latency_seconds + (source_count - 1) * period


def _instantiate(template: Plan, sets: Mapping[str, _NodeSet], cluster: Cluster) -> Plan:
    """Copy the template's nodes and replicas once for each source."""
    node_sets = {name: tuple(s[n.name].name for n in template.nodes) for name, s in sets.items()}
    used = {name for names in node_sets.values() for name in names}
    return replace(
        template,
        id=fingerprint(template.id, node_sets),
        splits=tuple(dict.fromkeys(("replicate", *template.splits))),
        nodes=tuple(_node_in(nodes, node) for nodes in sets.values() for node in template.nodes),
        stages=tuple(
            replace(s, replicas=tuple(_replica_in(n, r) for n in sets.values() for r in s.replicas))
            for s in template.stages
        ),
        predicted=replace(template.predicted, throughput=template.predicted.throughput * len(sets)),
        idle_nodes=tuple(sorted({node.name for node in cluster.nodes} - used)),
        notes=tuple(f"{source} has {', '.join(names)}." for source, names in node_sets.items()),
        node_sets=node_sets,
    )


def _node_in(nodes: _NodeSet, node: PlanNode) -> PlanNode:
    shares = {nodes[peer].name: t for peer, t in node.min_zero_share.items() if peer in nodes}
    actual = nodes[node.name]
    return replace(node, name=actual.name, budget_bytes=actual.memory_bytes, min_zero_share=shares)


def _replica_in(nodes: _NodeSet, replica: Replica) -> Replica:
    return replace(
        replica,
        nodes=tuple(nodes[name].name for name in replica.nodes),
        members=tuple(nodes[name].name for name in replica.members),
    )
