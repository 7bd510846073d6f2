"""Plans whose replicas are groups of nodes."""

import random
import re

import msgspec
import pytest
from msgspec.structs import replace

from benchmarks.planner import shortfalls
from shardpipe.api.cluster import Link
from shardpipe.api.plan import Plan
from shardpipe.api.spec import Model, PipelineSpec, Step
from shardpipe.api.summary import PipelineSummary
from shardpipe.errors import DoesNotFitError, InputError
from shardpipe.planner.planner import make_plan
from tests.support.networks import Network, small_case
from tests.support.summaries import BASE_BYTES, SPEED, cluster_of, model_spec, step_summary

LAYER_SPLITS = ("spatial", "channel", "filter", "dense-output", "dense-input")
CNN = (
    Network(1, 64, 56, 56)
    .convolution(256)
    .convolution(256, stride=8)
    .dense(8192)
    .dense(16)
    .summary()
)
"""Most of its time is in the convolutions. One dense layer has 392 MiB."""


def plan_for(cluster, summary=CNN, previous=None, **fields):
    plan = make_plan(model_spec(**fields), summary, cluster, previous, fallbacks=False)
    assert_sound(plan)
    return plan


def assert_sound(plan):
    known, held = {f".{tensor.type.name}" for tensor in plan.inputs}, {}
    for stage in plan.stages:
        for index, shard in enumerate(stage.shards):
            assert known >= set(shard.inputs.values())
            assert known.isdisjoint(shard.outputs.values())
            known.update(shard.outputs.values())
            for replica in stage.replicas:
                held.setdefault(replica.nodes[index], []).append(shard)
    assert known >= set(plan.flow.tensor_ids)
    assert {n.name: list(n.shards) for n in plan.nodes} == {
        name: [shard.id for shard in shards] for name, shards in held.items()
    }
    for node in plan.nodes:
        assert sum(shard.message_bytes for shard in held[node.name]) <= node.credit_bytes
        loaded_bytes = BASE_BYTES + sum(shard.memory_bytes for shard in held[node.name])
        assert loaded_bytes + node.credit_bytes <= node.memory_bytes <= node.budget_bytes


@pytest.mark.parametrize("seed", [1, 3, 5, 7, 9, 11])
def test_small_cases_are_within_two_percent_of_exhaustive_search(seed):
    assert max(shortfalls(*small_case(seed)).values()) <= 0.02


def test_a_request_gets_shorter_on_more_nodes():
    one, four = (plan_for(cluster_of([0.1] * n, 1000), objective="latency") for n in (1, 4))
    assert four.predicted.latency_seconds < one.predicted.latency_seconds / 3
    assert msgspec.json.decode(msgspec.json.encode(four), type=Plan) == four


def test_faster_members_get_larger_shares():
    (stage,) = plan_for(cluster_of([0.1, 0.2], 1000), splits=("channel",)).stages
    assert (stage.replicas[0].members, stage.segments[0].shares) == (("n1", "n0"), (1, 0.5))


def test_a_member_gets_no_more_than_its_memory_holds():
    plan = plan_for(cluster_of([0.1, 0.1], [450, 200]), splits=("dense-output",))
    assert len(plan.nodes) == 2


def test_a_link_that_costs_more_than_it_saves_leaves_nodes_idle():
    small = Network(1, 16, 56, 56).convolution(16).convolution(16).summary()
    plan = plan_for(cluster_of([1] * 4, 1000, Link(1e6, 0.01)), small, objective="latency")
    assert (plan.splits, len(plan.idle_nodes)) == ((), 3)


def test_a_shared_medium_is_slower_than_a_switch():
    switch = cluster_of([1] * 4, 1000, Link(5e6, 0.001))
    switched, shared = (
        plan_for(c, splits=("channel",)) for c in (switch, replace(switch, is_shared=True))
    )
    assert shared.predicted.latency_seconds > 1.2 * switched.predicted.latency_seconds
    assert shared.predicted.throughput < switched.predicted.throughput
    assert "shared medium" in shared.notes[0]


