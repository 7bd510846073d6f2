from shardpipe_worker.routes import GATEWAY, RoutingTable
from tests.support.plans import plan_of, shard, stage

PLAN = plan_of(
    stage([shard("first", [".x"], ["skip", "p"])], "a", "b"),
    stage([shard("second", ["p"], ["q"])], "c"),
    stage([shard("third", ["q", "skip"], ["r"]), shard("last", ["r", "skip"], ["y"])], "dd", "ee"),
)


def test_a_skip_goes_straight_to_its_reader_and_only_once():
    route = RoutingTable(PLAN).resolve((1, 0, 0))
    assert route.initial_deliveries([".x"]) == {"b": [".x"]}
    assert route.deliveries(["skip", "p"]) == {"d": ["skip"], "c": ["p"]}
    assert route.deliveries(["y"]) == {GATEWAY: ["y"]}


def test_a_shard_without_inputs_gets_an_empty_delivery():
    plan = plan_of(stage([shard("noise", [], ["p"]), shard("add", ["p", ".x"], ["y"])], "ab"))
    assert RoutingTable(plan).resolve((0,)).initial_deliveries([".x"]) == {"a": [], "b": [".x"]}


def test_a_node_connects_only_to_those_that_it_may_send_to():
    assert PLAN.receivers("a") == {"c", "d", "e"}
    assert PLAN.receivers("d") == set()


def test_the_covering_routes_visit_every_replica():
    assert RoutingTable(PLAN).covering_routes() == [(0, 0, 0), (1, 0, 1)]
