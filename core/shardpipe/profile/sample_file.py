"""Reading requests from an .npz file of samples, one at a time, so that its size is no matter."""

import math
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from shardpipe.api.tensor import TensorType
from shardpipe.arrays import DTYPES, Array, Arrays
from shardpipe.errors import InputError
from shardpipe.profile.shapes import admits

MAX_SAMPLES = 200
"""A rate is then right to within about 0.07, and the live mix corrects the rest."""


def read_samples(file: Path, inputs: Sequence[TensorType]) -> Iterator[Arrays]:
    """Spread evenly over the file, which may well be sorted by class."""
    try:
        with zipfile.ZipFile(file) as archive, ExitStack() as stack:
            columns = {
                tensor.name: _Column(stack.enter_context(_open(archive, tensor.name)), tensor)
                for tensor in inputs
            }
            counts = {name: column.count for name, column in columns.items()}
            count = min(counts.values(), default=0)
            if not count:
                raise InputError("It holds no samples.")
            if len(set(counts.values())) > 1:
                raise InputError(f"Its arrays must hold equally many samples, not {counts}.")
            taken = min(count, MAX_SAMPLES)
            for index in range(taken):
                yield {name: c.read(index * count // taken) for name, c in columns.items()}
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, NotImplementedError) as error:
        raise InputError(f"It is not a file as numpy.savez writes it: {error}.") from error


def _open(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    if f"{name}.npy" not in archive.namelist():
        held = ", ".join(repr(member.removesuffix(".npy")) for member in archive.namelist()[:12])
        raise InputError(
            f"It has no array for the input {name!r}, only {held or 'nothing'}. "
            f"Name each after its input: numpy.savez(file, {name}=...)."
        )
    return archive.open(f"{name}.npy")


class _Column:
    """One input's array. Its first axis counts the samples, and may stand for the batch axis."""

    def __init__(self, stream: IO[bytes], tensor: TensorType) -> None:
        is_first_format = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_format else npy.read_array_header_2_0
        shape, is_by_column, self._dtype = read_header(stream)
        self._stream, self._start, self._wanted = stream, stream.tell(), DTYPES[tensor.datatype]
        found = f"Its array {tensor.name!r}, {self._dtype} {list(shape)},"
        kinds = {"O": "SU", "f": "biuf"}.get(self._wanted.kind, "biu")
        if self._dtype.kind not in kinds:
            way_out = "bytes or str, not objects" if kinds == "SU" else str(self._wanted)
            raise InputError(f"{found} can't be {tensor.datatype}. Save it as {way_out}.")
        if is_by_column:
            raise InputError(f"{found} is stored by column. Save numpy.ascontiguousarray of it.")
        fitting = [s for s in ((1, *shape[1:]), shape[1:]) if shape and admits(tensor, s)]
        if not fitting:
            raise InputError(
                f"{found} is no stack of samples for an input of {list(tensor.shape or ())}."
            )
        self.count, self._shape = shape[0], fitting[0]

    def read(self, index: int) -> Array:
        size_bytes = math.prod(self._shape) * self._dtype.itemsize
        self._stream.seek(self._start + index * size_bytes)
        sample = np.frombuffer(self._stream.read(size_bytes), self._dtype).reshape(self._shape)
        if sample.dtype.kind == "U":
            sample = np.char.encode(sample)
        return sample.astype(self._wanted)
