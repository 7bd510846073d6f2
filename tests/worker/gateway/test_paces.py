import pytest

from shardpipe_worker.gateway.paces import Paces
from tests.support.plans import deployment_of, plan_of, shard, stage


def test_a_slowdown_needs_several_recent_requests_and_allows_for_their_size():
    now = 0
    plan = plan_of(stage([shard("all", [".x"], ["y"])], ("a", 0.5)))
    paces = Paces(deployment_of(plan), lambda: now)
    paces.observe("a", 1.5, scale=1)
    assert (paces.late_seconds("a"), paces.slowdown("a")) == (1, None)
    for scale in (1, 2, 4):
        paces.observe("a", 1.5 * scale, scale)
    assert paces.slowdown("a") == pytest.approx(3)
    now = 60
    assert (paces.late_seconds("a"), paces.slowdown("a")) == (0, None)
