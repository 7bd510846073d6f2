"""The `opticalFlow` operation: how far each pixel has moved between two frames, by Farnebäck."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from shardpipe.api.spec import Step
from shardpipe.api.tensor import TensorType
from shardpipe.arrays import Array, Arrays
from shardpipe.errors import InputError
from shardpipe.ops import Signature
from shardpipe.system.optional_imports import video_extra
from shardpipe.units import MIB

MAX_PIXELS = 3840 * 2160
"""Of one frame. Each takes about 70 bytes while its flow is computed."""

_FARNEBACK = 0.5, 3, 15, 3, 5, 1.2, 0
"""OpenCV's pyr_scale, levels, winsize, iterations, poly_n, poly_sigma and flags."""

_CHANNELS = (1, 3)
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_STANDARDISED_LIMIT = 8
_STANDARDISED_GAIN = 64
"""The deviation of photographs is about a quarter of their range."""


def signature(step: Step) -> Signature:
    """`x` is the previous frame and the current one, stacked, of any numeric type."""
    return (TensorType("x", "FP32", None),), (TensorType("y", "FP32", None),)


def open_operation(step: Step, file: Path | None) -> Callable[[Arrays], Arrays]:
    # OpenCV's own BLAS would reserve 140 MB for each further core, which no budget has room for.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with video_extra(f"Step {step.name}"):
        import cv2

    cv2.setNumThreads(0)  # A pool of its own would take the cores that the plan gave to others.

    def flow(pair: Array) -> Array:
        previous, current = _grey_levels(step, pair)
        moves = np.empty((*current.shape, 2), np.float32)
        try:
            return cv2.calcOpticalFlowFarneback(previous, current, moves, *_FARNEBACK)
        except cv2.error as error:
            if error.code == cv2.Error.StsNoMem:
                raise MemoryError from error
            raise

    def run(inputs: Arrays) -> Arrays:
        x = inputs["x"]
        pairs, is_channels_first = _as_batch(step, x)
        batch, _, height, width, _ = pairs.shape
        y = np.empty(
            (batch, 2, height, width) if is_channels_first else (batch, height, width, 2), "f"
        )
        for pair, moves in zip(
            pairs, np.moveaxis(y, 1, -1) if is_channels_first else y, strict=True
        ):
            moves[...] = flow(pair)
        return {"y": y if x.ndim == 5 else y[0]}

    return run


def sample_inputs(step: Step) -> Arrays:
    return {}


def reserve_bytes(step: Step) -> int:
    """Its memory follows from the frames' shape alone, so the profile's sample does show it."""
    return MIB


def _as_batch(step: Step, x: Array) -> tuple[Array, bool]:
    """A view as [batch, 2, height, width, channels], and whether its channels had come first."""
    shape = x.shape[1:]
    if x.dtype.kind not in "iuf":
        raise InputError(f"Step {step.name} needs frames of numbers. Put an image step before it.")
    if 2 <= len(shape) <= 4 and all(shape[-3:]):
        pairs = np.expand_dims(x, tuple(range(1, 5 - len(shape)))).swapaxes(0, 1)
        is_channels_first = pairs.shape[2] in _CHANNELS
        if is_channels_first:
            pairs = np.moveaxis(pairs, 2, -1)
        height, width, channels = pairs.shape[2:]
        if channels in _CHANNELS and height * width > MAX_PIXELS:
            raise InputError(
                f"Step {step.name} got frames of {width}x{height} pixels, but the limit is "
                f"{MAX_PIXELS} pixels. Scale them down first."
            )
        if channels in _CHANNELS:
            return pairs, is_channels_first
    raise InputError(
        f"Step {step.name} needs frames of shape [batch, channels, height, width] or [batch, "
        f"height, width, channels], with 1 or 3 channels, but got {list(shape)}."
    )


def _grey_levels(step: Step, pair: Array) -> Array:
    """The method damps slopes that are faint on a scale of 0 to 255, so the scale matters."""
    low, high = float(pair.min()), float(pair.max())
    if not np.isfinite([low, high]).all():
        raise InputError(f"Step {step.name} got a frame that holds NaN or infinity.")
    values = pair.astype(np.float32, copy=False)
    grey = np.einsum("...c,c", values, _LUMA) if pair.shape[-1] == len(_LUMA) else values[..., 0]
    if pair.dtype.kind != "f" or max(-low, high) > _STANDARDISED_LIMIT:
        return grey
    return grey * (255 if low >= 0 and high <= 1 else _STANDARDISED_GAIN)
