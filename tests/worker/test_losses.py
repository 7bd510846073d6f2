from shardpipe_worker.losses import Losses


def failed(*pairs):
    return Losses(failed_links=frozenset(map(tuple, pairs)))


def test_one_end_of_a_failed_link_is_excluded():
    assert failed("ab").excluded() == {"b": "its link to a is cut"}


def test_a_link_to_a_lost_node_costs_no_other():
    assert failed("ab").merged(Losses({"a": "silent"})).excluded() == {"a": "silent"}


def test_a_node_that_reaches_nobody_is_excluded_in_place_of_its_peers():
    assert failed("ab", "ac").excluded().keys() == {"a"}


def test_gateways_agree_in_whatever_order_they_learn():
    one, other = failed("ab", "cd").merged(Losses({"e": "silent"})), failed("ba", "db")
    assert one.merged(other).excluded() == other.merged(one).excluded()
