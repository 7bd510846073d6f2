"""Which workers are created, used and deleted."""

from dataclasses import replace

import pytest

from shardpipe.api.spec import Nodes
from shardpipe_operator.scheduling.worker_diff import ObservedState, WorkerUsage, diff_workers
from shardpipe_operator.settings import Settings
from tests.support.kubernetes_values import node, pod

A, B = pod("a1", "a"), pod("b1", "b")
OLD = frozenset({"a1", "b1"})
LARGE = [node("a"), node("b")]
SMALL = [node("a", 1000), node("b", 1000)]


def usage(offered, needed=None, settled=True, **fields):
    needed = offered if needed is None else needed
    offered, needed = (frozenset(one.address for one in pods) for pods in (offered, needed))
    return WorkerUsage(offered, needed, settled, **fields)


def diff(nodes, workers, worker_usage=None, others=(), max_nodes=None, memory="600Mi", **fields):
    node_spec, by_name = Nodes(memory=memory, max=max_nodes), {one.name: one for one in nodes}
    worker_usage = worker_usage or usage(workers)
    return diff_workers(
        ObservedState(node_spec, by_name, others, workers, worker_usage, **fields), Settings()
    )


def test_each_node_gets_one_worker_and_then_nothing_changes():
    assert diff(LARGE, []).create == ["a", "b"]
    steady = diff(LARGE, [A, B])
    assert (steady.use, steady.create, steady.delete) == ({"a": A, "b": B}, [], [])


def test_a_worker_keeps_its_default_size_when_others_fill_the_node():
    steady = diff(LARGE, [A, B], others=[pod("web", "a", 1400)], memory=None)
    assert (steady.use, steady.delete) == ({"a": A, "b": B}, [])


def test_max_prefers_nodes_in_use_and_then_larger_ones():
    nodes = [node("a"), node("b"), node("c", 8000)]
    chosen = diff(nodes, [A], max_nodes=2)
    assert set(chosen.chosen) == {"a", "c"}
    assert "spare" in chosen.skipped["b"]


@pytest.mark.parametrize("fault", [{"cordoned": True}, {"ready": False}])
def test_a_leaving_worker_is_deleted_only_when_no_request_needs_it(fault):
    nodes = [node("a", **fault), node("b")]
    first = diff(nodes, [A, B], usage([A, B], needed=[B]))
    assert (first.use, first.delete) == ({"b": B}, [])
    assert diff(nodes, [A, B], usage([B], needed=[A, B])).delete == []
    assert diff(nodes, [A, B], usage([B])).delete == [A]


def test_a_pod_that_a_dead_node_cannot_terminate_is_deleted_again():
    terminating = replace(A, terminating=True)
    assert diff(LARGE, [terminating, B]).delete == []
    assert diff([node("a", ready=False), node("b")], [terminating, B]).delete == [terminating]


def test_a_lost_worker_stays_until_the_spare_runs():
    lost = {"max_nodes": 1, "lost": frozenset("a")}
    first = diff(LARGE, [A], **lost)
    assert (first.create, first.use) == (["b"], {"a": A})
    assert diff(LARGE, [A, B], usage([A]), **lost).use == {"b": B}
    assert diff(LARGE, [A, B], usage([B]), **lost).delete == [A]


def test_workers_that_cannot_start_are_not_swapped_for_each_other():
    stuck = [replace(one, ready=False, problem="can't pull the image") for one in (A, B)]
    after = diff(LARGE, stuck, usage([]), max_nodes=1)
    assert (after.create, after.delete) == ([], [])


def test_a_replacement_starts_beside_the_outdated_worker():
    first = diff(LARGE, [A, B], outdated=OLD)
    assert (first.create, first.use, first.replacing) == (["a", "b"], {"a": A, "b": B}, None)

    new = pod("a2", "a")
    waiting = diff(LARGE, [A, B, new], usage([A, B]), outdated=OLD, deferred=frozenset({"a2"}))
    assert waiting.use["a"] == A
    switching = diff(LARGE, [A, B, new], usage([new, B], [A, B, new]), outdated=OLD)
    assert (switching.use["a"], switching.delete) == (new, [])
    assert diff(LARGE, [A, B, new], usage([new, B]), outdated=OLD).delete == [A]


def test_on_full_nodes_workers_are_replaced_one_at_a_time_under_a_hold():
    first = diff(SMALL, [A, B], outdated=OLD)
    assert (first.replacing, first.use, first.create, first.delete) == ("a", {"b": B}, [], [])

    def later(workers, worker_usage):
        return diff(SMALL, workers, worker_usage, outdated=OLD, replacing="a")

    assert later([A, B], usage([B], [A, B])).delete == []
    assert later([A, B], usage([B], [A, B], holding=True)).delete == [A]
    assert later([replace(A, terminating=True), B], usage([B])).create == []
    assert later([B], usage([B], settled=False)).create == ["a"]
    new = pod("a2", "a")
    assert later([new, B], usage([new, B], settled=False)).replacing == "a"
    assert later([new, B], usage([new, B])).replacing == "b"


def test_no_further_worker_is_stopped_for_a_replacement_that_does_not_start():
    assert diff(SMALL, [A, B], outdated=OLD, may_replace=False).replacing is None
    stuck = pod("a2", "a", ready=False, problem="can't pull the image")
    after = diff(SMALL, [stuck, B], usage([B]), outdated=OLD, replacing="a")
    assert (after.replacing, after.use) == (None, {"b": B})


def test_while_nothing_is_served_all_are_replaced_at_once():
    assert diff(SMALL, [A, B], usage([], [A, B], down=True), outdated=OLD).delete == [A, B]


def test_a_size_that_no_node_has_keeps_the_workers_that_serve():
    after = diff(LARGE, [A, B], usage([], [A, B]), memory="64Gi", outdated=OLD)
    assert (after.create, after.delete) == ([], [])


def test_an_evicted_worker_is_removed_and_not_recreated_during_the_backoff():
    evicted = replace(A, ready=False, terminated=True)
    after = diff(LARGE, [evicted, B], backing_off={"a": "evicted"})
    assert (after.create, after.delete) == ([], [evicted])
