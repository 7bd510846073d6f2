"""Taking gateways out of the Service, and keeping them apart."""

from dataclasses import replace

from shardpipe_operator.scheduling.gateway_diff import GatewayDiff, crowded, introductions, tend
from tests.support.kubernetes_values import node, pod

ONE, TWO = pod("one", "a", role="gateway"), pod("two", "b", role="gateway")
NODES = {"a": node("a"), "b": node("b")}


def test_a_silent_gateway_leaves_the_service_and_returns_when_it_answers():
    assert tend([ONE, TWO], NODES, {"two"}, {"one"}).in_service == ((ONE, False),)
    out = replace(ONE, in_service=False)
    assert tend([out, TWO], NODES, {"two"}, {"one"}) == GatewayDiff()
    assert tend([out, TWO], NODES, {"one", "two"}, set()).in_service == ((out, True),)


def test_an_operator_that_hears_none_takes_none_out():
    assert tend([ONE, TWO], NODES, set(), {"one", "two"}) == GatewayDiff()


def test_a_gateway_is_deleted_only_if_both_it_and_its_node_are_silent():
    nodes = NODES | {"a": node("a", ready=False)}
    assert tend([ONE, TWO], nodes, {"two"}, {"one"}).delete == (ONE,)
    assert tend([ONE, TWO], nodes, {"one", "two"}, set()).delete == ()


def test_a_gateway_is_introduced_from_its_first_answer_until_its_pod_is_gone():
    starting = replace(TWO, ready=False)
    told = introductions([ONE, starting], {ONE.address: None})
    assert told[ONE.address].others == ()
    told = introductions([ONE, starting], told | {TWO.address: None})
    assert told[ONE.address].others == (TWO.tensor_address,)
    assert told[TWO.address].others == (ONE.tensor_address,)
    del told[TWO.address]
    assert introductions([ONE, starting], told) == {}
    assert introductions([ONE], told)[ONE.address].others == ()


def test_two_on_one_node_part_when_another_node_has_room():
    beside = replace(TWO, node="a")
    assert crowded([ONE, beside], frozenset("ab")) == ONE
    assert crowded([ONE, beside], frozenset("a")) is None
    assert crowded([ONE, replace(beside, ready=False)], frozenset("ab")) is None
    assert crowded([ONE, TWO], frozenset("abc")) is None
