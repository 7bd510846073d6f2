"""The bound on the bytes of requests in memory."""

import asyncio

import pytest

from shardpipe.errors import UnavailableError
from shardpipe_worker.gateway.admission import Admission


async def start(coroutine):
    task = asyncio.create_task(coroutine)
    await asyncio.sleep(0)
    return task


async def test_requests_get_room_in_the_order_they_came():
    admission = Admission(limit_bytes=10)
    with admission.ticket(9) as first, admission.ticket(9) as large, admission.ticket(9) as small:
        await admission.hold(first, 6)
        waiters = [await start(admission.hold(large, 6)), await start(admission.hold(small, 1))]
        assert (admission.held_bytes, admission.waiting) == (6, 2)
        await admission.hold(first, 3)
        await asyncio.gather(*waiters)
        assert admission.held_bytes == 10
    assert admission.held_bytes == 0


async def test_the_oldest_request_may_grow_past_the_limit():
    admission = Admission(limit_bytes=10, wait_seconds=0)
    with admission.ticket(9) as older, admission.ticket(9) as younger:
        await admission.hold(younger, 5)
        await admission.hold(older, 50)
        with pytest.raises(UnavailableError, match="busy"):
            await admission.hold(younger, 6)


async def test_a_full_line_refuses_at_once():
    admission = Admission(limit_bytes=1)
    with admission.ticket(1), admission.ticket(1) as second:
        waiter = await start(admission.hold(second, 2))
        with pytest.raises(UnavailableError), admission.ticket(1):
            pass
        waiter.cancel()
