"""The planner's optimality gap and running time on synthetic models. It starts no workers."""

import math
import random
import time
from collections.abc import Iterator
from statistics import fmean
from typing import Any

from msgspec.structs import replace

from benchmarks.results import Optimality, Planning, Results
from shardpipe.api.cluster import Cluster, Link
from shardpipe.api.plan import Plan
from shardpipe.api.spec import Model, PipelineSpec
from shardpipe.api.summary import PipelineSummary
from shardpipe.errors import InputError
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.planner.model.layer_chain import LayerChain
from shardpipe.planner.model.shard_candidates import RewriteCache
from shardpipe.planner.planner import make_plan
from shardpipe.spec.dag import build_step_graph
from tests.support.networks import every_estimate, residual_network, small_case, unequal_cluster

OPERATORS = 2000
TARGET_SECONDS = {8: None, 16: 1.0, 64: 10.0, 1000: None}
_GATEWAYS_LINK = Link(1.25e9, 0.0003)
"""The gateway's link for 1,000 nodes, which one gigabit port could not keep busy."""


def shortfalls(summary: PipelineSummary, cluster: Cluster) -> dict[str, float]:
    """Return each objective's gap to the best of all layouts. Empty if no layout fits."""
    chain = LayerChain(summary, build_step_graph(_spec(), {"model": summary.steps[0].signature}))
    estimates = list(every_estimate(RewriteCache(chain), ClusterIndex(cluster)))
    if not estimates:
        return {}
    fastest = max(estimates, key=lambda found: (found.throughput, -found.latency_seconds))
    lowest = min(found.latency_seconds for found in estimates)
    bound = math.ceil(1e6 * max(1.02 * lowest, (lowest + fastest.latency_seconds) / 2)) / 1e6
    bounded = max(found.throughput for found in estimates if found.latency_seconds <= bound)

    def shortfall(best_seconds: float, **fields: Any) -> float:
        try:
            plan = make_plan(_spec(**fields), summary, cluster, fallbacks=False)
        except InputError:
            return math.inf
        predicted = plan.predicted
        seconds = predicted.latency_seconds if "objective" in fields else 1 / predicted.throughput
        return max(0.0, seconds / best_seconds - 1)

    return {
        "throughput": shortfall(1 / fastest.throughput),
        "latency": shortfall(lowest, objective="latency"),
        "maxLatency": shortfall(1 / bounded, max_latency=f"{bound:f}s"),
    }


def optimality(cases: int) -> Iterator[Results]:
    found = [gaps for seed in range(cases) if (gaps := shortfalls(*small_case(seed)))]
    by_objective = {name: [gaps[name] for gaps in found] for name in found[0]}
    yield Results(
        optimality={
            name: Optimality(len(gaps), fmean(gaps), max(gaps))
            for name, gaps in by_objective.items()
        }
    )


def planning(node_count: int) -> Iterator[Results]:
    """Each node holds about a quarter of the model, so that plain replicas don't fit."""
    summary = residual_network(OPERATORS)
    free_bytes = summary.steps[0].signature.weight_bytes / 4
    cluster = unequal_cluster(random.Random(0), node_count, free_bytes)
    if node_count > 100:
        cluster = replace(cluster, network=_GATEWAYS_LINK)
    work = sum(layer.mapped.seconds for layer in summary.steps[0].layers) * summary.speed
    limit = sum(node.speed for node in cluster.nodes) / work

    plans: dict[str, Plan] = {}
    for name in ("throughput", "latency", "maxLatency"):
        spec = _spec(objective="latency") if name == "latency" else _spec()
        if name == "maxLatency":
            between = math.sqrt(math.prod(p.predicted.latency_seconds for p in plans.values()))
            spec = _spec(max_latency=f"{between:f}s")
        _, alone_seconds = _timed(spec, summary, cluster, fallbacks=False)
        plan, seconds = _timed(spec, summary, cluster, fallbacks=True)
        plans[name] = plan
        found = Planning(
            node_count,
            name,
            alone_seconds,
            TARGET_SECONDS.get(node_count),
            seconds if plan.fallbacks else None,
            len(plan.nodes),
            len(plan.stages),
            plan.predicted.throughput / limit,
            plan.predicted.latency_seconds,
        )
        yield Results(planning={f"{node_count}-{name}": found})


def _timed(
    spec: PipelineSpec, summary: PipelineSummary, cluster: Cluster, fallbacks: bool
) -> tuple[Plan, float]:
    started = time.process_time()
    plan = make_plan(spec, summary, cluster, fallbacks=fallbacks)
    return plan, time.process_time() - started


def _spec(**fields: Any) -> PipelineSpec:
    return PipelineSpec(model=Model(uri="model.onnx"), **fields)
