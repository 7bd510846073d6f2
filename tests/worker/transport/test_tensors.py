import numpy as np
import pytest
from msgspec.structs import replace

from shardpipe.errors import ShardpipeError
from shardpipe_worker.transport import messages
from shardpipe_worker.transport.tensors import decode_tensors, encode_tensors

CONTEXT = messages.RequestContext("gateway", 0, "first", (0,))


@pytest.mark.parametrize(
    "array",
    [
        np.arange(30_000, dtype=np.float32).reshape(100, 300).T,
        np.arange(10, dtype=np.int64)[::2],
        np.array(3.5, np.float16),
        np.zeros((2, 0, 3), bool),
        np.array([[b"", b"caf\xc3\xa9\0"]], object),
    ],
    ids=["transposed", "strided", "scalar", "empty", "bytes"],
)
def test_an_array_arrives_as_it_was_also_from_a_misaligned_frame(array):
    message, (frame,) = encode_tensors(CONTEXT, {"x": array})
    message = messages.TO_WORKER.decode(messages.encode(message))
    received = decode_tensors(message, [memoryview(b"." + bytes(frame))[1:]])["x"]
    np.testing.assert_array_equal(received, array, strict=True)
    assert received.flags.aligned


def test_a_plain_array_is_not_copied():
    array = np.ones((100, 300), np.float32)
    assert np.shares_memory(decode_tensors(*encode_tensors(CONTEXT, {"x": array}))["x"], array)


def rectified(*shape, dtype=np.float32):
    return np.maximum(9 * np.random.default_rng(0).standard_normal(shape), 0).astype(dtype)


def round_trip(array, **options):
    """The array as decoded from a misaligned frame, and the fraction of its bytes that was sent."""
    message, (frame,) = encode_tensors(CONTEXT, {"x": array}, **options)
    message = messages.TO_WORKER.decode(messages.encode(message))
    received = decode_tensors(message, [memoryview(b"." + bytes(frame))[1:]])["x"]
    assert (received.dtype, received.shape) == (array.dtype, array.shape)
    return received, len(frame) / array.nbytes


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64, np.int64])
def test_a_tensor_travels_without_its_zeros(dtype):
    array = rectified(3, 251, 301, dtype=dtype)[:, 1:-1]
    received, fraction = round_trip(array, min_zero_share=0.3)
    assert received.tobytes() == array.tobytes()
    assert fraction < 0.6


def test_every_bit_pattern_survives():
    array = np.zeros(10_001, np.float32)
    array.view(np.uint32)[-5:] = 0x80000000, 0x7FC00001, 0xFFA00002, 0x7F800000, 1
    received, fraction = round_trip(array, min_zero_share=0.3)
    assert received.tobytes() == array.tobytes()
    assert fraction < 0.04


@pytest.mark.parametrize(
    ("array", "min_zero_share"),
    [(rectified(99, 99), 0.7), (rectified(99, 99), None), (np.zeros(99, np.float32), 0.1)],
    ids=["too dense", "not on this link", "too small"],
)
def test_where_masking_does_not_pay_nothing_is_copied(array, min_zero_share):
    encoded = encode_tensors(CONTEXT, {"x": array}, min_zero_share=min_zero_share)
    assert np.shares_memory(decode_tensors(*encoded)["x"], array)


@pytest.mark.parametrize(("min_zero_share", "max_fraction"), [(None, 0.5), (0.3, 0.3)])
def test_fp16_halves_a_tensor_and_keeps_its_type(min_zero_share, max_fraction):
    array = rectified(200, 200)
    received, fraction = round_trip(array, fp16=True, min_zero_share=min_zero_share)
    assert 0 < np.abs(received - array).max() <= 2**-11 * array.max()
    assert fraction <= max_fraction


@pytest.mark.parametrize("extreme", [70_000, -70_000, np.inf, np.nan, 1e-6])
def test_a_tensor_beyond_the_range_of_fp16_goes_as_it_is(extreme):
    array = np.full(1000, 1e-7, np.float32)
    array[500] = extreme
    assert round_trip(array, fp16=True)[0].tobytes() == array.tobytes()


@pytest.mark.parametrize(
    ("change", "fields"),
    [
        (lambda frame: frame[4:], {}),
        (lambda frame: bytes(4) + frame, {}),
        (lambda frame: frame[1:], {}),
        (lambda frame: b"", {}),
        (bytes, {"shape": (2**40, 2**20)}),
        (bytes, {"shape": (-100, -100)}),
        (bytes, {"datatype": "BYTES"}),
    ],
)
def test_a_malformed_frame_is_an_error(change, fields):
    message, (frame,) = encode_tensors(CONTEXT, {"x": rectified(100, 100)}, min_zero_share=0.3)
    message = replace(message, headers=(replace(message.headers[0], **fields),))
    with pytest.raises(ShardpipeError, match="is not a masked"):
        decode_tensors(message, [memoryview(change(bytes(frame)))])
