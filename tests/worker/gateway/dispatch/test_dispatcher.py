import asyncio
from collections import Counter

import numpy as np
import pytest

from shardpipe.api.control import Failure
from shardpipe.errors import InputError, UnavailableError
from shardpipe_worker.gateway.dispatch.dispatcher import MAX_WAITING, Dispatcher
from shardpipe_worker.gateway.dispatch.router import Router
from shardpipe_worker.gateway.drivers.stateless import SingleRequestDriver
from shardpipe_worker.transport.messages import Ack, Rejection
from shardpipe_worker.transport.tensors import encode_tensors
from tests.support.plans import TENSOR_BYTES, deployment_of, plan_of, shard, stage

WHOLE = [shard("all", [".x"], ["y"])]
CHAIN = plan_of(
    stage([shard("first", [".x"], ["p"])], "a"), stage([shard("last", ["p"], ["y"])], "b")
)


class Rig:
    """A dispatcher whose messages are kept, and answered by hand."""

    def __init__(self, plan):
        self.sent = []
        self.dispatcher = Dispatcher("gateway", self._send, lambda: None)
        self.router = Router(deployment_of(plan))
        self.dispatcher.activate(self.router)

    def _send(self, worker, message, frames):
        self.sent.append((worker, message.context))

    async def ask(self, count, size_bytes=TENSOR_BYTES):
        inputs = {"x": np.zeros(size_bytes, np.uint8)}
        tasks = [
            asyncio.create_task(SingleRequestDriver(self.dispatcher).infer(inputs))
            for _ in range(count)
        ]
        await asyncio.sleep(0)
        return tasks

    def ack(self, worker, attempt, size_bytes=TENSOR_BYTES, seconds=1):
        self.dispatcher.on_delivery(worker, Ack(attempt, size_bytes, seconds), ())

    def answer(self, context, value):
        self.dispatcher.on_delivery(
            "b", *encode_tensors(context, {"y": np.array([value], np.uint8)})
        )


async def test_the_slowest_node_of_a_route_limits_what_is_sent():
    rig = Rig(CHAIN)
    await rig.ask(10)
    assert len(rig.sent) == 4
    for attempt in range(4):
        rig.ack("a", attempt)
    assert len(rig.sent) == 4
    rig.ack("b", 0)
    assert len(rig.sent) == 5


@pytest.mark.parametrize(("scale", "in_flight"), [(0.5, 8), (2, 2), (30, 1)])
async def test_queues_are_bounded_in_bytes_but_take_one_request_of_any_size(scale, in_flight):
    rig = Rig(CHAIN)
    await rig.ask(10, int(scale * TENSOR_BYTES))
    assert len(rig.sent) == in_flight


async def test_requests_that_turn_out_larger_make_the_next_ones_cost_more():
    rig = Rig(CHAIN)
    await rig.ask(1)
    rig.ack("a", 0)
    rig.ack("b", 0, 2 * TENSOR_BYTES)
    await rig.ask(10)
    assert len(rig.sent) == 1 + 2


async def test_replicas_get_work_in_proportion_to_their_speed():
    rig = Rig(plan_of(stage(WHOLE, ("a", 4.0), ("b", 2.0), ("c", 1.0)), queue=100))
    await rig.ask(28)
    assert Counter(worker for worker, _ in rig.sent) == {"a": 4, "b": 8, "c": 16}


async def test_a_replica_that_turns_slow_gets_less_at_once():
    rig = Rig(plan_of(stage(WHOLE, "a", "b"), queue=100))
    await rig.ask(2)
    rig.ack("a", 0, seconds=3)
    rig.ack("b", 1, seconds=1)
    await rig.ask(20)
    assert Counter(worker for worker, _ in rig.sent[2:]) == {"a": 5, "b": 15}


async def test_a_slow_replica_is_kept_busy_but_takes_no_overflow():
    rig = Rig(plan_of(stage(WHOLE, ("a", 100.0), ("b", 1.0))))
    await rig.ask(20)
    assert Counter(worker for worker, _ in rig.sent) == {"a": 2, "b": 4}


async def test_a_replayed_request_ignores_the_result_of_its_first_attempt():
    rig = Rig(CHAIN)
    first, second = await rig.ask(2)
    rig.dispatcher.retire(rig.router)
    (third,) = await rig.ask(1)
    rig.dispatcher.activate(Router(deployment_of(plan_of(stage(WHOLE, "c")), "fallback")))
    assert [worker for worker, _ in rig.sent] == ["a", "a", "c", "c", "c"]
    for value, (_, context) in enumerate(rig.sent):
        rig.answer(context, value)
    assert [(await task)["y"].item() for task in (first, second, third)] == [2, 3, 4]


async def test_requests_finish_on_the_plan_that_they_started_on():
    rig = Rig(CHAIN)
    (task,) = await rig.ask(1)
    rig.dispatcher.activate(Router(deployment_of(plan_of(stage(WHOLE, "c")), "next")))
    assert len(rig.dispatcher.routers_in_use()) == 2
    rig.answer(rig.sent[0][1], 7)
    assert (await task)["y"].item() == 7
    assert len(rig.dispatcher.routers_in_use()) == 1


async def test_a_rejected_request_fails_alone_and_is_not_replayed():
    rig = Rig(CHAIN)
    bad, _ = await rig.ask(2)
    rig.dispatcher.on_delivery("a", Rejection(0, Failure("input", "No such row.")), ())
    with pytest.raises(InputError, match="No such row"):
        await bad
    assert rig.dispatcher.in_flight() == ({1}, 2)


async def test_cancelled_requests_are_withdrawn_whether_sent_or_waiting():
    rig = Rig(CHAIN)
    tasks = await rig.ask(6)
    for task in (tasks[0], tasks[4]):
        task.cancel()
    await asyncio.sleep(0)
    assert rig.dispatcher.in_flight() == ({1, 2, 3}, 4)
    for worker in "ab":
        rig.dispatcher.credits.reconcile(worker, 1, lambda _: False)
    rig.dispatcher.dispatch()
    assert len(rig.sent) == 5


async def test_a_full_queue_refuses_at_once():
    rig = Rig(CHAIN)
    rig.dispatcher.retire(rig.router)
    *_, last = await rig.ask(MAX_WAITING + 1, 1)
    with pytest.raises(UnavailableError, match=f"{MAX_WAITING} requests are waiting"):
        await last
