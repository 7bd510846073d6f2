import asyncio

import pytest

from shardpipe.errors import InputError
from shardpipe_worker.gateway.dispatch.router import Router
from shardpipe_worker.transport.messages import Crash
from tests.support.plans import deployment_of
from tests.worker.gateway.dispatch.test_dispatcher import CHAIN, Rig


def end_worker(rig):
    """Returns the contexts of the attempts that are sent on the next plan."""
    rig.dispatcher.on_worker_exit("a")
    rig.dispatcher.retire(rig.router)
    for worker in "ab":
        rig.dispatcher.credits.close(worker)
    rig.sent.clear()
    rig.router = Router(deployment_of(CHAIN))
    rig.dispatcher.activate(rig.router)
    return [context for _, context in rig.sent]


async def answer_last(rig):
    rig.answer(rig.sent[-1][1], 1)
    await asyncio.sleep(0)


async def test_only_the_request_that_runs_alone_when_a_third_worker_exits_fails():
    rig = Rig(CHAIN)
    before, culprit, after = await rig.ask(3)
    assert len(end_worker(rig)) == 3
    assert len(end_worker(rig)) == 1
    await answer_last(rig)
    assert len(rig.sent) == 2
    assert len(end_worker(rig)) == 1
    await answer_last(rig)
    assert (await before)["y"] == (await after)["y"] == 1
    with pytest.raises(InputError, match="3 workers ended"):
        await culprit


async def test_a_batch_that_crashes_is_sent_again_one_by_one():
    rig = Rig(CHAIN)
    culprit, innocent = await rig.ask(2)
    rig.dispatcher.on_delivery("a", Crash((0, 1), True, "SIGFPE"), ())
    [context] = end_worker(rig)
    rig.dispatcher.on_delivery("a", Crash((context.attempt,), False, "SIGFPE"), ())
    end_worker(rig)
    await answer_last(rig)
    assert (await innocent)["y"] == 1
    with pytest.raises(InputError, match="SIGFPE"):
        await culprit


async def test_crashes_that_other_requests_caused_are_held_against_nobody():
    rig = Rig(CHAIN)
    await rig.ask(2)
    for _ in range(5):
        rig.dispatcher.on_delivery("a", Crash((), False, "SIGSEGV"), ())
        assert len(end_worker(rig)) == 2
