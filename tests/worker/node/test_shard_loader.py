"""Shards that stay loaded for another role, in the room that a worker has to spare."""

from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from shardpipe.units import GIB
from shardpipe_worker.node.shard_loader import ShardLoader
from tests.support.plans import deployment_of, plan_of, shard, stage

# So large that this process's own memory does not matter.
SIZE = 100 * GIB


def named(name):
    made = shard(name, [".x"], ["y"])
    return replace(made, memory_bytes=SIZE, program=replace(made.program, digest=name))


def deployment(name, generation=1, memory_bytes=SIZE):
    plan = plan_of(stage([named(name)], "a"))
    plan = replace(plan, nodes=(replace(plan.nodes[0], memory_bytes=memory_bytes),))
    return deployment_of(plan, name, generation)


@pytest.fixture
def opened(monkeypatch):
    names = []
    monkeypatch.setattr("shardpipe.runtime.programs.is_built", lambda *_: True)
    monkeypatch.setattr("shardpipe_worker.node.shard_loader.reuse_message_blocks", lambda: None)
    monkeypatch.setattr(
        "shardpipe.runtime.programs.open_program", lambda _, part, *__: names.append(part.digest)
    )
    return names


@pytest.fixture
async def shelf(opened):
    made = ShardLoader(
        SimpleNamespace(node="a", memory_bytes=int(2.5 * SIZE), cache=None, threads=1)
    )
    await made.load(deployment("usual"), (), set())
    await made.stand_by(1, [named("usual"), named("recording"), named("too-much")])
    return made


async def test_swapping_there_and_back_loads_nothing(shelf, opened):
    for name in ("recording", "usual"):
        await shelf.load(deployment(name), (), set())
        await shelf.keep_only({name}.copy)
    assert opened == ["usual", "recording"]


@pytest.mark.parametrize("needs", [{"memory_bytes": 2 * SIZE}, {"generation": 2}])
async def test_spares_give_way_to_a_larger_plan_and_end_with_their_rollout(shelf, needs):
    await shelf.load(deployment("next", **needs), (), set())
    await shelf.keep_only(lambda: {"next"})
    assert list(shelf._programs) == ["next"]


async def test_spares_give_way_to_a_job_before_requests_have_to_wait(shelf):
    async with shelf.room(SIZE):
        assert list(shelf._programs) == ["usual"]
