"""The HTTP front end as curl and other plain clients use it."""

import gzip
import http.client
import json

import numpy as np
import pytest
import urllib3

from shardpipe.protocol import request
from shardpipe.protocol.client import InferenceClient
from shardpipe_worker.gateway.admission.memory_limiter import LIMIT_BYTES, MemoryLimiter
from shardpipe_worker.gateway.frontend.endpoint import Endpoint
from shardpipe_worker.gateway.frontend.http import transfer
from shardpipe_worker.gateway.frontend.http.api import http_app, serve_http
from tests.support.front_ends import front_ends, wait_until

INFER = "/v2/models/echo/infer"


@pytest.fixture
def served():
    with front_ends(memory_limiter=MemoryLimiter(limit_bytes=1000, wait_seconds=0.01)) as served:
        served.backend.takes(("image", "BYTES", ("batch",)))
        yield served


def call(served, method, path, **options):
    url = f"http://{served.http}{path}"
    return urllib3.request(method, url, retries=False, timeout=60, **options)


def begin_post(served, length, body=b""):
    connection = http.client.HTTPConnection(served.http, timeout=60)
    connection.request("POST", INFER, body, {"Content-Length": str(length)})
    return connection


def assert_error(response, status, message):
    assert (response.status, response.headers["Content-Type"]) == (status, "application/json")
    assert message in json.loads(response.read() or response.data)["error"]


@pytest.mark.parametrize(
    ("options", "data"),
    [
        ({"body": b"cat", "headers": {"Content-Type": "application/x-www-form-urlencoded"}}, "cat"),
        ({"body": iter([b"c", b"at"])}, "cat"),
        ({"body": b"{cat}", "headers": {"Inference-Header-Content-Length": "0"}}, "{cat}"),
        ({"fields": [("f", ("a.jpg", b"cat")), ("f", ("b.jpg", b"dog"))]}, "cat dog"),
    ],
)
def test_a_plain_file_or_a_form_gets_plain_json(served, options, data):
    assert call(served, "POST", INFER, **options).json()["outputs"][0]["data"] == data.split()


@pytest.mark.parametrize(
    ("headers", "message"),
    [
        ({"Content-Encoding": "gzip"}, "can't be read"),
        ({"Content-Encoding": "compress"}, "gzip or deflate"),
        ({"Content-Type": "multipart/form-data"}, "multipart"),
        ({"Content-Type": "multipart/form-data; boundary=b"}, "multipart"),
        ({"Inference-Header-Content-Length": "-1"}, "number of bytes"),
        ({"Inference-Header-Content-Length": "99"}, "3 bytes came"),
    ],
)
def test_a_body_that_contradicts_its_headers_gets_400(served, headers, message):
    assert_error(call(served, "POST", INFER, body=b"cat", headers=headers), 400, message)


def test_routing_errors_are_json_too(served):
    assert_error(call(served, "GET", "/v1/models"), 404, "/v1/models")
    assert_error(call(served, "GET", INFER), 405, "GET")


def test_too_large_a_body_is_refused_before_it_is_sent(served):
    assert_error(begin_post(served, request.MAX_REQUEST_BYTES + 1).getresponse(), 413, "256 MiB")


def test_the_limit_holds_after_decompression(served):
    body = gzip.compress(bytes(request.MAX_REQUEST_BYTES + 1), compresslevel=1)
    response = call(served, "POST", INFER, body=body, headers={"Content-Encoding": "gzip"})
    assert_error(response, 413, "256 MiB")


def test_a_full_gateway_refuses_until_a_disconnect_cancels_the_request_that_fills_it(served):
    served.backend.paused = True
    first = begin_post(served, 2000, b"x" * 2000)
    wait_until(lambda: served.backend.requests)
    refusal = begin_post(served, 10).getresponse()
    assert_error(refusal, 503, "busy")
    assert refusal.headers["Retry-After"] == "1"
    first.close()
    wait_until(lambda: served.backend.cancelled == 1 and served.memory_limiter.held_bytes == 0)
    served.backend.paused = False
    assert call(served, "POST", INFER, body=b"cat").status == 200


def test_a_stalled_upload_does_not_hold_up_others():
    with front_ends() as served:
        served.backend.takes(("image", "BYTES", ("batch",)))
        stalled = begin_post(served, 2 * LIMIT_BYTES, b"x")
        wait_until(lambda: served.memory_limiter.held_bytes)
        assert call(served, "POST", INFER, body=b"cat").status == 200
        stalled.close()


def test_a_client_that_stops_sending_releases_its_memory(served, monkeypatch):
    monkeypatch.setattr(transfer, "STALL_SECONDS", 0.05)
    assert_error(begin_post(served, 2000, b"x").getresponse(), 504, "silent")
    assert served.memory_limiter.held_bytes == 0


def test_a_client_that_stops_reading_releases_its_memory(served, monkeypatch):
    monkeypatch.setattr(transfer, "STALL_SECONDS", 0.5)
    served.backend.answer = lambda _: {"image": np.zeros(20_000_000, np.float32)}
    connection = begin_post(served, 3, b"cat")
    wait_until(lambda: served.backend.requests and served.memory_limiter.held_bytes == 0)
    with pytest.raises((http.client.IncompleteRead, ConnectionResetError)):
        connection.getresponse().read()


def test_a_raw_tensor_is_used_where_it_was_received(served):
    seen = []
    served.backend.answer = lambda inputs: seen.extend(inputs.values()) or inputs
    with InferenceClient(served.http) as client:
        for name in ("x", "xx", "xxx"):
            served.backend.takes((name, "FP64", None))
            client.infer("echo", {name: np.ones(4)})
    assert [array.base.flags.owndata for array in seen] == [False] * 3


def test_metrics_count_requests_by_outcome(served):
    call(served, "POST", INFER, body=b"cat")
    call(served, "POST", INFER, body=b"{")
    text = call(served, "GET", "/metrics").data.decode()
    assert 'shardpipe_requests_total{outcome="ok",protocol="http"}' in text
    assert 'shardpipe_requests_total{outcome="invalid",protocol="http"}' in text
    assert 'shardpipe_request_duration_seconds_count{protocol="http"}' in text


def test_a_token_guards_the_plan_and_the_metrics():
    with front_ends(token="sesame") as served:
        for path in ("/plan", "/metrics"):
            assert_error(call(served, "GET", path), 401, "Bearer")


async def test_a_busy_port_raises(served):
    port = int(served.http.split(":")[1])
    with pytest.raises(OSError, match="in use"):
        await serve_http(http_app(Endpoint("echo", served.backend)), "127.0.0.1", port)
