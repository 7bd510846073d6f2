import pytest
from msgspec.structs import replace

from shardpipe.api.plan import BatchPolicy
from shardpipe.units import GIB, MIB
from shardpipe_worker.node.memory_ledger import BUILD_JOB_BYTES, MemoryLedger
from tests.support.plans import deployment_of, plan_of, shard, stage


def sized(name):
    return replace(shard(name, [".x"], ["y"]), memory_bytes=GIB)


def deployment(name, generation=1, shard_id=None, batch=None):
    """One shard of 1 GiB, on a node whose predicted peak is 2 GiB."""
    plan = plan_of(stage([sized(shard_id or name)], "a"))
    node = replace(plan.nodes[0], memory_bytes=2 * GIB, batch=batch)
    return deployment_of(replace(plan, nodes=(node,)), name, generation)


def ledger_of(budget_gib, *deployments):
    return MemoryLedger("a", int(budget_gib * GIB), {each.id: each for each in deployments})


@pytest.mark.parametrize(("budget_gib", "kept"), [(4, {"old", "new"}), (3, {"new"}), (2, set())])
def test_the_oldest_deployments_are_evicted_first(budget_gib, kept):
    ledger = ledger_of(budget_gib, deployment("old", 1), deployment("new", 2))
    assert ledger.make_space(deployment("next", 3), set(), 0)
    assert ledger.deployments.keys() == kept


def test_a_shared_shard_counts_once():
    ledger = ledger_of(2, deployment("first", shard_id="same"))
    assert ledger.make_space(deployment("second", shard_id="same"), set(), 0)
    assert ledger.deployments.keys() == {"first"}


def test_a_batch_that_only_another_deployment_has_counts():
    batch = BatchPolicy("same", 2, 4, 0, memory_bytes=1, once_factor=0, each_factor=1)
    ledger = ledger_of(2, deployment("first", shard_id="same", batch=batch))
    assert ledger.make_space(deployment("second", shard_id="same"), set(), 0)
    assert not ledger.deployments


def test_nothing_changes_if_a_protected_deployment_would_be_evicted():
    ledger = ledger_of(2, deployment("newer", 2))
    ledger.preloaded["extra"] = sized("extra")
    assert not ledger.make_space(deployment("older", 1), {"newer"}, 0)
    assert (list(ledger.deployments), list(ledger.preloaded)) == (["newer"], ["extra"])


def test_the_last_preloaded_shards_are_evicted_first():
    ledger = ledger_of(3.5)
    ledger.advance_to(1)
    ledger.preloaded |= {name: sized(name) for name in ("first", "second")}
    assert ledger.make_space(deployment("next"), set(), 0)
    assert list(ledger.preloaded) == ["first"]


def test_only_a_later_generation_ends_the_preloads():
    ledger = ledger_of(9)
    ledger.advance_to(2)
    ledger.preloaded["extra"] = sized("extra")
    for generation, preloaded in [(1, ["extra"]), (2, ["extra"]), (3, [])]:
        ledger.advance_to(generation)
        assert list(ledger.preloaded) == preloaded


def test_free_bytes_allow_for_the_larger_of_measured_and_predicted_use():
    ledger = ledger_of(8, deployment("first"))
    assert ledger.free_bytes(0, 0, has_programs=True) == 6 * GIB
    assert ledger.free_bytes(2 * GIB, GIB, has_programs=True) == 5 * GIB
    ledger.preloaded["extra"], ledger.job_bytes = sized("extra"), GIB
    assert ledger.free_bytes(0, 0, has_programs=True) == 4 * GIB


def test_a_paused_worker_keeps_only_its_queue():
    ledger = ledger_of(8, deployment("first"))
    assert ledger.free_bytes(GIB, 0, has_programs=False) == 7 * GIB - 4 * MIB


def test_a_load_waits_only_for_a_job_that_leaves_it_too_little():
    ledger = ledger_of(3)
    for job_bytes, must_wait in [(0, False), (GIB - BUILD_JOB_BYTES, False), (GIB, True)]:
        ledger.job_bytes = job_bytes
        assert ledger.must_wait_for_job(deployment("next")) == must_wait
    assert not ledger_of(1).must_wait_for_job(deployment("larger than the budget"))
