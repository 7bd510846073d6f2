from shardpipe_worker.gateway.sources.subscription import MAX_BYTES, MAX_EVENTS, Subscription


async def test_a_slow_subscriber_loses_the_oldest_events_and_is_told_how_many():
    subscription = Subscription()
    for number in range(MAX_EVENTS + 3):
        subscription.put(b"%d" % number)
    assert await subscription.get() == b"event: missed\ndata: 3\n\n"
    assert await subscription.get() == b"3"


async def test_an_event_of_any_size_gets_through_but_two_large_ones_do_not_wait():
    subscription, large = Subscription(), bytes(MAX_BYTES + 1)
    subscription.put(large)
    subscription.put(large)
    assert await subscription.get() == b"event: missed\ndata: 1\n\n"
    assert await subscription.get() == large
