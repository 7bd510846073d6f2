import numpy as np
import pytest

from shardpipe_worker.transport import messages
from shardpipe_worker.transport.tensors import pack, unpack

TICKET = messages.RequestContext("gateway", 0, "first", (0,))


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
    message, (frame,) = pack(TICKET, {"wire": array})
    message = messages.TO_WORKER.decode(messages.encode(message))
    received = unpack(message, [memoryview(b"." + bytes(frame))[1:]])["wire"]
    np.testing.assert_array_equal(received, array, strict=True)
    assert received.flags.aligned


def test_a_plain_array_is_not_copied():
    array = np.ones((100, 300), np.float32)
    assert np.shares_memory(unpack(*pack(TICKET, {"wire": array}))["wire"], array)
