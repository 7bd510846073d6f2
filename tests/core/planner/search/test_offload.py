"""When the planner offloads, and what it keeps in memory."""

import pytest

from shardpipe.api.plan import OffloadedProgram
from shardpipe.errors import InputError
from shardpipe.planner.planner import make_plan
from shardpipe.units import MIB
from tests.support.offloading import chunks_of, shards_of
from tests.support.summaries import cluster_of, model_spec, random_case, summary_of

EVEN = summary_of([0.02] * 40, [6] * 40)


def offloaded_mib(plan):
    return sum(node.offloaded_bytes for node in plan.nodes) / MIB


def test_what_fits_stays_resident():
    plans = [make_plan(model_spec(), EVEN, cluster_of([1], size)) for size in (130, 200, 280, 330)]
    sizes = list(map(offloaded_mib, plans))
    assert 240 > sizes[0] > sizes[1] > sizes[2] > sizes[3] == 0
    assert [plan.splits for plan in plans] == [("reload",)] * 3 + [()]
    assert {chunk.weights for chunk in chunks_of(plans[1])} == {"resident", "ahead"}


def test_waiting_requests_share_each_load_and_have_the_credit_to_queue():
    plan = make_plan(model_spec(), EVEN, cluster_of([1], 160))
    (shard,) = shards_of(plan)
    assert shard.program.max_requests == 8
    assert plan.nodes[0].credit_bytes >= 2 * 8 * shard.message_bytes
    assert plan.predicted.throughput > 3 / plan.predicted.latency_seconds


@pytest.mark.parametrize(("disk", "offloads"), [(1e6, False), (1e9, True)])
def test_a_fast_disk_can_beat_a_slow_network(disk, offloads):
    """Any cut sends 4 MB, which takes longer than the whole model does."""
    summary = summary_of([0.001] * 20, [12] * 20, tensor_bytes=[100, *[4_000_000] * 19, 100])
    cluster = cluster_of([1, 1], 260, disk_bytes_per_second=disk)
    assert ("reload" in make_plan(model_spec(), summary, cluster).splits) == offloads


def test_offloading_is_the_last_fallback_and_degraded_until_the_node_is_replaced():
    spec = model_spec(splits=("pipeline",))
    plan = make_plan(spec, EVEN, cluster_of([1] * 3, 220))
    assert not any("reload" in one.splits for one in (plan, *plan.fallbacks.values()))
    plan = make_plan(spec, EVEN, cluster_of([1] * 2, 220), plan, relax=True)
    assert not plan.degraded_by
    assert plan.fallbacks["n1"].degraded_by == ("n1",)
    for _ in range(2):
        plan = make_plan(spec, EVEN, cluster_of([1], 220), plan, relax=True)
        assert (plan.splits, plan.degraded_by) == (("reload",), ("n1",))
    plan = make_plan(spec, EVEN, cluster_of([1] * 2, 220), plan, relax=True)
    assert (plan.splits, plan.degraded_by) == (("pipeline",), ())


@pytest.mark.parametrize("splits", [("reload",), ("reload", "pipeline"), ("reload", "replicate")])
def test_when_forced_every_node_offloads_though_all_would_fit(splits):
    plan = make_plan(model_spec(splits=splits), EVEN, cluster_of([1] * 4, 1000))
    assert set(splits) <= set(plan.splits)
    assert [bool(node.offloaded_bytes) for node in plan.nodes] == [True] * 4


def test_offloading_cannot_be_forced_without_weights():
    with pytest.raises(InputError, match="needs weights"):
        make_plan(model_spec(splits=("reload",)), summary_of([1], [0]), cluster_of([1], 200))


@pytest.mark.parametrize("seed", range(8))
def test_every_tensor_is_made_before_it_is_read_and_no_node_is_overfull(seed):
    summary, cluster = random_case(seed, layer_count=30, node_count=3)
    plan = make_plan(model_spec(splits=("reload",)), summary, cluster, fallbacks=False)
    assert all(node.memory_bytes <= node.budget_bytes for node in plan.nodes)
    sent = {".t0"}
    for shard in shards_of(plan):
        assert isinstance(shard.program, OffloadedProgram)
        known = set(shard.inputs.values())
        assert known <= sent
        for chunk in shard.program.chunks:
            assert known >= set(chunk.inputs.values())
            known |= set(chunk.outputs.values())
        assert known >= set(shard.outputs.values())
        sent |= set(shard.outputs.values())
    assert "model.t30" in sent
