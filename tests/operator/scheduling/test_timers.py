"""Debouncing and backoff."""

from shardpipe_operator.scheduling.timers import Debouncer, PodBackoff


def test_a_debouncer_restarts_after_a_gap():
    debouncer = Debouncer(2)
    seen = [debouncer.update(names, now) for now, names in enumerate(["a", "a", "ab", "b", "ab"])]
    assert seen == [set(), set(), {"a"}, set(), {"b"}]


def test_the_backoff_doubles_up_to_a_limit_and_is_reset():
    backoff, now, delays = PodBackoff(), 0, []
    for _ in range(8):
        backoff.record_failure("a", "evicted", now)
        delays.append(next(s for s in range(1000) if not backoff.backing_off(now + s)))
        now += delays[-1]
    assert delays == [5, 10, 20, 40, 80, 160, 300, 300]
    backoff.record_failure("a", "evicted", now + 3600)
    assert not backoff.backing_off(now + 3605)
