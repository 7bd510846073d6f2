"""Optical flow, on a pattern whose movement is known."""

import sys

import numpy as np
import pytest

from shardpipe.api.spec import Step
from shardpipe.errors import InputError
from shardpipe.ops.registry import operation_of

STEP = Step("flow", op="opticalFlow")


def flow(x):
    return operation_of(STEP).open(None)({"x": x})["y"]


def moving(right, down):
    """Two grey frames of 48x64, from 0 to 1."""
    rows, columns = np.mgrid[:48, :64]
    frames = [np.sin((columns - t * right) / 4) * np.sin((rows - t * down) / 5) for t in (0, 1)]
    return np.float32(0.5 + 0.4 * np.stack(frames))


def assert_moved(vectors, right, down):
    assert (vectors.shape, vectors.dtype) == ((2, 48, 64), np.float32)
    np.testing.assert_allclose(np.median(vectors, axis=(1, 2)), [right, down], atol=0.15)


@pytest.mark.parametrize(
    "scaled",
    [
        lambda x: x,
        lambda x: x * 255,
        lambda x: (x - 0.45) / 0.22,
        lambda x: x * 2 - 1,
        lambda x: np.uint8(x * 255),
        np.float16,
    ],
)
def test_the_movement_is_found_on_every_usual_scale(scaled):
    assert_moved(flow(scaled(moving(2, -1))), 2, -1)


@pytest.mark.parametrize("channels", [1, 3])
def test_the_flow_has_the_layout_of_the_frames(channels):
    grey = np.stack([moving(2, -1), moving(0, 1)], axis=1)
    first = np.repeat(grey[:, :, np.newaxis], channels, axis=2)
    last = np.moveaxis(first, 2, -1).copy()
    vectors = flow(first)
    assert_moved(vectors[0], 2, -1)
    assert_moved(vectors[1], 0, 1)
    np.testing.assert_allclose(flow(last), np.moveaxis(vectors, 1, -1), atol=1e-3, strict=True)
    np.testing.assert_array_equal(flow(first[:, 0]), vectors[0], strict=True)
    np.testing.assert_array_equal(flow(last[:, 0]), flow(last)[0], strict=True)


@pytest.mark.parametrize("shape", [(1, 1), (1, 3, 2, 2), (0, 3, 8, 8)])
def test_tiny_frames_and_empty_batches_are_answered(shape):
    assert not flow(np.zeros((2, *shape), np.float32)).any()


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (np.zeros((2, 9)), r"got \[9\]"),
        (np.zeros((2, 1, 5, 8, 8)), "1 or 3 channels"),
        (np.zeros((2, 1, 3, 0, 8)), r"got \[1, 3, 0, 8\]"),
        (np.full((2, 8, 8), np.nan), "NaN"),
        (np.full((2, 1), b"jpeg", object), "image step"),
        (np.broadcast_to(np.uint8(0), (2, 4000, 4000)), "4000x4000"),
    ],
)
def test_what_is_no_frame_is_refused(x, message):
    with pytest.raises(InputError, match=message):
        flow(x)


def test_a_missing_extra_is_named_with_its_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "cv2", None)
    with pytest.raises(InputError, match=r"pip install '\.\[video\]'"):
        operation_of(STEP).open(None)
