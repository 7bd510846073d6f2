"""The limit on the bytes of requests in memory."""

import asyncio

import pytest

from shardpipe.errors import UnavailableError
from shardpipe_worker.gateway.admission.memory_limiter import MemoryLimiter


async def start(coroutine):
    task = asyncio.create_task(coroutine)
    await asyncio.sleep(0)
    return task


async def test_requests_get_memory_in_order_of_arrival():
    limiter = MemoryLimiter(limit_bytes=10)
    with limiter.reserve(9) as first, limiter.reserve(9) as large, limiter.reserve(9) as small:
        await limiter.resize(first, 6)
        waiters = [await start(limiter.resize(large, 6)), await start(limiter.resize(small, 1))]
        assert (limiter.held_bytes, limiter.waiting) == (6, 2)
        await limiter.resize(first, 3)
        await asyncio.gather(*waiters)
        assert limiter.held_bytes == 10
    assert limiter.held_bytes == 0


async def test_the_oldest_request_may_grow_past_the_limit():
    limiter = MemoryLimiter(limit_bytes=10, wait_seconds=0)
    with limiter.reserve(9) as older, limiter.reserve(9) as younger:
        await limiter.resize(younger, 5)
        await limiter.resize(older, 50)
        with pytest.raises(UnavailableError, match="busy"):
            await limiter.resize(younger, 6)


async def test_a_full_queue_refuses_at_once():
    limiter = MemoryLimiter(limit_bytes=1)
    with limiter.reserve(1), limiter.reserve(1) as second:
        waiter = await start(limiter.resize(second, 2))
        with pytest.raises(UnavailableError), limiter.reserve(1):
            pass
        waiter.cancel()


async def test_slow_senders_yield_to_others_until_they_hold_the_limit_themselves():
    limiter = MemoryLimiter(limit_bytes=10)
    with limiter.reserve(9) as slow, limiter.reserve(9) as large, limiter.reserve(9) as last:
        await limiter.resize(slow, 10)
        with limiter.watch_upload(slow, lambda: 0, lambda: 1):
            await limiter.resize(large, 50)
        assert limiter.held_bytes == 51
        waiter = await start(limiter.resize(last, 50))
        with limiter.watch_upload(large, lambda: 0, lambda: 20):
            while not large.is_slow:  # noqa: ASYNC110 (a timer sets it)
                await asyncio.sleep(0.01)
        assert (limiter.held_bytes, limiter.waiting) == (21, 1)
        waiter.cancel()
