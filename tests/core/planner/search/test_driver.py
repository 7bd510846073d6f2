"""The search, compared with an exhaustive enumeration of layouts."""

import itertools
import math

import pytest

from shardpipe.errors import InputError
from shardpipe.planner.cost.estimate import estimate
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.planner.model.layer_chain import LayerChain
from shardpipe.planner.model.layout import Placement
from shardpipe.planner.model.shard_candidates import RewriteCache
from shardpipe.planner.planner import make_plan
from shardpipe.spec.dag import build_step_graph
from tests.support.summaries import model_spec, random_case


def every_estimate(summary, cluster):
    """Enumerate all cuts and assignments of nodes, with each stage mapped and prepacked."""
    chain = LayerChain(
        summary, build_step_graph(model_spec(), {"model": summary.steps[0].signature})
    )
    rewrites, cluster = RewriteCache(chain), ClusterIndex(cluster)
    for count in range(1, len(cluster) + 1):
        for assignment in itertools.product(range(-1, count), repeat=len(cluster)):
            by_stage = [tuple(n for n, h in enumerate(assignment) if h == s) for s in range(count)]
            if not all(by_stage):
                continue
            for cuts in itertools.combinations(range(1, len(chain)), count - 1):
                spans = itertools.pairwise((0, *cuts, len(chain)))
                placements = [
                    [
                        Placement(*span, nodes, p)
                        for p in {frozenset(), chain.faster_prepacked(*span)}
                    ]
                    for span, nodes in zip(spans, by_stage, strict=True)
                ]
                for layout in itertools.product(*placements):
                    if found := estimate(rewrites, cluster, layout):
                        yield found


def predicted(summary, cluster, **fields):
    return make_plan(model_spec(**fields), summary, cluster, fallbacks=False).predicted


@pytest.mark.parametrize("seed", range(40))
def test_small_cases_are_within_two_percent_of_exhaustive_search(seed):
    summary, cluster = random_case(seed, layer_count=4 + seed % 4, node_count=3 + seed % 2)
    every = list(every_estimate(summary, cluster))
    if not every:
        with pytest.raises(InputError, match="Give"):
            predicted(summary, cluster)
        return

    fastest = max(every, key=lambda e: (e.throughput, -e.latency_seconds))
    assert predicted(summary, cluster).throughput >= 0.98 * fastest.throughput

    lowest = min(e.latency_seconds for e in every)
    assert predicted(summary, cluster, objective="latency").latency_seconds <= 1.02 * lowest

    bound = math.ceil(1e3 * max(1.02 * lowest, (lowest + fastest.latency_seconds) / 2)) / 1e3
    bounded = predicted(summary, cluster, max_latency=f"{bound}s")
    assert bounded.latency_seconds <= bound
    best = max(e.throughput for e in every if e.latency_seconds <= bound)
    assert bounded.throughput >= 0.98 * best
