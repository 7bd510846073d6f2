"""`ModelStreamInfer`, as the stock tritonclient calls it."""

import grpc
import numpy as np
import pytest
from tritonclient.grpc import service_pb2, service_pb2_grpc

from shardpipe.units import KIB, MIB
from shardpipe_worker.gateway.admission.memory_limiter import MemoryLimiter
from shardpipe_worker.gateway.frontend.grpc import api, transfer
from shardpipe_worker.gateway.frontend.grpc.transfer import MAX_UNANSWERED
from tests.support.front_ends import front_ends, wait_until
from tests.support.streaming import triton_stream


def frame(number, size_bytes=1):
    return {"x": np.full(size_bytes, number, np.uint8)}


@pytest.fixture
def served():
    with front_ends(memory_limiter=MemoryLimiter(8 * MIB, wait_seconds=0.01)) as served:
        served.backend.takes(("x", "UINT8", ("n",)))
        yield served


@pytest.fixture
def stream(served):
    with triton_stream(served.grpc, "echo") as stream:
        yield stream


def test_small_requests_do_not_overtake_those_decoded_in_a_thread(served, stream):
    for number in range(20):
        stream.send(frame(number, 1 if number % 2 else 2 * MIB), request_id=str(number))
    assert [stream.outputs()["x"][0] for _ in range(20)] == list(range(20))
    assert served.backend.requests == [str(number) for number in range(20)]


def test_a_wrong_request_fails_alone_and_in_order(served, stream):
    served.backend.paused = True
    stream.send(frame(1))
    stream.send({"x": np.ones(1)})
    stream.send(frame(3), request_id="last", enable_empty_final_response=True)
    wait_until(lambda: len(served.backend.requests) == 2)
    served.backend.paused = False
    assert stream.outputs()["x"] == 1
    assert "but is FP64 [1]" in stream.reply().message()
    last = stream.reply().get_response()
    assert last.id == "last"
    assert last.parameters["triton_final_response"].bool_param


@pytest.mark.parametrize(("size_bytes", "max_in_flight"), [(1, MAX_UNANSWERED), (1000 * KIB, 8)])
def test_a_fast_client_is_slowed_and_never_refused(served, stream, size_bytes, max_in_flight):
    served.backend.paused = True
    for number in range(max_in_flight + 10):
        stream.send(frame(number, size_bytes))
    wait_until(lambda: len(served.backend.requests) >= max_in_flight)
    assert stream.client.is_server_live()
    assert len(served.backend.requests) == max_in_flight
    served.backend.paused = False
    assert [stream.outputs()["x"][0] for _ in range(max_in_flight + 10)] == list(
        range(max_in_flight + 10)
    )
    wait_until(lambda: served.memory_limiter.held_bytes == 0)


def test_closing_waits_for_the_replies_and_cancelling_cancels_them(served):
    with triton_stream(served.grpc, "echo") as stream:
        stream.send(frame(1))
        stream.client.stop_stream()
        assert stream.outputs()["x"] == 1
    served.backend.paused = True
    with triton_stream(served.grpc, "echo") as stream:
        stream.send(frame(2))
        stream.send(frame(3))
        wait_until(lambda: len(served.backend.requests) == 3)
    wait_until(lambda: served.backend.cancelled == 2 and served.memory_limiter.held_bytes == 0)


def test_a_client_that_never_reads_releases_its_memory(served, monkeypatch):
    monkeypatch.setattr(transfer, "TRANSFER_SECONDS", 0.5)
    tensor = {"name": "x", "datatype": "UINT8", "shape": [3 * MIB]}
    request = service_pb2.ModelInferRequest(
        model_name="echo", inputs=[tensor], raw_input_contents=[bytes(3 * MIB)]
    )
    with grpc.insecure_channel(served.grpc, [("grpc.http2.bdp_probe", 0)]) as channel:
        stub = service_pb2_grpc.GRPCInferenceServiceStub(channel)
        replies = stub.ModelStreamInfer(iter([request] * 20))
        wait_until(lambda: served.backend.requests and served.memory_limiter.held_bytes == 0)
        with pytest.raises(grpc.RpcError, match="took more than"):
            list(replies)


def test_the_number_of_calls_is_limited(served, stream, monkeypatch):
    monkeypatch.setattr(api, "MAX_STREAM_CALLS", 1)
    stream.send(frame(1))
    stream.outputs()
    with triton_stream(served.grpc, "echo") as another:
        assert another.reply().status() == "StatusCode.UNAVAILABLE"


def test_a_call_needs_the_token():
    with front_ends(token="secret") as served:
        served.backend.takes(("x", "UINT8", ("n",)))
        with triton_stream(served.grpc, "echo") as stream:
            assert stream.reply().status() == "StatusCode.UNAUTHENTICATED"
        with triton_stream(served.grpc, "echo", {"authorization": "Bearer secret"}) as stream:
            stream.send(frame(1))
            assert stream.outputs()["x"] == 1
