"""Load shedding as clients see it, in both protocols."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tritonclient.grpc as triton
import urllib3
from msgspec.structs import replace
from tritonclient.utils import InferenceServerException

from shardpipe.protocol.client import InferenceClient
from shardpipe_worker.gateway.admission import load_shedder
from shardpipe_worker.gateway.admission.load_shedder import LoadShedder, OverloadedError
from tests.support.front_ends import front_ends, wait_until
from tests.support.plans import plan_of, shard, stage

PLAN = plan_of(stage([shard("all", [".x"], ["y"])], "a"))
"""One request a second, so two keep it busy and a third allows for uneven arrival."""


async def waiting(shedder, count, *, is_evictable=True):
    async def wait():
        shedder.check(0)
        async with shedder.queued(is_evictable=is_evictable):
            await asyncio.Event().wait()

    tasks = [asyncio.create_task(wait()) for _ in range(count)]
    await asyncio.sleep(0)
    return tasks


async def test_sustained_overload_evicts_the_latest_requests_but_none_of_a_sequence(monkeypatch):
    monkeypatch.setattr(load_shedder, "LASTING_SECONDS", 0)
    shedder = LoadShedder(lambda: PLAN)
    plain = await waiting(shedder, load_shedder.BURST_REQUESTS - 1)
    (frame,) = await waiting(shedder, 1, is_evictable=False)
    with pytest.raises(OverloadedError):
        shedder.check(0)
    errors = await asyncio.gather(*plain[2:], return_exceptions=True)
    assert {type(error) for error in errors} == {OverloadedError}
    assert not any(task.done() for task in (*plain[:2], frame))


async def test_requests_that_wait_for_another_plan_are_not_overload():
    plans = [PLAN, None]
    shedder = LoadShedder(lambda: plans[-1])
    held = await waiting(shedder, 3 * load_shedder.BURST_REQUESTS)
    plans.append(replace(PLAN, id="fallback"))
    later = await waiting(shedder, load_shedder.BURST_REQUESTS + 1)
    assert not any(task.done() for task in (*held, *later[:-1]))
    assert isinstance(later[-1].exception(), OverloadedError)


def test_both_protocols_refuse_but_a_streaming_call_waits(monkeypatch):
    monkeypatch.setattr(load_shedder, "BURST_REQUESTS", 4)
    monkeypatch.setattr(load_shedder, "BURST_SECONDS", 0)
    monkeypatch.setattr(load_shedder, "LASTING_SECONDS", 600)
    x = np.ones(1, np.int8)
    tensors, streamed = [triton.InferInput("x", [1], "INT8").set_data_from_numpy(x)], []
    with (
        ThreadPoolExecutor(4) as pool,
        front_ends() as served,
        InferenceClient(served.http) as http,
        triton.InferenceServerClient(served.grpc) as grpc,
    ):
        echo = served.backend
        echo.takes(("x", "INT8", (1,)))
        echo.load_shedder, echo.paused = LoadShedder(lambda: echo.plan), True
        admitted = [pool.submit(http.infer, "echo", {"x": x}) for _ in range(4)]
        wait_until(lambda: len(echo.requests) == 4)

        url = f"http://{served.http}/v2/models/echo/infer"
        reply = urllib3.request("POST", url, body=b"never read", retries=False)
        assert (reply.status, reply.headers["Retry-After"]) == (503, "1")
        assert "queue of 4 requests" in reply.json()["error"]
        with pytest.raises(InferenceServerException, match=r"UNAVAILABLE.*overloaded"):
            grpc.infer("echo", tensors)
        grpc.start_stream(lambda result, error: streamed.append(error))
        grpc.async_stream_infer("echo", tensors)
        wait_until(lambda: len(echo.requests) == 5)

        echo.paused = False
        wait_until(lambda: streamed)
        assert streamed == [None]
        assert all(future.result()["x"] == x for future in admitted)
