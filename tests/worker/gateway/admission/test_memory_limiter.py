"""The bound on the bytes of requests in memory."""

import asyncio

import pytest

from shardpipe.errors import UnavailableError
from shardpipe_worker.gateway.admission.memory_limiter import MemoryLimiter


async def start(coroutine):
    task = asyncio.create_task(coroutine)
    await asyncio.sleep(0)
    return task


async def test_requests_get_room_in_the_order_they_came():
    admission = MemoryLimiter(limit_bytes=10)
    with admission.ticket(9) as first, admission.ticket(9) as large, admission.ticket(9) as small:
        await admission.hold(first, 6)
        waiters = [await start(admission.hold(large, 6)), await start(admission.hold(small, 1))]
        assert (admission.held_bytes, admission.waiting) == (6, 2)
        await admission.hold(first, 3)
        await asyncio.gather(*waiters)
        assert admission.held_bytes == 10
    assert admission.held_bytes == 0


async def test_the_oldest_request_may_grow_past_the_limit():
    admission = MemoryLimiter(limit_bytes=10, wait_seconds=0)
    with admission.ticket(9) as older, admission.ticket(9) as younger:
        await admission.hold(younger, 5)
        await admission.hold(older, 50)
        with pytest.raises(UnavailableError, match="busy"):
            await admission.hold(younger, 6)


async def test_a_full_line_refuses_at_once():
    admission = MemoryLimiter(limit_bytes=1)
    with admission.ticket(1), admission.ticket(1) as second:
        waiter = await start(admission.hold(second, 2))
        with pytest.raises(UnavailableError), admission.ticket(1):
            pass
        waiter.cancel()


async def test_slow_senders_give_way_until_they_hold_the_limit_themselves():
    admission = MemoryLimiter(limit_bytes=10)
    with admission.ticket(9) as slow, admission.ticket(9) as large, admission.ticket(9) as last:
        await admission.hold(slow, 10)
        with admission.arriving(slow, lambda: 0, lambda: 1):
            await admission.hold(large, 50)
        assert admission.held_bytes == 51
        waiter = await start(admission.hold(last, 50))
        with admission.arriving(large, lambda: 0, lambda: 20):
            while not large.is_slow:  # noqa: ASYNC110 (a timer sets it)
                await asyncio.sleep(0.01)
        assert (admission.held_bytes, admission.waiting) == (21, 1)
        waiter.cancel()
