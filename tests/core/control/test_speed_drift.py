import pytest

from shardpipe.api.cluster import Cluster, Link, Node
from shardpipe.control.drift import RESET_SECONDS, SpeedDrift

CLUSTER = Cluster(tuple(Node(name, 10, 0, 0) for name in "abc"), Link(1, 0))


def replans(live_at, seconds):
    """The speeds that each new plan would be made for, by when."""
    drift, found = SpeedDrift(), {}
    for now in range(seconds):
        drift.observe(CLUSTER, dict(zip("abc", live_at(now), strict=False)), now)
        if drift.is_due:
            found[now] = [node.speed for node in drift.apply(CLUSTER).nodes]
    return found


def test_a_node_that_stays_slow_is_planned_for_once():
    assert replans(lambda _: (10, 10, 5), 100) == {6: [10, 10, 5]}


def test_an_error_common_to_all_nodes_is_not_put_down_to_any():
    assert replans(lambda _: (4, 4, 2), 100) == {6: [10, 10, 5]}


@pytest.mark.parametrize(
    "live_at",
    [
        lambda _: (3, 3, 3),
        lambda now: (10, 11 - now % 2, 9),
        lambda now: (10, 10, 2 if now % 20 < 5 else 10),
        lambda _: (),
    ],
    ids=["all alike", "noise", "short spells", "no requests"],
)
def test_nothing_else_changes_the_plan(live_at):
    assert replans(live_at, 1000) == {}


def test_a_node_that_swings_is_followed_only_a_few_times():
    assert list(replans(lambda now: (10, 10, 10 if now // 20 % 2 else 5), 600)) == [6, 32]


def test_a_node_that_was_left_idle_is_tried_again_later():
    found = replans(lambda now: (10, 10, 1) if now <= 6 else (10, 10), 1000)
    assert found == {6: [10, 10, 1], RESET_SECONDS + 7: [10, 10, 10]}
