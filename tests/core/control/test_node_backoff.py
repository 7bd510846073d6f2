import itertools

from shardpipe.control.node_backoff import RESET_AFTER_SECONDS, NodeBackoff


def seconds_held(backoff, start):
    backoff.record_failure("a", "silent", start)
    for seconds in itertools.count():
        backoff.observe("a", True, start + seconds)
        if not backoff.reasons():
            break
    return seconds


def test_a_flapping_node_is_held_back_for_longer_each_time_up_to_a_limit():
    backoff, now, waits = NodeBackoff(), 0, []
    for _ in range(7):
        waits.append(seconds_held(backoff, now))
        now += waits[-1] + 1
    assert waits == [2, 6, 18, 54, 162, 300, 300]
    assert seconds_held(backoff, now + RESET_AFTER_SECONDS) == 2


def test_the_wait_starts_again_when_the_node_falls_silent():
    backoff = NodeBackoff()
    backoff.record_failure("a", "silent", 0)
    for now, alive in enumerate([True, True, False, True, True]):
        backoff.observe("a", alive, now)
    assert backoff.reasons() == {"a": "silent"}
