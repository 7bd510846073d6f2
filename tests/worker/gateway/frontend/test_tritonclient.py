"""The stock tritonclient against both front ends."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tritonclient.grpc
import tritonclient.http
from tritonclient.utils import InferenceServerException

from shardpipe.api.flow import SequenceInfo
from shardpipe.arrays import DTYPES, datatype_of
from shardpipe.errors import InputError, ShardpipeError, UnavailableError
from tests.support.front_ends import extremes, front_ends, wait_until

X = {"x": np.array([1.5, 2.5], np.float32)}


class TritonClient:
    def __init__(self, served, transport):
        self.transport = transport
        self.backend = served.backend
        self.api = tritonclient.grpc if transport == "grpc" else tritonclient.http
        self.client = self.api.InferenceServerClient(
            served.grpc if transport == "grpc" else served.http
        )

    def infer(self, arrays, model="echo", **options):
        inputs = [self.api.InferInput(n, list(a.shape), datatype_of(a)) for n, a in arrays.items()]
        for index, (tensor, array) in enumerate(zip(inputs, arrays.values(), strict=True)):
            tensor.set_data_from_numpy(array, **self._binary(index))
        if self.transport in ("json", "mixed"):
            asked = [
                self.api.InferRequestedOutput(name, **self._binary(index + 1))
                for index, name in enumerate(arrays)
            ]
            options.setdefault("outputs", asked)
        return self.client.infer(model, inputs, **options)

    def assert_echoes(self, arrays, **options):
        self.backend.takes(*((name, datatype_of(a), None) for name, a in arrays.items()))
        result = self.infer(arrays, **options)
        for name, array in arrays.items():
            got = result.as_numpy(name)
            if array.dtype == object:
                texts = [i.encode() if isinstance(i, str) else i for i in got.flat]
                got = np.array(texts, object).reshape(got.shape)
            np.testing.assert_array_equal(got, array, strict=True)

    def assert_fails(self, http_status, grpc_code, message, *arguments, **options):
        with pytest.raises(InferenceServerException, match=message) as caught:
            self.infer(*arguments, **options)
        expected = f"StatusCode.{grpc_code}" if self.transport == "grpc" else str(http_status)
        assert caught.value.status() == expected

    def _binary(self, index):
        binary = self.transport == "binary" or (self.transport == "mixed" and index % 2 == 0)
        return {} if self.transport == "grpc" else {"binary_data": binary}


@pytest.fixture
def served():
    with front_ends() as served:
        served.backend.takes(("x", "FP32", ("n",)))
        yield served


@pytest.fixture(params=["binary", "grpc"])
def triton(request, served):
    triton = TritonClient(served, request.param)
    yield triton
    triton.client.close()


every_transport = pytest.mark.parametrize(
    "triton", ["json", "binary", "mixed", "grpc"], indirect=True
)


@every_transport
def test_every_datatype_comes_back_unchanged(triton):
    triton.assert_echoes({datatype: extremes(datatype) for datatype in DTYPES})


@every_transport
def test_scalars_and_empty_tensors_keep_their_shapes(triton):
    triton.assert_echoes({d: extremes(d)[0, 1, ...] for d in DTYPES})
    triton.assert_echoes({d: np.empty((2, 0), DTYPES[d]) for d in DTYPES})


@every_transport
def test_nan_and_infinity_survive(triton):
    triton.assert_echoes({"x": np.array([np.nan, np.inf, -np.inf, 0.1], np.float32)})


@every_transport
def test_tensors_of_many_slices_keep_their_order(triton):
    values = np.random.default_rng(0).standard_normal(100_001)
    triton.assert_echoes({"odd": np.ones(3, np.uint8), "x": values, "y": values.astype("f4")})


def test_a_40_mb_request_is_answered(triton):
    triton.assert_echoes({"x": np.arange(10_000_000, dtype=np.int32)})


@pytest.mark.parametrize("algorithm", ["gzip", "deflate"])
def test_compressed_requests_are_decompressed(triton, algorithm):
    option = (
        "compression_algorithm" if triton.transport == "grpc" else "request_compression_algorithm"
    )
    triton.assert_echoes({"x": np.arange(1_000_000, dtype=np.int32) % 7}, **{option: algorithm})


def test_many_calls_at_once_each_get_their_own_answer(served):
    triton = TritonClient(served, "grpc")

    def call(number):
        return triton.infer({"x": np.full(2, number, np.float32)}).as_numpy("x")[0]

    with triton.client, ThreadPoolExecutor(32) as pool:
        assert list(pool.map(call, range(200))) == list(range(200))


def test_only_the_outputs_asked_for_come_back(triton):
    triton.backend.takes(("x", "FP32", (2,)), ("y", "FP32", (2,)))
    result = triton.infer({**X, "y": X["x"]}, outputs=[triton.api.InferRequestedOutput("y")])
    assert result.as_numpy("x") is None
    assert result.as_numpy("y").tolist() == [1.5, 2.5]


def test_the_request_id_is_echoed_or_generated(triton):
    replies = [triton.infer(X, request_id=given).get_response() for given in ("mine", "")]
    ids = [reply.id if triton.transport == "grpc" else reply["id"] for reply in replies]
    assert ids == triton.backend.requests
    assert ids[0] == "mine"
    assert ids[1]


def test_metadata_and_configuration_describe_the_tensors(triton):
    triton.backend.takes(("x", "FP16", ("n", 3, None)), outputs=[("y", "BYTES", (5,))])
    options = {"as_json": True} if triton.transport == "grpc" else {}
    metadata = triton.client.get_model_metadata("echo", "1", **options)
    config = triton.client.get_model_config("echo", **options)
    config = config.get("config", config)
    index = triton.client.get_model_repository_index(**options)

    assert triton.client.get_server_metadata(**options)["name"] == "shardpipe"
    assert metadata["inputs"][0]["datatype"] == "FP16"
    assert list(map(int, metadata["inputs"][0]["shape"])) == [-1, 3, -1]
    assert [(t["data_type"], len(t["dims"])) for t in config["input"] + config["output"]] == [
        ("TYPE_FP16", 3),
        ("TYPE_STRING", 1),
    ]
    assert (index["models"] if triton.transport == "grpc" else index)[0]["state"] == "READY"


def test_readiness_follows_the_backend(triton):
    assert triton.client.is_server_ready()
    assert triton.client.is_model_ready("echo")
    triton.backend.unready_reason = "node-1 is loading"
    assert triton.client.is_server_live()
    assert not triton.client.is_server_ready()
    assert not triton.client.is_model_ready("echo")
    triton.assert_fails(503, "UNAVAILABLE", "node-1 is loading", X)


def test_requests_name_their_sequence(triton):
    triton.infer(X, sequence_id=7, sequence_start=True)
    triton.infer(X, sequence_id="door", sequence_end=True)
    triton.infer(X, sequence_id=0)
    triton.infer(X, sequence_id="")
    named = [SequenceInfo("7", is_start=True), SequenceInfo("door", is_end=True), None, None]
    assert triton.backend.sequences == named


def test_requests_may_number_their_frames(triton):
    triton.infer(X, sequence_id=7, parameters={"sequence_index": 0})
    assert triton.backend.sequences == [SequenceInfo("7", index=0)]
    invalid = 400, "INVALID_ARGUMENT"
    triton.assert_fails(*invalid, "needs a sequence_id", X, parameters={"sequence_index": 1})
    for bad in (-1, "3", True):
        options = {"sequence_id": 7, "parameters": {"sequence_index": bad}}
        triton.assert_fails(*invalid, "an integer from 0", X, **options)


@every_transport
def test_a_reply_lacks_an_absent_output_that_was_asked_for(triton):
    triton.backend.answer = lambda _: {}
    result = triton.infer(X, outputs=[triton.api.InferRequestedOutput("x")])
    assert result.as_numpy("x") is None


def test_wrong_requests_never_reach_the_backend(triton):
    invalid = 400, "INVALID_ARGUMENT"
    triton.assert_fails(404, "NOT_FOUND", "only 'echo'", X, model="other")
    triton.assert_fails(404, "NOT_FOUND", "no version '2'", X, model_version="2")
    triton.assert_fails(*invalid, r"x \(FP32 \[n\]\)", {"y": X["x"]})
    triton.assert_fails(*invalid, r"but is FP64 \[2\]", {"x": np.ones(2)})
    triton.assert_fails(*invalid, "at most 256 characters", X, sequence_id="x" * 257)
    top_three = triton.api.InferRequestedOutput("x", class_count=3)
    triton.assert_fails(*invalid, "classification", X, outputs=[top_three])
    shared = triton.api.InferRequestedOutput("x")
    shared.set_shared_memory("region", 8)
    triton.assert_fails(*invalid, "shared_memory", X, outputs=[shared])
    assert triton.backend.requests == []


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        (InputError("not a photo"), (400, "INVALID_ARGUMENT", "not a photo")),
        (InputError("ż" * 50_000), (400, "INVALID_ARGUMENT", "żżż")),
        (UnavailableError("queue is full"), (503, "UNAVAILABLE", "queue is full")),
        (ShardpipeError("shard broke"), (500, "INTERNAL", "shard broke")),
        (KeyError("secret"), (500, "INTERNAL", "failed with KeyError. Its log")),
    ],
)
def test_a_failure_gets_its_status_and_is_logged_with_the_id(triton, error, expected, caplog):
    def fail(_):
        raise error

    triton.backend.answer = fail
    with caplog.at_level("INFO"):
        triton.assert_fails(*expected, X, request_id="r-17")
    assert "r-17" in caplog.text


def test_the_timeout_parameter_cancels_the_request(triton):
    triton.backend.paused = True
    triton.assert_fails(504, "DEADLINE_EXCEEDED", "20 ms", X, timeout=20_000)
    wait_until(lambda: triton.backend.cancelled == 1)


@pytest.mark.parametrize("transport", ["binary", "grpc"])
def test_a_token_guards_all_but_health(transport):
    with front_ends(token="sesame\n") as served:
        served.backend.takes(("x", "FP32", (2,)))
        triton = TritonClient(served, transport)
        with triton.client as client:
            assert client.is_server_live()
            assert client.is_server_ready()
            assert client.is_model_ready("echo")
            for wrong in (None, {"authorization": "Bearer sesam"}, {"authorization": "sesame"}):
                triton.assert_fails(401, "UNAUTHENTICATED", "token", X, headers=wrong)
            for call in (
                client.get_server_metadata,
                client.get_model_repository_index,
                lambda: client.get_model_metadata("echo"),
                lambda: client.get_model_config("echo"),
            ):
                with pytest.raises(InferenceServerException, match="token"):
                    call()
            triton.assert_echoes(X, headers={"authorization": "Bearer sesame"})
