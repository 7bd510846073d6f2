"""Gateways joined in memory, by links that keep the order but hold any time."""

import asyncio
import itertools
import random

import msgspec
import numpy as np
import pytest

from shardpipe.api.flow import IDLE_SECONDS, SequenceInfo, Window
from shardpipe.errors import UnavailableError
from shardpipe_worker.gateway.drivers.windows.replication import SequenceLock
from shardpipe_worker.gateway.drivers.windows.store import WindowStore

WINDOW = Window("w", "recent", "code", "recent.y", size=3, stride=1)


class Link:
    def __init__(self, site, to):
        self._site, self._to, self._line = site, to, asyncio.Lock()
        self.is_up = True
        self.sent = []

    async def request_lock(self, request):
        snapshot = await self._to.lock.on_lock_request(await self._carry(request))
        await self._site.delay()
        return snapshot

    async def replicate(self, snapshot):
        outcome = self._to.lock.on_snapshot(await self._carry(snapshot))
        await self._site.delay()
        return outcome

    async def _carry(self, message):
        self.sent.append(msgspec.msgpack.encode(message))
        arrived = msgspec.msgpack.decode(self.sent[-1], type=type(message))
        async with self._line:
            await self._site.delay()
        return arrived


class Gateway:
    def __init__(self, site, name):
        self._site, self.links = site, []
        self.store = WindowStore(lambda: site.now)
        self.lock = SequenceLock(name, self.store, self)

    async def live_peers(self):
        return [link for link in self.links if link.is_up]

    async def feed(self, value, stall=None, **flags):
        async with self.lock.hold("s"):
            slot = self.store.open(SequenceInfo("s", **flags))
            try:
                self.store.enqueue(slot, [WINDOW])
                self._site.begun.append(value)
                await (stall.wait() if stall else self._site.delay())
                self.store.offer(slot, WINDOW, np.full(1000, value))
                while "w" not in slot.results:
                    await self._site.delay(least=1)
            finally:
                self.store.close(slot)
        return [int(array[0]) for array in slot.results["w"] or ()]


class Site:
    def __init__(self, count=2, seed=0):
        self.rng, self.now, self.begun = random.Random(seed), 0, []
        self.gateways = [Gateway(self, str(number)) for number in range(count)]
        for one, other in itertools.permutations(self.gateways, 2):
            one.links.append(Link(self, other))

    async def delay(self, least=0):
        for _ in range(self.rng.randrange(least, 8)):
            await asyncio.sleep(0)


@pytest.mark.parametrize("seed", range(40))
async def test_all_gateways_see_one_order_and_keep_their_own(seed):
    site, tasks, homes = Site(2 + seed % 2, seed), [], []
    for value in range(40):
        homes.append(site.rng.choice(site.gateways))
        tasks.append(asyncio.create_task(homes[-1].feed(value)))
        await site.delay()
    windows, order = await asyncio.wait_for(asyncio.gather(*tasks), 60), site.begun
    assert [windows[value] for value in order[2:]] == [order[n : n + 3] for n in range(38)]
    for gateway in site.gateways:
        own = [value for value in order if homes[value] is gateway]
        assert own == sorted(own)
        assert gateway.store.held_bytes == 3 * 8000


@pytest.mark.parametrize("seed", range(20))
async def test_requests_that_are_cancelled_at_any_point_block_no_others(seed):
    site, tasks = Site(3, seed), []
    for value in range(30):
        tasks.append(asyncio.create_task(site.rng.choice(site.gateways).feed(value)))
        await site.delay()
        site.rng.choice(tasks[-4:]).cancel()
    await asyncio.wait(tasks, timeout=60)
    assert [await gateway.feed(n) for n, gateway in enumerate(site.gateways)][-1] == [0, 1, 2]


async def test_a_value_travels_once():
    one, _ = Site().gateways
    for value in range(10):
        await one.feed(value)
    assert sum(map(len, one.links[0].sent)) < 11 * 8000


async def test_a_gateway_that_missed_copies_gets_the_whole_windows():
    one, other = Site().gateways
    for value in range(5):
        one.links[0].is_up = value in (0, 4)
        await one.feed(value)
    other.links[0].is_up = False
    assert await other.feed(5) == [3, 4, 5]


async def test_a_gateway_that_missed_the_end_does_not_revive_the_sequence():
    one, other = Site().gateways
    await one.feed(0)
    await one.feed(1)
    one.links[0].is_up = False
    await one.feed(2, is_end=True)
    await other.lock.catch_up(other.links[0])
    assert not one.store.names()
    assert await other.feed(3) == []


async def test_a_request_that_was_overtaken_while_its_gateway_was_cut_off_fails():
    site, stall = Site(), asyncio.Event()
    one, other = site.gateways
    await one.feed(0)
    stale = asyncio.create_task(one.feed(99, stall))
    for _ in range(100):
        await asyncio.sleep(0)
    assert 99 in site.begun
    other.links[0].is_up = False
    await other.feed(1)
    stall.set()
    with pytest.raises(UnavailableError, match="went on at another gateway"):
        await stale
    assert await one.feed(2) == [0, 1, 2]


async def test_a_sequence_is_idle_only_if_no_gateway_has_had_a_request():
    site = Site()
    one, other = site.gateways
    for value in range(3):
        site.now += IDLE_SECONDS * 0.9
        await one.feed(value)
    assert await other.feed(3) == [1, 2, 3]
    site.now += IDLE_SECONDS * 1.1
    assert await one.feed(4) == []
