"""The gRPC front end with messages that tritonclient's own wrapper never builds."""

import threading

import grpc
import numpy as np
import pytest
from tritonclient.grpc import service_pb2, service_pb2_grpc

from shardpipe.arrays import to_raw
from shardpipe_worker.gateway.frontend.endpoint import Endpoint
from shardpipe_worker.gateway.frontend.grpc.api import serve_grpc
from tests.support.front_ends import extremes, front_ends, wait_until


@pytest.fixture
def served():
    with front_ends() as served:
        served.backend.takes(("x", "INT8", None))
        yield served


@pytest.fixture
def channel(served):
    with grpc.insecure_channel(served.grpc) as channel:
        yield channel


@pytest.fixture
def infer(channel):
    return service_pb2_grpc.GRPCInferenceServiceStub(channel).ModelInfer


def message(datatype="INT8", shape=(2,), raw=(), **contents):
    tensor = {"name": "x", "datatype": datatype, "shape": shape, "contents": contents}
    return service_pb2.ModelInferRequest(model_name="echo", inputs=[tensor], raw_input_contents=raw)


@pytest.mark.parametrize(
    ("datatype", "field"),
    [
        *((datatype, "int") for datatype in ("INT8", "INT16", "INT32")),
        *((datatype, "uint") for datatype in ("UINT8", "UINT16", "UINT32")),
        *((d, d.lower()) for d in ("BOOL", "INT64", "UINT64", "FP32", "FP64", "BYTES")),
    ],
)
def test_typed_contents_are_answered_raw(served, infer, datatype, field):
    served.backend.takes(("x", datatype, None))
    array = extremes(datatype)
    reply = infer(message(datatype, array.shape, **{f"{field}_contents": array.ravel().tolist()}))
    assert list(reply.raw_output_contents) == [bytes(to_raw(array))]


@pytest.mark.parametrize(
    ("wrong", "details"),
    [
        (message(int_contents=[1, 128]), "from -128 to 127"),
        (message(int_contents=[1]), "takes 2 elements"),
        (message(fp32_contents=[1, 2]), "goes in int_contents"),
        (message(raw=[b"12"], int_contents=[1, 2]), "both"),
        (message(raw=[b"1", b"2"]), "2 raw_input_contents"),
        (message(raw=[b"123"]), "takes 2 bytes"),
        (message(shape=(-1,), raw=[b"1"]), "[-1]"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_wrong_contents_are_named(infer, wrong, details):
    error = infer.future(wrong).exception()
    assert error.code() == grpc.StatusCode.INVALID_ARGUMENT
    assert details in error.details()


def test_bytes_that_are_not_a_message_are_refused(channel):
    infer = channel.unary_unary("/inference.GRPCInferenceService/ModelInfer")
    assert infer.future(b"\xff\xff").exception().code() == grpc.StatusCode.INVALID_ARGUMENT


def test_a_deadline_cancels_the_request(served, infer):
    served.backend.paused = True
    error = infer.future(message(raw=[b"12"]), timeout=0.5).exception()
    assert error.code() == grpc.StatusCode.DEADLINE_EXCEEDED
    wait_until(lambda: served.backend.cancelled == len(served.backend.requests))
    wait_until(lambda: served.memory_limiter.held_bytes == 0)


def test_cancelling_the_call_cancels_the_request(served, infer):
    served.backend.paused = True
    call = infer.future(message(raw=[b"12"]))
    wait_until(lambda: served.backend.requests)
    call.cancel()
    wait_until(lambda: served.backend.cancelled == 1)


def test_stalled_senders_do_not_hold_up_others_and_are_answered_in_the_end(served, channel, infer):
    resume = threading.Event()

    def late_message():
        resume.wait(60)
        yield message(raw=[b"12"]).SerializeToString()

    send = channel.stream_unary("/inference.GRPCInferenceService/ModelInfer")
    stalled = [send.future(late_message()) for _ in range(3)]
    wait_until(lambda: served.memory_limiter.held_bytes)
    assert infer(message(raw=[b"34"])).raw_output_contents == [b"34"]
    resume.set()
    assert all(call.result().endswith(b"12") for call in stalled)


def test_a_burst_on_one_connection_is_answered_in_full(infer):
    raws = [np.full(150_000, number % 100, np.int8).tobytes() for number in range(300)]
    calls = [infer.future(message(shape=(len(raw),), raw=[raw])) for raw in raws]
    assert [call.result().raw_output_contents[0] for call in calls] == raws


async def test_a_busy_port_raises(served):
    with pytest.raises(OSError, match="in use"):
        await serve_grpc(
            Endpoint("echo", served.backend), "127.0.0.1", int(served.grpc.split(":")[1])
        )
