"""Timing of conditions, and back-off."""

from shardpipe_operator.scheduling.timers import Backoff, Stopwatch


def test_a_stopwatch_starts_anew_after_a_gap():
    watch = Stopwatch()
    seen = [watch.lasting(names, 2, now) for now, names in enumerate(["a", "a", "ab", "b", "ab"])]
    assert seen == [set(), set(), {"a"}, set(), {"b"}]


def test_the_rest_doubles_up_to_a_limit_and_is_forgiven():
    backoff, now, rests = Backoff(), 0, []
    for _ in range(8):
        backoff.fail("a", "evicted", now)
        rests.append(next(s for s in range(1000) if not backoff.resting(now + s)))
        now += rests[-1]
    assert rests == [5, 10, 20, 40, 80, 160, 300, 300]
    backoff.fail("a", "evicted", now + 3600)
    assert not backoff.resting(now + 3605)
