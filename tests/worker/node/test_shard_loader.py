"""Loads, preloads, clean-ups and jobs, and how they interleave, with all I/O replaced."""

import asyncio
import time

import pytest
from msgspec.structs import replace

from shardpipe.units import GIB
from shardpipe_worker.losses import Losses
from shardpipe_worker.node.leases import Leases
from shardpipe_worker.node.memory_ledger import MemoryLedger
from shardpipe_worker.node.shard_loader import ShardLoader
from shardpipe_worker.node.shard_runner import ShardRunner
from shardpipe_worker.transport.messages import Load, Sync
from tests.support.plans import deployment_of, plan_of, shard, stage

SIZE = GIB


class FakeIO:
    """Records the shards that it opens. Each program returns its inputs."""

    def __init__(self):
        self.opened = []
        self.error = None

    def resident_bytes(self):
        return 0

    capture_bytes = resident_bytes

    def unbuilt_parts(self, programs):
        return ()

    async def open(self, shards, programs):
        for shard_id in (each.id for each in shards if each.id not in programs):
            await asyncio.sleep(0)
            if self.error:
                raise self.error
            self.opened.append(shard_id)
            programs[shard_id] = dict


def named(name):
    return replace(shard(name, [".x"], ["y"]), memory_bytes=SIZE)


class Node:
    """A loader with a budget of two and a half shards."""

    def __init__(self):
        ledger = MemoryLedger("a", int(2.5 * SIZE))
        self.io, self.leases, self.runner = FakeIO(), Leases(), ShardRunner(ledger.deployments)
        self.loader = ShardLoader(ledger, self.runner, self.leases, self.io)

    async def load(self, name, generation=1, memory_bytes=SIZE, gateway="gateway"):
        plan = plan_of(stage([named(name)], "a"))
        plan = replace(plan, nodes=(replace(plan.nodes[0], memory_bytes=memory_bytes),))
        request = Load(deployment_of(plan, name, generation), Losses())
        return await self.loader.load(gateway, request)

    def lease_only(self, *names):
        sync = Sync(1, None, frozenset(names), frozenset(), 0)
        self.leases.renew("gateway", sync, time.monotonic())

    async def keep_only(self, *names):
        self.lease_only(*names)
        await self.loader.unload_unleased()

    async def run(self, name):
        return await self.runner.run(name, named(name), {"x": 1})


async def blocked(coroutine):
    """Start a task, and check that it waits. No I/O is involved, so it never would end."""
    task = asyncio.create_task(coroutine)
    for _ in range(20):
        await asyncio.sleep(0)
    assert not task.done()
    return task


@pytest.fixture
async def node():
    node = Node()
    await node.load("usual")
    await node.loader.preload(1, [named("usual"), named("recording"), named("too-much")])
    return node


async def test_swapping_there_and_back_loads_nothing(node):
    for name in ("recording", "usual"):
        await node.load(name)
        await node.keep_only(name)
    assert node.io.opened == ["usual", "recording"]


@pytest.mark.parametrize("needs", [{"memory_bytes": 2 * SIZE}, {"generation": 2}])
async def test_preloaded_shards_yield_to_a_larger_plan_and_end_with_their_rollout(node, needs):
    await node.load("next", **needs)
    await node.keep_only("next")
    assert list(node.runner.programs) == ["next"]


async def test_preloaded_shards_yield_to_a_job_before_requests_have_to_wait(node):
    async with node.loader.reserve_for_job(SIZE):
        assert list(node.runner.programs) == ["usual"]
        assert await node.run("usual") == {"x": 1}


async def test_a_preload_of_an_earlier_generation_loads_nothing(node):
    await node.load("next", generation=2)
    await node.keep_only("next")
    await node.loader.preload(1, [named("late")])
    assert list(node.runner.programs) == ["next"]


async def test_a_load_waits_for_one_preloaded_shard_and_not_for_all():
    node = Node()
    await asyncio.gather(node.loader.preload(1, [named("one"), named("two")]), node.load("urgent"))
    assert node.io.opened[:2] == ["one", "urgent"]


async def test_a_gateway_that_is_behind_cannot_evict_a_newer_deployment(node):
    assert await node.load("newer", 3, 2 * SIZE, gateway="ahead")
    assert not await node.load("older", 2, 2 * SIZE)
    assert list(node.loader.deployments) == ["newer"]


async def test_a_large_job_pauses_requests_loads_and_clean_ups_until_it_ends(node):
    async with node.loader.reserve_for_job(2 * SIZE) as free_bytes:
        assert free_bytes > 2 * SIZE
        assert not node.runner.programs
        waiting = [node.run("usual"), node.load("next"), node.loader.unload_unleased()]
        tasks = [await blocked(coroutine) for coroutine in waiting]
    assert await asyncio.gather(*tasks) == [{"x": 1}, True, None]
    assert list(node.runner.programs) == ["usual", "next"]


async def test_a_load_is_skipped_if_its_lease_ends_while_it_waits(node):
    async with node.loader.reserve_for_job(2 * SIZE):
        load = await blocked(node.load("next"))
        node.lease_only("usual")
    assert not await load
    assert "next" not in node.io.opened


async def test_a_failure_to_resume_drops_the_deployments(node):
    async with node.loader.reserve_for_job(2 * SIZE):
        request = await blocked(node.run("usual"))
        node.io.error = OSError("gone")
    assert await request is None
    assert not node.loader.deployments


async def test_a_load_runs_beside_a_small_job_and_waits_for_a_greedy_one():
    node = Node()
    async with node.loader.reserve_for_job(SIZE):
        assert await node.load("beside")
    async with node.loader.reserve_for_job(SIZE, greedy=True):
        load = await blocked(node.load("after"))
    assert await load


async def test_a_failed_load_leaves_the_other_deployments(node):
    node.io.error = OSError("gone")
    with pytest.raises(OSError, match="gone"):
        await node.load("next")
    assert list(node.loader.deployments) == ["usual"]
    assert await node.run("usual") == {"x": 1}
