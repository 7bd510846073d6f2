"""Plans for cameras that see motion: their nodes become recorders, and hold no shard."""

import gzip
from collections.abc import Collection, Iterator
from itertools import combinations, islice

import msgspec
from msgspec.structs import replace

from shardpipe.api.cluster import Cluster
from shardpipe.api.plan import Plan
from shardpipe.api.source import RolePlan
from shardpipe.api.spec import PipelineSpec
from shardpipe.api.summary import PipelineSummary
from shardpipe.errors import DoesNotFitError
from shardpipe.planner.planner import make_plan
from shardpipe.planner.scenarios.per_source import with_node_sets
from shardpipe.units import KIB

_LEAST_SHARE = 0.25
"""Of the throughput, that the others must keep. Motion is when results matter most."""
_MOST_FORESEEN = 16
_MOST_STORED_BYTES = 256 * KIB
"""A quarter of what a ConfigMap takes."""


def precompute_role_plans(
    spec: PipelineSpec, summary: PipelineSummary, cluster: Cluster, plan: Plan
) -> tuple[RolePlan, ...]:
    """For each source alone, for all at once, and then for pairs, as far as they can be stored."""
    foreseen, stored_bytes = [], 0
    for moving in islice(_likely(spec), _MOST_FORESEEN):
        found = plan_for_roles(spec, summary, cluster, plan, moving)
        role = RolePlan(moving, None if found is plan else found)
        stored_bytes += len(gzip.compress(msgspec.json.encode(role), compresslevel=1))
        if stored_bytes > _MOST_STORED_BYTES:
            break
        foreseen.append(role)
    return tuple(foreseen)


def plan_for_roles(
    spec: PipelineSpec,
    summary: PipelineSummary,
    cluster: Cluster,
    plan: Plan,
    moving: Collection[str],
) -> Plan:
    """As near to `plan` as may be. A recorder that the others can't do without keeps working."""
    recorders = sorted({source.node for source in spec.sources if source.name in moving})
    for node in recorders:
        rest = replace(cluster, nodes=tuple(n for n in cluster.nodes if n.name != node))
        relieved = _without(node, spec, summary, rest, plan)
        if relieved and relieved.predicted.throughput >= _LEAST_SHARE * plan.predicted.throughput:
            plan, cluster = relieved, rest
    return with_node_sets(spec, summary, cluster, plan, sorted(moving))


def _without(
    node: str, spec: PipelineSpec, summary: PipelineSummary, rest: Cluster, plan: Plan
) -> Plan | None:
    if all(held.name != node for held in plan.nodes):
        return plan
    names, fallback = {other.name for other in rest.nodes}, plan.fallbacks.get(node)
    if fallback and all(held.name in names for held in fallback.nodes):
        return fallback
    if not names or (node in plan.fallbacks and fallback is None):
        return None
    try:
        return make_plan(spec, summary, rest, plan, fallbacks=False, relax=True)
    except DoesNotFitError:
        return None


def _likely(spec: PipelineSpec) -> Iterator[tuple[str, ...]]:
    names = sorted(source.name for source in spec.sources if source.role_swap)
    for count in dict.fromkeys((1, len(names), 2)):
        yield from combinations(names, count) if count else ()
