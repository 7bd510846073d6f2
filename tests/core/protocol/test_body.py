"""The HTTP body codec, and the checks on a request."""

import json
import random
import tracemalloc

import numpy as np
import pytest

from shardpipe.api.tensor import TensorType
from shardpipe.arrays import DTYPES
from shardpipe.errors import InputError
from shardpipe.protocol.body import decode_reply, decode_request, encode_reply, encode_request
from shardpipe.protocol.request import TooLargeError
from tests.support.front_ends import extremes


def decode(body, json_bytes=None, datatype="FP32", shape=None):
    types = [TensorType("x", datatype, shape)]
    return decode_request(memoryview(body), json_bytes, types, types)


def tensor(datatype="FP32", shape=(2,), **fields):
    return {"name": "x", "datatype": datatype, "shape": shape, **fields}


def text(*inputs, **fields):
    return json.dumps({"inputs": inputs, **fields}).encode()


@pytest.mark.parametrize("data", [[1, 2, 3, 4], [[1, 2], [3, 4]], [[1.0, 2.0], [3, 4e0]]])
def test_data_may_be_flat_or_nested(data):
    request = decode(text(tensor("INT8", (2, 2), data=data)), datatype="INT8")
    assert request.inputs["x"].tolist() == [[1, 2], [3, 4]]


def test_a_long_indented_list_with_a_byte_order_mark_is_read():
    array = np.arange(60_000, dtype=np.float32).reshape(100, 200, 3)
    body = json.dumps({"inputs": [tensor(shape=array.shape, data=array.tolist())]}, indent=2)
    np.testing.assert_array_equal(decode(body.encode("utf-8-sig")).inputs["x"], array)


def test_a_long_list_never_exists_as_python_numbers():
    body = text(tensor(shape=(300_000,), data=[0.5] * 300_000))
    tracemalloc.start()
    array = decode(body).inputs["x"]
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 3 * array.nbytes


def test_non_finite_numbers_are_strings_in_replies_and_may_be_bare_in_requests():
    request = decode(text(tensor(shape=(3,), data=[np.nan, "Infinity", -np.inf]), id="a NaN"))
    reply = json.loads(b"".join(encode_reply("m", request.id, request.inputs, ()).parts))
    assert reply["outputs"][0]["data"] == ["NaN", "Infinity", "-Infinity"]
    assert reply["id"] == "a NaN"


def test_raw_tensors_are_views_of_the_body():
    head = text(tensor("UINT8", parameters={"binary_data_size": 2}))
    body = bytearray(head + b"\1\2")
    array = decode(body, len(head), "UINT8").inputs["x"]
    body[-1] = 9
    assert array.tolist() == [1, 9]


def test_an_outputs_own_choice_overrides_binary_data_output():
    requested = [{"name": "x", "parameters": {"binary_data": False}}]
    body = text(tensor(data=[1, 2]), outputs=requested, parameters={"binary_data_output": True})
    assert decode(body).binary_outputs == frozenset()


@pytest.mark.parametrize("binary", [(), tuple(DTYPES), ("BOOL", "FP64", "BYTES")])
def test_replies_decode_to_what_was_encoded(binary):
    arrays = {datatype: extremes(datatype).T for datatype in DTYPES}
    body = encode_reply("m", "1", arrays, binary)
    decoded = decode_reply(memoryview(b"".join(body.parts)), body.json_bytes)
    for name, array in arrays.items():
        np.testing.assert_array_equal(decoded[name], array, strict=True)


def test_bytes_that_are_not_text_are_refused_in_a_json_reply():
    with pytest.raises(InputError, match="binary_data"):
        encode_reply("m", "1", {"x": np.array([b"\xff"], object)}, ())


@pytest.mark.parametrize("shape", [(), ("batch",), (1, 1), None])
def test_a_plain_file_is_the_one_element_of_a_bytes_input(shape):
    array = decode(b"\xff\xd8photo", None, "BYTES", shape).inputs["x"]
    assert array.ravel().tolist() == [b"\xff\xd8photo"]
    assert array.ndim == (1 if shape is None else len(shape))


