"""The plans that are chosen, and the figures that they carry."""

import msgspec
import pytest
from msgspec.structs import replace

from shardpipe.api.cluster import Link
from shardpipe.api.plan import OperationCall, Plan
from shardpipe.api.spec import Model, Nodes, PipelineSpec, Step
from shardpipe.api.summary import PipelineSummary
from shardpipe.errors import DoesNotFitError, InputError
from shardpipe.memory_model import added_bytes
from shardpipe.planner.planner import make_plan
from shardpipe.units import MIB
from tests.support.summaries import (
    BASE_BYTES,
    SPEED,
    cluster_of,
    model_spec,
    random_case,
    step_summary,
    summary_of,
)

EVEN = summary_of([0.1] * 8, [20] * 8)
"""Half of it fits a node of 160 MiB, and all of it one of 240 MiB."""


def plan_for(summary, cluster, **fields):
    return make_plan(model_spec(**fields), summary, cluster, fallbacks=False)


def holders(plan):
    return [[replica.nodes[0] for replica in stage.replicas] for stage in plan.stages]


def shape(plan):
    return [len(stage.replicas) for stage in plan.stages]


def assert_sound(plan, summary):
    """Every operator runs once, every input is made earlier, and every node is within budget."""
    shards = [shard for stage in plan.stages for shard in stage.shards]
    ranges = [(shard.program.start, shard.program.stop) for shard in shards]
    assert [start for start, _ in ranges] == [0] + [stop for _, stop in ranges[:-1]]
    assert ranges[-1][1] == summary.steps[0].layers[-1].stop
    known = {f".{tensor.type.name}" for tensor in plan.inputs}
    for shard in shards:
        assert known >= set(shard.inputs.values())
        known.update(shard.outputs.values())
    assert known >= set(plan.flow.tensor_ids)
    assert len({node.name for node in plan.nodes}) == len(plan.nodes)
    for node in plan.nodes:
        (shard,) = (shard for shard in shards if shard.id in node.shards)
        assert shard.message_bytes <= node.credit_bytes
        assert BASE_BYTES + shard.memory_bytes + node.credit_bytes < node.memory_bytes
        assert node.memory_bytes <= node.budget_bytes
        assert 0 < node.utilization < 1.0001


def test_a_model_that_fits_every_node_is_replicated():
    plan = plan_for(EVEN, cluster_of([1, 1, 2, 4], 1000))
    assert (plan.splits, shape(plan)) == (("replicate",), [4])
    assert plan.predicted.throughput == pytest.approx(8 / 0.8, rel=0.01)
    assert plan.predicted.latency_seconds == pytest.approx(0.8, rel=0.01)


def test_a_faster_node_takes_more_layers_where_memory_forces_a_cut():
    plan = plan_for(EVEN, cluster_of([1, 3], 200))
    assert plan.splits == ("pipeline",)
    assert plan.predicted.throughput == pytest.approx(5, rel=0.01)


def test_cuts_avoid_large_tensors():
    summary = summary_of([0.01] * 4, [30] * 4, tensor_bytes=[10, 10, 4_000_000, 10, 10])
    plan = plan_for(summary, cluster_of([1, 1], 180, Link(12e6, 0)))
    assert plan.stages[0].shards[0].last_layer != "layer1"


def test_a_skip_bypasses_the_stages_between():
    summary = summary_of([0.1] * 3, [50] * 3, skips=[(0, 2), (1, 2)])
    first, middle, last = (s.shards[0] for s in plan_for(summary, cluster_of([1] * 3, 130)).stages)
    assert first.outputs == {"t1": "model.t1"}
    assert (middle.inputs, middle.outputs) == ({"t1": "model.t1"}, {"t2": "model.t2"})
    assert last.inputs == {"t0": ".t0", "t1": "model.t1", "t2": "model.t2"}
    assert last.message_bytes == 4 * 4000


def test_a_slow_link_between_two_nodes_is_routed_around():
    fast, slow = Link(117e6, 0), Link(1e6, 0)
    links = [("n0", "n1", slow), ("n0", "n2", fast), ("n1", "n2", fast)]
    summary = summary_of([0.1] * 3, [50] * 3, tensor_bytes=1_000_000)
    assert holders(plan_for(summary, cluster_of([1] * 3, 145, links=links)))[1] == ["n2"]


def test_nodes_that_the_gateway_could_not_feed_stay_idle():
    summary = summary_of([0.15], [1], tensor_bytes=[1_000_000, 10])
    plan = plan_for(summary, cluster_of([1] * 5, 500, Link(10e6, 0)))
    assert plan.predicted.throughput == pytest.approx(10)
    assert (len(plan.nodes), len(plan.idle_nodes)) == (2, 3)
    assert "gateway" in plan.notes[0]
    assert "idle" in plan.notes[1]


@pytest.mark.parametrize(
    ("memory_mib", "share", "packed"), [(1000, 0.8, True), (300, 0.8, False), (1000, 1.2, False)]
)
def test_weights_are_prepacked_where_that_fits_and_is_faster(memory_mib, share, packed):
    summary = summary_of([0.1] * 8, [20] * 8, packed_share=share)
    (shard,) = plan_for(summary, cluster_of([1], memory_mib)).stages[0].shards
    assert shard.program.packed == packed
    assert shard.memory_bytes == added_bytes(summary.steps[0], 0, 8, packed)


def test_a_shared_weight_counts_once_in_a_shard():
    step = step_summary([0.1] * 3, [50] * 3)
    step = replace(step, layers=tuple(replace(layer, weights=("w0",)) for layer in step.layers))
    (shard,) = plan_for(PipelineSummary((step,), SPEED), cluster_of([1], 130)).stages[0].shards
    assert shard.weight_bytes == 50 * MIB


