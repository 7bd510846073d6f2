"""Our client against the gateway's HTTP server."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from shardpipe.arrays import DTYPES
from shardpipe.errors import InputError, UnavailableError
from shardpipe.protocol.client import InferenceClient
from tests.support.front_ends import extremes, free_port, front_ends


@pytest.fixture
def served():
    with front_ends(token="sesame") as served:
        yield served


@pytest.fixture
def client(served):
    with InferenceClient(f"http://{served.http}/", "sesame") as client:
        yield client


def test_it_reads_what_the_gateway_serves(served, client):
    assert not client.ready()
    with pytest.raises(UnavailableError, match="No plan has come yet"):
        client.plan()
    served.backend.takes(("x", "FP32", ("n", 3)))
    assert client.ready()
    assert client.model_names() == ["echo"]
    assert client.metadata("echo").inputs[0].shape == (-1, 3)
    assert client.plan() == served.backend.plan


def test_arrays_come_back_unchanged(served, client):
    arrays = {datatype: extremes(datatype).T for datatype in DTYPES}
    arrays |= {"FP32": np.empty((0, 3), np.float32), "INT8": np.array(7, np.int8)}
    served.backend.takes(*((name, name, None) for name in arrays))
    for name, array in client.infer("echo", arrays).items():
        np.testing.assert_array_equal(array, arrays.pop(name), strict=True)
    assert not arrays


def test_threads_share_one_client(served, client):
    served.backend.takes(("x", "INT64", None))
    with ThreadPoolExecutor(8) as pool:
        answers = pool.map(lambda n: client.infer("echo", {"x": np.full(50_000, n)}), range(64))
        assert [answer["x"][-1] for answer in answers] == list(range(64))


def test_a_refusal_arrives_even_if_the_body_was_never_read(served, client):
    served.backend.takes(("x", "FP32", None))
    large = {"x": np.zeros(5_000_000, np.float32)}
    with pytest.raises(InputError, match="only 'echo'"):
        client.infer("other", large)
    with InferenceClient(served.http) as anonymous, pytest.raises(InputError, match="token"):
        anonymous.infer("echo", large)


def test_a_server_that_is_down_is_unavailable():
    client = InferenceClient(f"127.0.0.1:{free_port()}")
    assert not client.ready()
    with pytest.raises(UnavailableError, match=r"No answer from http://127\.0\.0\.1"):
        client.model_names()


@pytest.mark.parametrize("url", ["ftp://127.0.0.1", "http://", "127.0.0.1:port"])
def test_a_wrong_url_is_an_input_error(url):
    with pytest.raises(InputError, match="not a URL"):
        InferenceClient(url).ready()
