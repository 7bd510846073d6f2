import asyncio
import random

import numpy as np
import pytest
from msgspec.structs import replace

from shardpipe.api.flow import Flow, SequenceInfo, Window
from shardpipe.errors import InputError, UnavailableError
from shardpipe_worker.gateway.dispatch.dispatcher import Dispatcher
from shardpipe_worker.gateway.dispatch.router import Router
from shardpipe_worker.gateway.drivers.stateless import SingleRequestDriver
from shardpipe_worker.gateway.drivers.windows import store as limits
from shardpipe_worker.gateway.drivers.windows.driver import WindowDriver
from shardpipe_worker.gateway.drivers.windows.store import IDLE_SECONDS, MAX_SEQUENCES, WindowStore
from shardpipe_worker.transport.messages import Ack
from shardpipe_worker.transport.tensors import decode_tensors, encode_tensors
from tests.support.plans import deployment_of, plan_of, shard, stage

PAIRS = Window("pairs", "recent", "code", "recent.y", size=2, stride=1)


def feed(store, name, value, window=PAIRS, **flags):
    slot = store.open(SequenceInfo(name, **flags))
    store.enqueue(slot, [window])
    store.offer(slot, window, None if value is None else np.array(value))
    store.close(slot)
    result = slot.results[window.id]
    return [item.tolist() for item in result] if isinstance(result, tuple) else result


def test_a_window_gives_a_result_when_full_and_then_at_every_stride():
    store, window = WindowStore(), replace(PAIRS, size=3, stride=2)
    results = [feed(store, "a", value, window) for value in range(7)]
    assert results == [None, None, [0, 1, 2], None, [2, 3, 4], None, [4, 5, 6]]


def test_an_absent_value_leaves_the_window_as_it_is():
    store = WindowStore()
    assert [feed(store, "a", value) for value in (1, None, 2)] == [None, None, [1, 2]]


def test_start_and_end_empty_a_sequence():
    store = WindowStore()
    feed(store, "a", 1)
    assert feed(store, "a", 2, is_start=True) is None
    assert feed(store, "a", 3, is_end=True) == [2, 3]
    assert (len(store), store.held_bytes) == (0, 0)


def test_an_index_that_comes_again_takes_the_sequence_back():
    store = WindowStore()
    results = [feed(store, "a", index, index=index) for index in (0, 1, 2, 3, 2, 3, 7)]
    assert results[3:] == [[2, 3], [1, 2], [2, 3], [3, 7]]


def test_a_window_fills_again_if_its_sequence_goes_back_too_far():
    store = WindowStore()
    for index in range(200):
        feed(store, "a", index, index=index)
    assert store.held_bytes == (2 + 64) * 8
    assert [feed(store, "a", index, index=index) for index in (5, 6)] == [None, [5, 6]]


def test_values_computed_in_another_way_never_share_a_window():
    store = WindowStore()
    feed(store, "a", 1)
    assert feed(store, "a", 2, replace(PAIRS, id="new model")) is None
    assert store.held_bytes == 8


def test_a_value_of_another_shape_is_refused_and_harms_nothing():
    store = WindowStore()
    feed(store, "a", [1])
    assert "sequence_start" in str(feed(store, "a", [1, 2]))
    assert feed(store, "a", [3]) == [[1], [3]]


def test_sequences_are_limited_and_idle_ones_make_room():
    now = [0]
    store = WindowStore(lambda: now[0])
    for number in range(MAX_SEQUENCES):
        feed(store, str(number), 1)
    with pytest.raises(UnavailableError, match=f"{MAX_SEQUENCES} streams are open"):
        feed(store, "late", 1)
    now[0] += IDLE_SECONDS / 2
    assert feed(store, "0", 2) == [1, 2]
    now[0] += IDLE_SECONDS
    assert feed(store, "late", 1) is None
    assert feed(store, "1", 2) is None
    assert len(store) == 3


def test_the_bytes_in_windows_are_limited_without_harm_to_full_ones(monkeypatch):
    monkeypatch.setattr(limits, "MAX_HELD_BYTES", 16)
    store = WindowStore()
    feed(store, "a", 1)
    feed(store, "a", 2)
    assert isinstance(feed(store, "b", 1), UnavailableError)
    assert feed(store, "a", 3) == [2, 3]


