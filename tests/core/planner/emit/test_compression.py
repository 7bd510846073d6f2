from shardpipe.api.cluster import Link
from shardpipe.planner.emit.compression import zeros_threshold
from shardpipe.planner.planner import make_plan
from tests.support.summaries import SPEED, cluster_of, model_spec, summary_of

SLOW = Link(12e6, 0.0003)


def threshold(tensor_bytes, **fields):
    summary = summary_of([0.1, 0.1], [1, 1], tensor_bytes=[1000, tensor_bytes, 1000])
    spec = model_spec(splits=("pipeline",), **fields)
    plan = make_plan(spec, summary, cluster_of([1, 1], 600, SLOW), fallbacks=False)
    first, last = (plan.node(stage.replicas[0].nodes[0]) for stage in plan.stages)
    assert not last.min_zero_share
    return first.min_zero_share.get(last.name)


def test_slower_links_and_faster_nodes_need_fewer_zeros():
    assert zeros_threshold(1 / 12e6, SPEED, SPEED) < zeros_threshold(1 / 117e6, SPEED, SPEED)
    assert zeros_threshold(1 / 117e6, SPEED, SPEED) < zeros_threshold(1 / 117e6, SPEED, SPEED / 10)


def test_a_link_counts_only_where_something_waits_for_it():
    assert zeros_threshold(0, SPEED, SPEED) > 1, "Encryption alone is cheaper than compression."
    assert threshold(100_000) is None
    assert threshold(100_000, objective="latency") < 0.1
    assert threshold(5_000_000) < 0.1
