import pytest
from msgspec.structs import replace

from shardpipe.api.plan import TRUNK
from shardpipe_worker.gateway.dispatch.router import SlowdownTracker
from tests.support.plans import deployment_of, plan_of, shard, stage


def test_a_slowdown_needs_several_recent_requests_and_allows_for_their_size():
    now = 0
    plan = plan_of(stage([shard("all", [".x"], ["y"])], ("a", 0.5)))
    tracker = SlowdownTracker(deployment_of(plan), lambda: now)
    tracker.observe("a", 1.5, scale=1)
    assert (tracker.extra_seconds("a"), tracker.slowdown("a")) == (1, None)
    for scale in (1, 2, 4):
        tracker.observe("a", 1.5 * scale, scale)
    assert tracker.slowdown("a") == pytest.approx(3)
    now = 60
    assert (tracker.extra_seconds("a"), tracker.slowdown("a")) == (0, None)


@pytest.mark.parametrize("slowdown", [1, 3])
def test_a_time_is_held_against_the_branches_that_the_request_took(slowdown):
    plan = plan_of(stage([shard("all", [".x"], ["y"])], ("a", 0.11)))
    node = replace(plan.nodes[0], branch_seconds={TRUNK: 0.01, "rare": 1})
    tracker = SlowdownTracker(deployment_of(replace(plan, nodes=(node,))))
    for share in (1, 0.5, 1, 0.25):
        tracker.observe("a", slowdown * (0.01 + share), 1, {TRUNK: 1, "rare": share})
        tracker.observe("a", 0.0001, 1, {TRUNK: 1})
    assert tracker.slowdown("a") == pytest.approx(slowdown)
