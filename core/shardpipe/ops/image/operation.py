"""The `image` operation: decodes JPEG or PNG files to the tensor that a vision model takes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from shardpipe.api.tensor import TensorType
from shardpipe.arrays import Array, Arrays
from shardpipe.errors import InputError
from shardpipe.ops.operation import InputsAndOutputs, Operation, TensorFunction
from shardpipe.units import MIB, format_bytes, parse_bytes

MAX_TENSOR_BYTES = 256 * MIB  # Limits the output, since small files can decode to far more.
_DEFAULT_DECODE_MEMORY = "56Mi"
"""Enough for a baseline JPEG of any size, and for a PNG or progressive JPEG of 12 megapixels."""


@dataclass(frozen=True)
class ImageOperation(Operation):
    width: int = 224
    height: int = 224
    resize: int | None = None  # Scale the shorter side to this and crop the centre. None stretches.
    mean: tuple[float, ...] = (0.0,)
    std: tuple[float, ...] = (1.0,)
    color: Literal["RGB", "BGR", "grey"] = "RGB"
    layout: Literal["NCHW", "NHWC"] = "NCHW"
    decode_memory: str | None = None  # The limit for decoding one image, such as "56Mi".

    def __post_init__(self) -> None:
        self._decoder_limit_bytes()  # Raises unless it is a valid size.
        for name, values in (("mean", self.mean), ("std", self.std)):
            if len(values) not in (1, self._channels()) or not np.isfinite(values).all():
                raise InputError(
                    f"Step {self.step_name} has the {name} {list(values)} for {self.color}. "
                    "Give one number, or one for each channel."
                )
        if 0 in self.std:
            raise InputError(f"Step {self.step_name} has a std of 0, and pixels are divided by it.")
        if self.resize and self.resize < max(self.width, self.height):
            raise InputError(
                f"Step {self.step_name} can't crop {self.width}x{self.height} pixels from a "
                f"side resized to {self.resize}. Raise resize, or lower width and height."
            )

    def signature(self) -> InputsAndOutputs:
        pixels = TensorType("pixels", "FP32", ("batch", *self._shape()))
        return (TensorType("image", "BYTES", ("batch",)),), (pixels,)

    def reserve_bytes(self) -> int:
        return self._decoder_limit_bytes() + self._tensor_bytes()

    def sample_inputs(self) -> Arrays:
        from shardpipe.ops.image.decoder import sample_jpeg

        return {"image": np.array([sample_jpeg()], dtype=object)}

    def open(self, file: Path | None) -> TensorFunction:
        from shardpipe.ops.image.decoder import decode

        size, grey = (self.width, self.height), self.color == "grey"
        limit = self._decoder_limit_bytes()

        def run(inputs: Arrays) -> Arrays:
            files = inputs["image"].ravel()
            if (output_bytes := len(files) * self._tensor_bytes()) > MAX_TENSOR_BYTES:
                raise InputError(
                    f"{len(files)} images make {format_bytes(output_bytes)} of pixels, but the "
                    f"limit is {format_bytes(MAX_TENSOR_BYTES)}. Send fewer at a time."
                )
            pixels = np.empty((len(files), *self._shape()), np.float32)
            for index, content in enumerate(files):
                try:
                    image = decode(content, size, self.resize, grey=grey, limit_bytes=limit)
                except InputError as error:
                    which = f"Image {index + 1} of {len(files)}" if len(files) > 1 else "The image"
                    raise InputError(f"{which} {error}") from error
                self._normalise(image, pixels[index])
            return {"pixels": pixels}

        return run

    def _normalise(self, image: Array, output: Array) -> None:
        values = output.transpose(1, 2, 0) if self.layout == "NCHW" else output
        values[...] = image[..., ::-1] if self.color == "BGR" else image
        values /= 255
        values -= np.array(self.mean, np.float32)
        values /= np.array(self.std, np.float32)

    def _channels(self) -> int:
        return 1 if self.color == "grey" else 3

    def _shape(self) -> tuple[int, int, int]:
        if self.layout == "NCHW":
            return self._channels(), self.height, self.width
        return self.height, self.width, self._channels()

    def _tensor_bytes(self) -> int:
        return 4 * self._channels() * self.height * self.width  # One image in float32.

    def _decoder_limit_bytes(self) -> int:
        return parse_bytes(self.decode_memory or _DEFAULT_DECODE_MEMORY)
