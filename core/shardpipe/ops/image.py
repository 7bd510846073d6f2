"""The `image` operation: JPEG or PNG files to the tensor that a vision model takes."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from shardpipe.api.spec import Step
from shardpipe.api.tensor import TensorType
from shardpipe.arrays import Array, Arrays
from shardpipe.errors import InputError
from shardpipe.ops import Signature
from shardpipe.units import MIB, format_bytes, parse_bytes

MAX_TENSOR_BYTES = 256 * MIB
"""A few small files can ask for a large tensor, so the request's own size is no bound."""

_DEFAULT_SIDE = 224
_DEFAULT_DECODE_MEMORY = "56Mi"
"""Holds a baseline JPEG of any size, and a PNG or progressive JPEG of 12 megapixels."""


@dataclass(frozen=True)
class _Settings:
    """A step's settings, with the defaults filled in."""

    width: int
    height: int
    resize: int | None
    mean: tuple[float, ...]
    std: tuple[float, ...]
    color: str
    channels_first: bool
    decode_bytes: int

    @classmethod
    def of(cls, step: Step) -> "_Settings":
        settings = cls(
            width=step.width or _DEFAULT_SIDE,
            height=step.height or _DEFAULT_SIDE,
            resize=step.resize,
            mean=step.mean or (0.0,),
            std=step.std or (1.0,),
            color=step.color or "RGB",
            channels_first=step.layout != "NHWC",
            decode_bytes=parse_bytes(step.decode_memory or _DEFAULT_DECODE_MEMORY),
        )
        for name, values in (("mean", settings.mean), ("std", settings.std)):
            if len(values) not in (1, settings.channels) or not np.isfinite(values).all():
                raise InputError(
                    f"Step {step.name} has the {name} {list(values)} for {settings.color}. "
                    "Give one number, or one for each channel."
                )
        if 0 in settings.std:
            raise InputError(f"Step {step.name} has a std of 0, and pixels are divided by it.")
        if step.resize and step.resize < max(settings.width, settings.height):
            raise InputError(
                f"Step {step.name} can't crop {settings.width}x{settings.height} pixels from a "
                f"side resized to {step.resize}. Raise resize, or lower width and height."
            )
        return settings

    @property
    def channels(self) -> int:
        return 1 if self.color == "grey" else 3

    @property
    def shape(self) -> tuple[int, int, int]:
        if self.channels_first:
            return self.channels, self.height, self.width
        return self.height, self.width, self.channels

    @property
    def tensor_bytes(self) -> int:
        return 4 * self.channels * self.height * self.width


def signature(step: Step) -> Signature:
    return (
        (TensorType("image", "BYTES", ("batch",)),),
        (TensorType("pixels", "FP32", ("batch", *_Settings.of(step).shape)),),
    )


def open_operation(step: Step, file: Path | None) -> Callable[[Arrays], Arrays]:
    from shardpipe.ops.picture import decode

    settings = _Settings.of(step)

    def run(inputs: Arrays) -> Arrays:
        files = inputs["image"].ravel()
        if len(files) * settings.tensor_bytes > MAX_TENSOR_BYTES:
            raise InputError(
                f"{len(files)} images make {format_bytes(len(files) * settings.tensor_bytes)} of "
                f"pixels, but the limit is {format_bytes(MAX_TENSOR_BYTES)}. Send fewer at a time."
            )
        pixels = np.empty((len(files), *settings.shape), np.float32)
        for index, content in enumerate(files):
            try:
                picture = decode(
                    content,
                    (settings.width, settings.height),
                    shorter_side=settings.resize,
                    grey=settings.color == "grey",
                    limit_bytes=settings.decode_bytes,
                )
            except InputError as error:
                which = f"Image {index + 1} of {len(files)}" if len(files) > 1 else "The image"
                raise InputError(f"{which} {error}") from error
            _normalise(picture, settings, pixels[index])
        return {"pixels": pixels}

    return run


def sample_inputs(step: Step) -> Arrays:
    from shardpipe.ops.picture import sample_jpeg

    return {"image": np.array([sample_jpeg()], dtype=object)}


def reserve_bytes(step: Step) -> int:
    settings = _Settings.of(step)
    return settings.decode_bytes + settings.tensor_bytes


def _normalise(picture: Array, settings: _Settings, output: Array) -> None:
    values = output.transpose(1, 2, 0) if settings.channels_first else output
    values[...] = picture[..., ::-1] if settings.color == "BGR" else picture
    values /= 255
    values -= np.array(settings.mean, np.float32)
    values /= np.array(settings.std, np.float32)
