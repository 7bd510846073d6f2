import itertools

from shardpipe.control.node_backoff import FORGIVEN_AFTER_SECONDS, NodeBackoff


def seconds_held(probation, start):
    probation.strike("a", "silent", start)
    for seconds in itertools.count():
        probation.observe("a", True, start + seconds)
        if not probation.held():
            break
    return seconds


def test_a_flapping_node_is_held_back_for_longer_each_time_up_to_a_limit():
    probation, now, waits = NodeBackoff(), 0, []
    for _ in range(7):
        waits.append(seconds_held(probation, now))
        now += waits[-1] + 1
    assert waits == [2, 6, 18, 54, 162, 300, 300]
    assert seconds_held(probation, now + FORGIVEN_AFTER_SECONDS) == 2


def test_the_wait_starts_again_when_the_node_falls_silent():
    probation = NodeBackoff()
    probation.strike("a", "silent", 0)
    for now, alive in enumerate([True, True, False, True, True]):
        probation.observe("a", alive, now)
    assert probation.held() == {"a": "silent"}