class EchoWorkers:
    """Workers that pass on what they get, in an order of the test's choosing."""

    def __init__(self, queue):
        stages = (
            stage([shard("encode", [".x"], ["code"])], "a", "b"),
            stage([shard("decide", ["recent.y"], ["y"])], "c"),
        )
        flow = Flow({"y": ("y",)}, windows=(replace(PAIRS, size=3),))
        self.plan = replace(plan_of(*stages, queue=queue), flow=flow)
        self.pending = []
        self.dispatcher = Dispatcher("gateway", lambda *sent: self.pending.append(sent), self._sync)
        self.driver = WindowDriver(self.dispatcher)
        self.routers = []
        self.change_plan()

    def change_plan(self):
        self.routers.append(Router(deployment_of(self.plan, str(len(self.routers)))))
        self.dispatcher.activate(self.routers[-1])

    def work(self, index):
        worker, message, frames = self.pending.pop(index)
        (value,) = decode_tensors(message, frames).values()
        made = {"y" if worker == "c" else "code": value}
        self.dispatcher.on_delivery(worker, Ack(message.context.attempt, 1), ())
        self.dispatcher.on_delivery(worker, *encode_tensors(message.context, made))

    def _sync(self):
        for worker in "abc":
            self.dispatcher.credits.reconcile(
                worker, 1, self.dispatcher.in_flight()[0].__contains__
            )


@pytest.mark.parametrize("seed", range(30))
async def test_windows_are_right_in_any_order_of_results_losses_and_new_plans(seed):
    rng, rig = random.Random(seed), EchoWorkers(queue=1 + seed % 6)
    tasks = {"p": [], "q": []}
    for value in range(20):
        for name, own in tasks.items():
            inputs = {"x": np.full(2**20, value, np.uint8)}
            own.append(asyncio.create_task(rig.driver.infer(inputs, SequenceInfo(name))))
    await asyncio.sleep(0)
    while rig.pending:
        rig.work(rng.randrange(len(rig.pending)))
        if rng.random() < 0.1:
            rig.change_plan()
        if rng.random() < 0.1:
            rig.dispatcher.retire(rng.choice(rig.routers[-2:]))
            rig.change_plan()
        await asyncio.sleep(0)
    for own in tasks.values():
        windows = [task.result()["y"][:, 0].tolist() for task in own[2:]]
        assert windows == [[n, n + 1, n + 2] for n in range(18)]
        assert own[0].result() == own[1].result() == {}


async def test_later_requests_go_on_without_one_that_is_cancelled():
    rig = EchoWorkers(queue=8)
    inputs = ({"x": np.array([value], np.uint8)} for value in range(4))
    tasks = [asyncio.create_task(rig.driver.infer(x, SequenceInfo("p"))) for x in inputs]
    await asyncio.sleep(0)
    del rig.pending[1]
    while rig.pending:
        rig.work(0)
    tasks[1].cancel()
    await asyncio.sleep(0)
    while rig.pending:
        rig.work(0)
    assert (await tasks[3])["y"].ravel().tolist() == [0, 2, 3]


async def test_a_request_without_a_sequence_is_told_to_name_one():
    with pytest.raises(InputError, match=r"'recent'.*sequence_id"):
        await SingleRequestDriver(EchoWorkers(queue=1).dispatcher).infer(
            {"x": np.zeros(1, np.uint8)}
        )


@pytest.mark.parametrize(("size", "expected"), [(None, [1]), (2, [0, 1])])
async def test_a_replayed_request_gets_nothing_from_the_window_of_its_old_plan(size, expected):
    rig = EchoWorkers(queue=8)
    inputs = ({"x": np.array([value], np.uint8)} for value in range(2))
    tasks = [asyncio.create_task(rig.driver.infer(x, SequenceInfo("p"))) for x in inputs]
    await asyncio.sleep(0)
    rig.work(1)  # The second request's value now waits for the first one's.
    rig.dispatcher.retire(rig.routers[-1])
    rig.pending.clear()
    if size:
        window = replace(PAIRS, id="another", size=size)
        rig.plan = replace(rig.plan, flow=Flow({"y": ("y",)}, windows=(window,)))
    else:
        rig.plan = plan_of(stage([shard("whole", [".x"], ["y"])], "c"))
    rig.change_plan()
    for attempt, task in enumerate(tasks, start=2):  # The first ends before the second runs.
        while own := [
            i for i, sent in enumerate(rig.pending) if sent[1].context.attempt == attempt
        ]:
            rig.work(own[0])
        await asyncio.wait_for(task, 10)
    assert tasks[1].result()["y"].ravel().tolist() == expected