def test_later_stages_get_credit_for_the_requests_still_upstream():
    summary = summary_of([0.5] * 4, [1] * 4, tensor_bytes=4 * MIB)
    plan = plan_for(summary, cluster_of([1] * 4, 1000), splits=("pipeline",))
    for position, node in enumerate(plan.nodes, 1):
        assert (position + 2) * 8 * MIB <= node.credit_bytes <= (position + 5) * 8 * MIB


def test_too_little_memory_for_a_queue_shows_in_the_prediction():
    summary = summary_of([0.5] * 2, [100] * 2, tensor_bytes=4 * MIB)
    tight_mib = (BASE_BYTES + added_bytes(summary.steps[0], 0, 1, False)) // MIB + 18
    tight, ample = (plan_for(summary, cluster_of([1, 1], tight_mib + more)) for more in (0, 40))
    assert tight.predicted.throughput < 0.6 * ample.predicted.throughput
    assert "queue" in tight.notes[0]


def test_the_latency_objective_takes_the_fastest_node_alone():
    plan = plan_for(EVEN, cluster_of([1, 4, 2], 1000), objective="latency")
    assert (holders(plan), plan.splits, plan.idle_nodes) == ([["n1"]], (), ("n0", "n2"))


def test_a_latency_bound_leaves_out_the_nodes_that_would_break_it():
    assert holders(plan_for(EVEN, cluster_of([1, 4, 4], 1000), max_latency="210ms")) == [
        ["n1", "n2"]
    ]


def test_an_impossible_latency_bound_is_refused_with_the_best_figure():
    with pytest.raises(InputError, match=r"maxLatency is 100 ms.*lowest latency.* 20\d ms"):
        plan_for(EVEN, cluster_of([1, 4, 4], 1000), max_latency="100ms")


@pytest.mark.parametrize("count", [4, 12])
def test_nodes_max_picks_the_best_nodes(count):
    plan = plan_for(EVEN, cluster_of([1] * (count - 2) + [2, 2], 1000), nodes=Nodes(max=2))
    assert plan.predicted.throughput == pytest.approx(5, rel=0.01)
    assert "nodes.max" in plan.notes[0]


@pytest.mark.parametrize("objective", ["throughput", "latency"])
@pytest.mark.parametrize("count", [4, 10])
def test_forced_splits_are_used_on_as_many_nodes_as_possible(count, objective):
    def forced(memory_mib, *splits):
        return plan_for(
            EVEN, cluster_of([1] * count, memory_mib), splits=splits, objective=objective
        )

    assert shape(forced(1000, "pipeline")) == [1] * min(count, 8)
    assert shape(forced(1000, "replicate")) == [count]
    cut_by_memory = forced(160, "replicate")
    assert (len(cut_by_memory.stages), len(cut_by_memory.nodes)) == (2, count)
    both = forced(1000, "pipeline", "replicate")
    assert (both.splits, len(both.nodes)) == (("replicate", "pipeline"), count)


@pytest.mark.parametrize(
    ("summary", "count", "splits", "message"),
    [
        (EVEN, 1, ("pipeline",), "at least 2 nodes"),
        (EVEN, 1, ("replicate",), "at least 2 nodes"),
        (EVEN, 2, ("pipeline", "replicate"), "at least 3 nodes"),
        (summary_of([0.1], [1]), 3, ("pipeline",), "single layer"),
    ],
)
def test_splits_that_cannot_be_used_are_refused(summary, count, splits, message):
    with pytest.raises(InputError, match=message):
        plan_for(summary, cluster_of([1] * count, 1000), splits=splits)


def test_replicas_without_the_memory_for_them_are_refused():
    with pytest.raises(DoesNotFitError, match="fits otherwise"):
        plan_for(EVEN, cluster_of([1, 1], 160), splits=("replicate",))


def test_a_stage_holds_one_shard_for_each_step_that_it_touches():
    steps = (
        Step(name="net", model=Model(uri="model.onnx")),
        Step(name="top", op="labels", names=("a", "b"), inputs={"t0": "net.t2"}),
    )
    summaries = (step_summary([0.1] * 2, [1] * 2, name="net"), step_summary([0], [0], name="top"))
    plan = make_plan(
        PipelineSpec(steps=steps), PipelineSummary(summaries, SPEED), cluster_of([1, 1], 500)
    )
    ((net, top),) = (stage.shards for stage in plan.stages)
    assert (net.outputs, top.inputs) == ({"t2": "net.t2"}, {"t0": "net.t2"})
    assert top.program == OperationCall(steps[1], "digest-of-top")
    assert [replica.nodes for replica in plan.stages[0].replicas] == [("n0", "n0"), ("n1", "n1")]
    assert msgspec.json.decode(msgspec.json.encode(plan), type=Plan) == plan


def test_the_order_in_which_nodes_are_listed_changes_nothing():
    summary, cluster = random_case(1, layer_count=30, node_count=8)
    assert plan_for(summary, cluster) == plan_for(
        summary, replace(cluster, nodes=cluster.nodes[::-1])
    )


@pytest.mark.parametrize(("layers", "nodes"), [(40, 5), (300, 6), (2000, 16), (500, 40)])
def test_large_plans_are_sound_and_use_most_of_the_cluster(layers, nodes):
    summary, cluster = random_case(1, layers, nodes)
    cluster = replace(cluster, network=Link(1e9, 0.0003), links=())
    plan = plan_for(summary, cluster)
    assert_sound(plan, summary)
    seconds = sum(layer.mapped.seconds for layer in summary.steps[0].layers)
    speed = sum(node.speed for node in cluster.nodes) / summary.speed
    assert plan.predicted.throughput > 0.7 * speed / seconds
