import pytest
from msgspec.structs import replace

from shardpipe.planner.planner import make_plan
from shardpipe.units import MIB
from tests.support.summaries import cluster_of, model_spec, summary_of

NEARLY_FREE = (1.05, 1.35)


def plan_for(
    factors,
    *,
    keeps_rows=(True, True),
    memory_mib=600,
    nodes=4,
    tensor_bytes=MIB,
    previous=None,
    **fields,
):
    """Two layers of equal time, the second of which has these batch factors."""
    summary = summary_of([0.1, 0.1], [100, 100], tensor_bytes=tensor_bytes)
    (step,) = summary.steps
    first, last = (replace(a, keeps_rows=b) for a, b in zip(step.layers, keeps_rows, strict=True))
    last = replace(last, mapped=replace(last.mapped, batch_factors=factors))
    summary = replace(summary, steps=(replace(step, layers=(first, last)),))
    cluster = cluster_of([1] * nodes, memory_mib)
    return make_plan(model_spec(**fields), summary, cluster, previous, fallbacks=False)


def test_a_measured_gain_is_predicted_and_given_credit_to_queue():
    plain, plan = plan_for((2, 8)), plan_for(NEARLY_FREE)
    assert plan.predicted.throughput == pytest.approx(1.7 * plain.predicted.throughput, rel=0.03)
    assert plan.predicted.latency_seconds == plain.predicted.latency_seconds
    for node in plan.nodes:
        assert (node.batch.min_size, node.batch.max_size) == (2, 8)
        assert node.credit_bytes >= 16 * plan.stages[0].shards[0].message_bytes
        assert node.utilization == pytest.approx(1)


def test_batches_too_small_to_gain_are_left_out():
    assert plan_for((3.2, 3.2)).nodes[0].batch.min_size == 4


@pytest.mark.parametrize(
    "options",
    [
        {"factors": (2, 7.8)},
        {"factors": NEARLY_FREE, "keeps_rows": (False, True), "nodes": 1},
        {"factors": NEARLY_FREE, "objective": "latency"},
        {"factors": NEARLY_FREE, "max_latency": "10s"},
    ],
    ids=["no gain", "no proof", "latency", "bounded latency"],
)
def test_no_batches(options):
    assert not any(node.batch for node in plan_for(**options).nodes)


def test_batches_shrink_to_the_free_memory():
    nodes = [plan_for(NEARLY_FREE, memory_mib=m, nodes=1).nodes[0] for m in range(285, 400, 5)]
    assert all(node.memory_bytes <= node.budget_bytes for node in nodes)
    assert {node.batch and node.batch.max_size for node in nodes} == {None, 2, 4, 8}


def test_batched_replicas_displace_a_plan_that_is_only_better_without_batches():
    cut = plan_for((2, 8), splits=("pipeline",), nodes=2, tensor_bytes=4000)
    options = {"previous": cut, "nodes": 2, "tensor_bytes": 4000}
    assert plan_for((2, 8), **options).splits == ("pipeline",)
    assert plan_for(NEARLY_FREE, **options).splits == ("replicate",)
