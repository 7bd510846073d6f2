"""Which workers are created, used and deleted."""

from dataclasses import replace

import pytest

from shardpipe.api.spec import Nodes
from shardpipe_operator.scheduling.worker_diff import ObservedState, Traffic, decide
from shardpipe_operator.settings import Settings
from tests.support.kubernetes_values import node, pod

A, B = pod("a1", "a"), pod("b1", "b")
OLD = frozenset({"a1", "b1"})
ROOMY = [node("a"), node("b")]
CRAMPED = [node("a", 1000), node("b", 1000)]


def traffic(given, needed=None, settled=True, **fields):
    needed = given if needed is None else needed
    given, needed = (frozenset(one.address for one in pods) for pods in (given, needed))
    return Traffic(given, needed, settled, **fields)


def roster(nodes, workers, flow=None, others=(), most=None, memory="600Mi", **fields):
    wanted, by_name = Nodes(memory=memory, max=most), {one.name: one for one in nodes}
    flow = flow or traffic(workers)
    return decide(ObservedState(wanted, by_name, others, workers, flow, **fields), Settings())


def test_each_node_gets_one_worker_and_then_nothing_changes():
    assert roster(ROOMY, []).create == ["a", "b"]
    steady = roster(ROOMY, [A, B])
    assert (steady.use, steady.create, steady.delete) == ({"a": A, "b": B}, [], [])


def test_a_worker_keeps_its_default_size_when_others_fill_the_node():
    steady = roster(ROOMY, [A, B], others=[pod("web", "a", 1400)], memory=None)
    assert (steady.use, steady.delete) == ({"a": A, "b": B}, [])


def test_max_prefers_nodes_in_use_and_then_larger_ones():
    nodes = [node("a"), node("b"), node("c", 8000)]
    chosen = roster(nodes, [A], most=2)
    assert set(chosen.chosen) == {"a", "c"}
    assert "spare" in chosen.passed_over["b"]


@pytest.mark.parametrize("fault", [{"cordoned": True}, {"ready": False}])
def test_a_leaving_worker_is_deleted_only_when_no_request_needs_it(fault):
    nodes = [node("a", **fault), node("b")]
    first = roster(nodes, [A, B], traffic([A, B], needed=[B]))
    assert (first.use, first.delete) == ({"b": B}, [])
    assert roster(nodes, [A, B], traffic([B], needed=[A, B])).delete == []
    assert roster(nodes, [A, B], traffic([B])).delete == [A]


def test_a_pod_that_a_dead_node_cannot_end_is_deleted_again():
    ending = replace(A, terminating=True)
    assert roster(ROOMY, [ending, B]).delete == []
    assert roster([node("a", ready=False), node("b")], [ending, B]).delete == [ending]


def test_a_lost_worker_stays_until_the_spare_runs():
    lost = {"most": 1, "lost": frozenset("a")}
    first = roster(ROOMY, [A], **lost)
    assert (first.create, first.use) == (["b"], {"a": A})
    assert roster(ROOMY, [A, B], traffic([A]), **lost).use == {"b": B}
    assert roster(ROOMY, [A, B], traffic([B]), **lost).delete == [A]


def test_workers_that_cannot_start_are_not_swapped_for_each_other():
    stuck = [replace(one, ready=False, trouble="can't pull the image") for one in (A, B)]
    after = roster(ROOMY, stuck, traffic([]), most=1)
    assert (after.create, after.delete) == ([], [])


def test_a_successor_starts_beside_the_outdated_worker():
    first = roster(ROOMY, [A, B], outdated=OLD)
    assert (first.create, first.use, first.replacing) == (["a", "b"], {"a": A, "b": B}, None)

    new = pod("a2", "a")
    waiting = roster(ROOMY, [A, B, new], traffic([A, B]), outdated=OLD, early=frozenset({"a2"}))
    assert waiting.use["a"] == A
    switching = roster(ROOMY, [A, B, new], traffic([new, B], [A, B, new]), outdated=OLD)
    assert (switching.use["a"], switching.delete) == (new, [])
    assert roster(ROOMY, [A, B, new], traffic([new, B]), outdated=OLD).delete == [A]


def test_without_room_workers_are_replaced_one_at_a_time_under_a_hold():
    first = roster(CRAMPED, [A, B], outdated=OLD)
    assert (first.replacing, first.use, first.create, first.delete) == ("a", {"b": B}, [], [])

    def later(workers, flow):
        return roster(CRAMPED, workers, flow, outdated=OLD, replacing="a")

    assert later([A, B], traffic([B], [A, B])).delete == []
    assert later([A, B], traffic([B], [A, B], holding=True)).delete == [A]
    assert later([replace(A, terminating=True), B], traffic([B])).create == []
    assert later([B], traffic([B], settled=False)).create == ["a"]
    new = pod("a2", "a")
    assert later([new, B], traffic([new, B], settled=False)).replacing == "a"
    assert later([new, B], traffic([new, B])).replacing == "b"


def test_no_further_worker_is_stopped_for_a_successor_that_does_not_start():
    assert roster(CRAMPED, [A, B], outdated=OLD, may_stop=False).replacing is None
    stuck = pod("a2", "a", ready=False, trouble="can't pull the image")
    after = roster(CRAMPED, [stuck, B], traffic([B]), outdated=OLD, replacing="a")
    assert (after.replacing, after.use) == (None, {"b": B})


def test_while_nothing_is_served_all_are_replaced_at_once():
    assert roster(CRAMPED, [A, B], traffic([], [A, B], down=True), outdated=OLD).delete == [A, B]


def test_a_size_that_no_node_has_keeps_the_workers_that_serve():
    after = roster(ROOMY, [A, B], traffic([], [A, B]), memory="64Gi", outdated=OLD)
    assert (after.create, after.delete) == ([], [])


def test_an_evicted_worker_is_removed_and_not_recreated_during_the_rest():
    evicted = replace(A, ready=False, ended=True)
    after = roster(ROOMY, [evicted, B], resting=frozenset("a"))
    assert (after.create, after.delete) == ([], [evicted])