@pytest.mark.parametrize(
    ("datatype", "data", "message"),
    [
        ("INT32", [1, 2.5], "whole numbers"),
        ("INT32", [1, "2"], "whole numbers"),
        ("UINT8", [1, 256], "from 0 to 255"),
        ("UINT64", [1, -1], "from 0 to"),
        ("INT64", [1, 2**63], "whole numbers"),
        ("FP16", [1, 1e6], "65504"),
        ("FP32", [1, None], "numbers"),
        ("FP32", [1, "2"], "numbers"),
        ("BOOL", [True, 2], "true or false"),
        ("BYTES", ["a", 1], "strings"),
        ("BYTES", {"a": "b"}, "strings"),
        ("FP32", [1], "takes 2 elements, but 1 came"),
        ("FP32", [1, 2, 3], "but more came"),
    ],
)
def test_wrong_elements_are_named(datatype, data, message):
    with pytest.raises(InputError, match=f"'x'.*{message}"):
        decode(text(tensor(datatype, data=data)), datatype=datatype)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (text(), r"'x' is missing. The inputs are: x \(FP32 \[2\]\)"),
        (text(tensor(name="y")), "no input 'y'"),
        (text(tensor(), tensor()), "named twice"),
        (text(tensor("FP64")), r"must be FP32 \[2\], but is FP64"),
        (text(tensor(shape=(1, 2))), r"but is FP32 \[1, 2\]"),
        (text(tensor(shape=(3,))), r"but is FP32 \[3\]"),
        (text(tensor()), "either data or"),
        (text(tensor(parameters={"binary_data_size": 8})), "0 bytes are left"),
        (text(tensor(data=[1, 2]), outputs=[{"name": "z"}]), "no output 'z'"),
        (text(tensor(data=[1, 2]), parameters={"timeout": "1s"}), "microseconds"),
        (b'{"instances": []}', "missing required field `inputs`"),
        (b'{"inputs": [', "not valid"),
        (b'{"a":' + b"[" * 100_000, "not valid"),
        (b"", "not valid"),
        (b"\xff\xd8photo", "one BYTES input"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_request_is_told_what_was_expected(body, message):
    with pytest.raises(InputError, match=message):
        decode(body, shape=(2,))


@pytest.mark.parametrize(
    ("datatype", "size", "raw", "message"),
    [
        ("FP32", 4, bytes(4), "takes 8 bytes, but 4 came"),
        ("FP32", 8, bytes(9), "last 1 bytes"),
        ("FP32", -8, bytes(8), "binary_data_size is -8"),
        ("BOOL", 2, b"\1\2", "0 or 1"),
        ("BYTES", 8, b"\xff" * 8, "not 2 BYTES elements"),
    ],
)
def test_wrong_raw_bytes_are_named(datatype, size, raw, message):
    head = text(tensor(datatype, parameters={"binary_data_size": size}))
    with pytest.raises(InputError, match=message):
        decode(head + raw, len(head), datatype)


@pytest.mark.parametrize(("datatype", "shape"), [("FP32", (2**40, 2**40)), ("BYTES", (2**20,))])
def test_a_huge_shape_is_refused_before_anything_is_allocated(datatype, shape):
    with pytest.raises(TooLargeError):
        decode(text(tensor(datatype, shape, data=[])), datatype=datatype)


@pytest.mark.parametrize("binary", [True, False])
def test_a_damaged_body_is_decoded_or_refused_and_nothing_else(binary):
    arrays = {datatype: extremes(datatype) for datatype in ("BOOL", "BYTES", "FP16", "INT64")}
    types = [TensorType(name, name, None) for name in arrays]
    encoded = encode_request(arrays) if binary else encode_reply("m", "1", arrays, ("FP16",))
    original = b"".join(encoded.parts).replace(b'"outputs"', b' "inputs"')
    splices = [b"", b"-", b"0", b"9" * 19, b"0,9" + b"0" * 18, b"[", b'"', b"\\ud800", b"NaN"]
    rng = random.Random(0)
    decoded = 0
    for _ in range(10_000):
        body, json_bytes = bytearray(original), encoded.json_bytes
        for _ in range(rng.randint(1, 2)):
            at, cut = rng.randrange(len(body)), rng.randint(0, 2)
            splice = rng.choice([*splices, rng.randbytes(cut), rng.randbytes(1)])
            body[at : at + cut] = splice
            json_bytes += len(splice) - cut if at < json_bytes else 0
        if rng.random() < 0.05:
            json_bytes = rng.choice([None, rng.randrange(2 * len(body))])
        try:
            request = decode_request(memoryview(body), json_bytes, types, types)
        except InputError:
            continue
        decoded += 1
        assert all(array.dtype == DTYPES[name] for name, array in request.inputs.items())
    assert 0 < decoded < 10_000
