"""The `opticalFlow` operation: Farnebäck's dense optical flow between two frames."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from shardpipe.arrays import Array, Arrays
from shardpipe.errors import InputError
from shardpipe.ops.operation import Operation, TensorFunction
from shardpipe.system.optional_imports import requires_video_extra
from shardpipe.units import MIB

MAX_PIXELS = 3840 * 2160  # For one frame. Computing the flow takes about 70 bytes for each pixel.

_FARNEBACK = 0.5, 3, 15, 3, 5, 1.2, 0
"""OpenCV's pyr_scale, levels, winsize, iterations, poly_n, poly_sigma and flags."""

_CHANNELS = (1, 3)  # Grey or RGB.
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # The weights of R, G and B in grey.
_STANDARDISED_LIMIT = 8  # Float frames with values beyond -8..8 are taken to be 0..255 already.
_STANDARDISED_GAIN = 64
"""Scales standardised pixels to 0..255: a photograph's deviation is a quarter of its range."""


@dataclass(frozen=True)
class OpticalFlowOperation(Operation):
    """The input `x` stacks the previous and the current frame. An implicit window supplies it."""

    accepts_any_type = True

    def reserve_bytes(self) -> int:
        return MIB  # Its memory depends only on the frames' shape, so the profile measures it.

    def open(self, file: Path | None) -> TensorFunction:
        # OpenCV's bundled BLAS would reserve 140 MB for each extra core, beyond any budget.
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
        with requires_video_extra(f"Step {self.step_name}"):
            import cv2

        cv2.setNumThreads(0)  # Its thread pool would take cores that the plan gave to other shards.

        def flow(pair: Array) -> Array:
            previous, current = _grey_levels(self.step_name, pair)
            vectors = np.empty((*current.shape, 2), np.float32)
            try:
                return cv2.calcOpticalFlowFarneback(previous, current, vectors, *_FARNEBACK)
            except cv2.error as error:
                if error.code == cv2.Error.StsNoMem:
                    raise MemoryError from error
                raise

        def run(inputs: Arrays) -> Arrays:
            pairs, is_channels_first = _as_batch(self.step_name, inputs["x"])
            batch, _, height, width, _ = pairs.shape
            shape = (batch, 2, height, width) if is_channels_first else (batch, height, width, 2)
            y = np.empty(shape, np.float32)
            channels_last = np.moveaxis(y, 1, -1) if is_channels_first else y
            for pair, vectors in zip(pairs, channels_last, strict=True):
                vectors[...] = flow(pair)
            return {"y": y if inputs["x"].ndim == 5 else y[0]}

        return run


def _as_batch(step_name: str, x: Array) -> tuple[Array, bool]:
    """View `x` as [batch, 2, height, width, channels], and tell if it was channels-first."""
    shape = x.shape[1:]
    if x.dtype.kind not in "iuf":
        raise InputError(f"Step {step_name} needs frames of numbers. Put an image step before it.")
    if 2 <= len(shape) <= 4 and all(shape[-3:]):
        # Add any missing batch and channel axes, then put the batch before the two frames.
        pairs = np.expand_dims(x, tuple(range(1, 5 - len(shape)))).swapaxes(0, 1)
        is_channels_first = pairs.shape[2] in _CHANNELS
        if is_channels_first:
            pairs = np.moveaxis(pairs, 2, -1)
        height, width, channels = pairs.shape[2:]
        if channels in _CHANNELS and height * width > MAX_PIXELS:
            raise InputError(
                f"Step {step_name} got frames of {width}x{height} pixels, but the limit is "
                f"{MAX_PIXELS} pixels. Scale them down first."
            )
        if channels in _CHANNELS:
            return pairs, is_channels_first
    raise InputError(
        f"Step {step_name} needs frames of shape [batch, channels, height, width] or [batch, "
        f"height, width, channels], with 1 or 3 channels, but got {list(shape)}."
    )


def _grey_levels(step_name: str, pair: Array) -> Array:
    """Convert frames to grey on a scale of 0 to 255. On a smaller one, Farnebäck damps the flow."""
    low, high = float(pair.min()), float(pair.max())
    if not np.isfinite([low, high]).all():
        raise InputError(f"Step {step_name} got a frame that holds NaN or infinity.")
    values = pair.astype(np.float32, copy=False)
    grey = np.einsum("...c,c", values, _LUMA) if pair.shape[-1] == len(_LUMA) else values[..., 0]
    if pair.dtype.kind != "f" or max(-low, high) > _STANDARDISED_LIMIT:
        return grey
    return grey * (255 if low >= 0 and high <= 1 else _STANDARDISED_GAIN)
