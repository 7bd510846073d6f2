"""Replanning with few changes, also for the fallbacks."""

import random

import pytest
from msgspec.structs import replace

from shardpipe.api.summary import PipelineSummary
from shardpipe.planner.planner import make_plan
from tests.support.summaries import SPEED, cluster_of, model_spec, random_case, summary_of

SPEC = model_spec()
EVEN = summary_of([0.1] * 12, [20] * 12)


def held(plan):
    return {node.name: node.shards for node in plan.nodes}


@pytest.mark.parametrize("nodes", [4, 9])
@pytest.mark.parametrize("seed", range(4))
def test_measurement_noise_keeps_the_plan(seed, nodes):
    summary, cluster = random_case(seed, 40, nodes)
    first = make_plan(SPEC, summary, cluster, fallbacks=False)
    rng = random.Random(seed)
    noisy = tuple(replace(n, speed=n.speed * rng.uniform(0.985, 1.015)) for n in cluster.nodes)
    again = make_plan(SPEC, summary, replace(cluster, nodes=noisy), first, fallbacks=False)
    assert again.id == first.id


def test_a_node_that_has_become_slow_changes_the_plan():
    first = make_plan(SPEC, EVEN, cluster_of([1, 1], 260))
    slowed = make_plan(SPEC, EVEN, cluster_of([1, 0.33], 260), first)
    assert slowed.id != first.id
    assert slowed.predicted.throughput == pytest.approx(1 / 0.9, rel=0.02)


def test_a_new_node_is_used_even_if_it_adds_little():
    first = make_plan(SPEC, EVEN, cluster_of([1, 1], 1000))
    grown = make_plan(SPEC, EVEN, cluster_of([1, 1, 0.04], 1000), first)
    assert held(grown) == held(first) | {"n2": held(first)["n0"]}


def test_the_plan_of_another_model_is_ignored():
    cluster = cluster_of([1, 2], 260)
    step = EVEN.steps[0]
    other = PipelineSummary(
        (replace(step, signature=replace(step.signature, digest="other")),), SPEED
    )
    previous = make_plan(SPEC, other, cluster_of([2, 1], 260))
    assert make_plan(SPEC, EVEN, cluster, previous) == make_plan(SPEC, EVEN, cluster)


def test_losing_a_replica_moves_no_shard_for_a_small_gain():
    summary = summary_of([0.1] * 12, [20] * 12, packed_share=0.98)
    spec = model_spec(splits=("replicate",))
    plan = make_plan(spec, summary, cluster_of([1, 1, 1], [1000, 1000, 320]))
    assert set(plan.fallbacks) == {"n0", "n1", "n2"}
    for lost, fallback in plan.fallbacks.items():
        assert held(fallback) == {name: ids for name, ids in held(plan).items() if name != lost}
        assert fallback.fallbacks == {}


def test_an_idle_node_takes_the_place_of_a_lost_one():
    spec = model_spec(objective="latency")
    plan = make_plan(spec, EVEN, cluster_of([1, 1.01, 1.02, 0.99], 160))
    (idle,) = plan.idle_nodes
    for lost, fallback in plan.fallbacks.items():
        assert held(fallback) == {idle if n == lost else n: ids for n, ids in held(plan).items()}


def test_there_is_no_fallback_where_the_rest_cannot_hold_a_layer():
    plan = make_plan(SPEC, summary_of([0.1] * 2, [200, 20]), cluster_of([1, 1], [290, 120]))
    assert plan.fallbacks["n0"] is None


@pytest.mark.parametrize(
    ("fields", "note"), [({"splits": ("pipeline",)}, "splits"), ({"max_latency": "1s"}, "1s")]
)
def test_a_fallback_gives_up_constraints_rather_than_service(fields, note):
    spec, cluster = model_spec(**fields), cluster_of([4, 1], 1000)
    plan = make_plan(spec, EVEN, cluster)
    assert list(held(plan.fallbacks["n0"])) == ["n1"]
    assert note in plan.fallbacks["n0"].notes[0]
    rest = replace(cluster, nodes=cluster.nodes[1:])
    assert make_plan(spec, EVEN, rest, plan, fallbacks=False, relax=True) == plan.fallbacks["n0"]
