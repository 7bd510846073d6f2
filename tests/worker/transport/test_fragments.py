import random

import pytest

from shardpipe.runtime.heap import MESSAGE_BLOCK_BYTES
from shardpipe_worker.transport.fragments import SLICE_BYTES, in_slices, joined

EDGES = [SLICE_BYTES, 2 * SLICE_BYTES, MESSAGE_BLOCK_BYTES]


@pytest.mark.parametrize("size", [0, 1, *(edge + more for edge in EDGES for more in (-1, 0, 1))])
def test_frames_of_any_size_arrive_as_they_were_sent(size):
    frame = random.Random(size).randbytes(size)
    frames = [b"header", frame, b"", frame]
    assert list(map(bytes, joined(map(memoryview, in_slices(frames))))) == frames


def test_a_usual_tensor_is_sliced_without_a_copy():
    frame = bytes(602_112)
    assert [part.obj is frame for part in in_slices([frame])] == [True] * 3


def test_a_frame_without_its_last_slice_is_not_lost():
    assert list(map(len, joined([memoryview(bytes(SLICE_BYTES))]))) == [SLICE_BYTES]
