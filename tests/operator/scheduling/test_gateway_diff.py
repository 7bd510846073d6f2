"""Taking gateways out of the Service, and keeping them apart."""

from dataclasses import replace

from shardpipe_operator.scheduling.gateway_diff import (
    GatewayDiff,
    colocated_gateway,
    diff_gateways,
    peer_list_updates,
)
from tests.support.kubernetes_values import node, pod

ONE, TWO = pod("one", "a", role="gateway"), pod("two", "b", role="gateway")
NODES = {"a": node("a"), "b": node("b")}


def test_an_unresponsive_gateway_leaves_the_service_and_returns_when_it_answers():
    assert diff_gateways([ONE, TWO], NODES, {"two"}, {"one"}).in_service == ((ONE, False),)
    out = replace(ONE, in_service=False)
    assert diff_gateways([out, TWO], NODES, {"two"}, {"one"}) == GatewayDiff()
    assert diff_gateways([out, TWO], NODES, {"one", "two"}, set()).in_service == ((out, True),)


def test_an_operator_that_reaches_no_gateway_takes_none_out():
    assert diff_gateways([ONE, TWO], NODES, set(), {"one", "two"}) == GatewayDiff()


def test_a_gateway_is_deleted_only_if_both_it_and_its_node_are_down():
    nodes = NODES | {"a": node("a", ready=False)}
    assert diff_gateways([ONE, TWO], nodes, {"two"}, {"one"}).delete == (ONE,)
    assert diff_gateways([ONE, TWO], nodes, {"one", "two"}, set()).delete == ()


def test_a_gateway_is_a_peer_from_its_first_answer_until_its_pod_is_gone():
    starting = replace(TWO, ready=False)
    peer_lists = peer_list_updates([ONE, starting], {ONE.address: None})
    assert peer_lists[ONE.address].others == ()
    peer_lists = peer_list_updates([ONE, starting], peer_lists | {TWO.address: None})
    assert peer_lists[ONE.address].others == (TWO.zmq_address,)
    assert peer_lists[TWO.address].others == (ONE.zmq_address,)
    del peer_lists[TWO.address]
    assert peer_list_updates([ONE, starting], peer_lists) == {}
    assert peer_list_updates([ONE], peer_lists)[ONE.address].others == ()


def test_colocated_gateways_are_spread_when_another_node_is_available():
    beside = replace(TWO, node="a")
    assert colocated_gateway([ONE, beside], frozenset("ab")) == ONE
    assert colocated_gateway([ONE, beside], frozenset("a")) is None
    assert colocated_gateway([ONE, replace(beside, ready=False)], frozenset("ab")) is None
    assert colocated_gateway([ONE, TWO], frozenset("abc")) is None