@pytest.mark.parametrize("objective", ["throughput", "latency"])
def test_a_layer_larger_than_any_node_is_split_also_in_the_fallbacks(objective):
    plan = make_plan(model_spec(objective=objective), CNN, cluster_of([0.1] * 4, 300))
    assert plan.fallbacks.keys() == {"n0", "n1", "n2", "n3"}
    for lost, each in {None: plan, **plan.fallbacks}.items():
        assert_sound(each)
        assert {"dense-output", "dense-input"} & set(each.splits)
        assert lost not in {node.name for node in each.nodes}


def test_a_latency_bound_is_met_by_several_small_groups():
    cluster = cluster_of([0.1] * 6, 1000)
    alone = plan_for(cluster)
    plan = plan_for(cluster, max_latency=f"{0.6 * alone.predicted.latency_seconds}s")
    assert any(len(stage.replicas) > 1 and stage.segments for stage in plan.stages)
    assert plan.predicted.throughput > 0.85 * alone.predicted.throughput


def test_independent_steps_run_in_parallel():
    spec = PipelineSpec(
        steps=tuple(Step(name=name, model=Model(uri="model.onnx")) for name in "ab"),
        objective="latency",
    )
    summary = PipelineSummary(tuple(step_summary([0.5], [1], name=name) for name in "ab"), SPEED)
    plan = make_plan(spec, summary, cluster_of([1] * 3, 500))
    assert_sound(plan)
    assert (len(plan.nodes), plan.predicted.latency_seconds) == (2, pytest.approx(0.5, rel=0.01))


@pytest.mark.parametrize(
    "splits",
    [
        *((name,) for name in LAYER_SPLITS),
        ("channel", "filter", "dense-output", "dense-input"),
        ("replicate", "spatial"),
        ("pipeline", "dense-input"),
        ("replicate", "pipeline", "channel"),
    ],
)
def test_just_the_forced_splits_are_used_on_all_nodes_even_where_that_is_slower(splits):
    plan = plan_for(cluster_of([1] * 4, 1000, Link(1e6, 0.01)), splits=splits)
    assert (plan.splits, len(plan.nodes)) == (splits, 4)


@pytest.mark.parametrize(
    ("summary", "nodes", "memory_mib", "splits", "message"),
    [
        (Network(1, 64).dense(64).summary(), 2, 1000, ("spatial",), "has none"),
        (CNN, 1, 1000, ("spatial",), "at least 2 nodes"),
        (CNN, 3, 1000, ("spatial", "replicate"), "at least 4 nodes"),
        (CNN, 2, 1000, ("spatial", "channel", "filter"), "a layer for each"),
        (CNN, 4, 300, ("spatial",), r"also name \[.*dense"),
    ],
)
def test_a_split_that_cannot_be_used_is_refused(summary, nodes, memory_mib, splits, message):
    with pytest.raises(InputError, match=message):
        plan_for(cluster_of([1] * nodes, memory_mib), summary, splits=splits)


def test_a_refusal_counts_on_layer_splits_and_its_advice_works():
    with pytest.raises(DoesNotFitError) as caught:
        plan_for(cluster_of([1] * 2, 90))
    memory_mib = int(re.search(r"Give each node (\d+)Mi", str(caught.value))[1])
    assert memory_mib < 220
    assert plan_for(cluster_of([1] * 2, memory_mib)).nodes


def test_measurement_noise_keeps_a_group_as_it_is():
    speeds, rng = [0.1, 0.11, 0.2, 0.4], random.Random(0)
    first = plan_for(cluster_of(speeds, 1000), objective="latency")
    noisy = cluster_of([speed * rng.uniform(0.98, 1.02) for speed in speeds], 1000, Link(1e8, 4e-4))
    assert plan_for(noisy, previous=first, objective="latency").id == first.id


def test_a_thousand_nodes_are_planned_as_cells():
    cluster = cluster_of([0.001, 0.002] * 500, 300, Link(1e10, 0.0003))
    plan = make_plan(model_spec(), CNN, cluster)
    assert_sound(plan)
    seconds = sum(layer.mapped.seconds for layer in CNN.steps[0].layers)
    assert plan.predicted.throughput > 0.8 * 1.5 / seconds
    assert (plan.fallbacks, "too large" in plan.notes[-1]) == ({}, True)
