import random

import pytest

from shardpipe.runtime.heap import MESSAGE_BLOCK_BYTES
from shardpipe_worker.transport.async_socket import FRAGMENT_BYTES, fragment, reassemble

EDGES = [FRAGMENT_BYTES, 2 * FRAGMENT_BYTES, MESSAGE_BLOCK_BYTES]


@pytest.mark.parametrize("size", [0, 1, *(edge + more for edge in EDGES for more in (-1, 0, 1))])
def test_frames_of_any_size_arrive_as_they_were_sent(size):
    frame = random.Random(size).randbytes(size)
    frames = [b"header", frame, b"", frame]
    assert list(map(bytes, reassemble(map(memoryview, fragment(frames))))) == frames


def test_a_usual_tensor_is_fragmented_without_a_copy():
    frame = bytes(602_112)
    assert [view.obj is frame for view in fragment([frame])] == [True] * 3


def test_a_frame_without_its_last_fragment_is_not_lost():
    assert list(map(len, reassemble([memoryview(bytes(FRAGMENT_BYTES))]))) == [FRAGMENT_BYTES]
