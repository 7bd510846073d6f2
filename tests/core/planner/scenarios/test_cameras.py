"""Plans for cameras that see motion."""

import pytest
from msgspec.structs import replace

from shardpipe.api.spec import Source
from shardpipe.planner.planner import make_plan
from shardpipe.planner.scenarios.cameras import precompute_role_plans
from shardpipe.video.source import CAPTURE_BYTES
from tests.support.summaries import cluster_of, model_spec, summary_of


def roles_for(summary, cluster, nodes, **settings):
    sources = tuple(Source(f"on-{node}", "rtsp://camera/", node) for node in nodes)
    spec = replace(model_spec(**settings), sources=sources)
    plan = make_plan(spec, summary, cluster)
    return plan, {
        role.moving: role.plan for role in precompute_role_plans(spec, summary, cluster, plan)
    }


def held(plan):
    return {node.name: set(node.shards) for node in plan.nodes}


def test_a_recorder_holds_nothing_and_the_other_replicas_load_nothing():
    usual, roles = roles_for(summary_of([0.1] * 4, [5] * 4), cluster_of([1] * 4, 600), ["n1", "n2"])
    assert roles.keys() == {("on-n1",), ("on-n2",), ("on-n1", "on-n2")}
    for moving, plan in roles.items():
        working = {n: shards for n, shards in held(usual).items() if f"on-{n}" not in moving}
        assert held(plan) == working


@pytest.mark.parametrize(("speeds", "memory_mib"), [([1, 1], [600, 200]), ([1, 0.1], 700)])
def test_an_indispensable_recorder_keeps_working(speeds, memory_mib):
    _, roles = roles_for(summary_of([0.1] * 4, [100] * 4), cluster_of(speeds, memory_mib), ["n0"])
    assert roles == {("on-n0",): None}


def test_a_camera_takes_its_memory_from_the_shards_of_its_node():
    usual, _ = roles_for(summary_of([0.1], [5]), cluster_of([1] * 2, 600), ["n0"])
    assert usual.node("n0").memory_bytes - usual.node("n1").memory_bytes == CAPTURE_BYTES


def test_two_sources_get_nodes_of_their_own_only_where_that_is_faster():
    summary, cluster = summary_of([0.1] * 4, [100] * 4), cluster_of([1] * 6, 450)
    _, roles = roles_for(summary, cluster, ["n0", "n1"], objective="latency")
    one, other = map(set, roles["on-n0", "on-n1"].node_sets.values())
    assert (one | other, one & other) == ({"n2", "n3", "n4", "n5"}, set())

    # Three shared replicas do more than one dedicated replica for each source.
    _, roles = roles_for(summary_of([0.1], [5]), cluster_of([1] * 5, 450), ["n0", "n1"])
    assert roles["on-n0", "on-n1"].node_sets == {}
