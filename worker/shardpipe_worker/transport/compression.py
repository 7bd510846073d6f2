"""Two ways to make a tensor smaller on a link: leaving out its zeros, and rounding it to fp16.

A masked frame holds the elements that are not zero, then one bit for each element. Zero means that
no bit is set, so -0.0 and every NaN arrive as they were.
"""

import math

import numpy as np

from shardpipe.arrays import Array
from shardpipe.errors import ShardpipeError
from shardpipe.units import KIB

_LEAST_MASKED_BYTES = 16 * KIB
_LEAST_HALVED_BYTES = KIB
"""Rounding less saves nothing, and a few loose numbers are often sizes or scales."""

_SAMPLES = 512
_GOLDEN = (math.sqrt(5) - 1) / 2
_SAMPLE_POSITIONS = np.arange(_SAMPLES) * _GOLDEN % 1
"""Spread evenly, but in step with no row or channel."""

_CHUNK = 2**16
"""Elements handled at a time, so that numpy's lists of indices stay small and in the cache."""

_FP16 = np.finfo(np.float16)


def is_worth_masking(array: Array, least_zeros: float) -> bool:
    """By a sample. Single bytes have too little to gain over their bit of the mask."""
    if array.dtype == object or array.itemsize == 1 or array.nbytes < _LEAST_MASKED_BYTES:
        return False
    sample = _bits(array.flat[(_SAMPLE_POSITIONS * array.size).astype(np.intp)])
    return bool(1 - np.count_nonzero(sample) / _SAMPLES >= least_zeros)


def mask(array: Array) -> memoryview:
    bits = _bits(array)
    value_bytes = int(np.count_nonzero(bits)) * bits.itemsize
    frame = np.empty(value_bytes + _mask_bytes(bits.size), np.uint8)
    values, flags = frame[:value_bytes].view(bits.dtype), frame[value_bytes:]
    filled = 0
    for start in range(0, bits.size, _CHUNK):
        chunk = bits[start : start + _CHUNK]
        is_kept = chunk != 0
        flags[start // 8 : (start + _CHUNK) // 8] = np.packbits(is_kept)
        kept = chunk.compress(is_kept)
        values[filled : filled + kept.size] = kept
        filled += kept.size
    return frame.data


def unmask(frame: memoryview, dtype: np.dtype[np.generic], shape: tuple[int, ...]) -> Array:
    count = math.prod(shape)
    value_bytes = len(frame) - _mask_bytes(count)
    malformed = ShardpipeError(
        f"A frame of {len(frame)} bytes is not a masked {dtype} tensor of shape {list(shape)}."
    )
    if dtype.hasobject or min(shape, default=0) <= 0 or value_bytes < 0:
        raise malformed
    if value_bytes % dtype.itemsize:
        raise malformed
    values = np.frombuffer(frame[:value_bytes], f"<u{dtype.itemsize}")
    flags = np.frombuffer(frame[value_bytes:], np.uint8)
    bits, used = np.zeros(count, values.dtype), 0
    for start in range(0, count, _CHUNK):
        chunk = bits[start : start + _CHUNK]
        is_kept = np.unpackbits(flags[start // 8 : (start + _CHUNK) // 8], count=chunk.size)
        places = np.flatnonzero(is_kept.view(bool))
        if used + places.size > values.size:
            raise malformed
        chunk[places] = values[used : used + places.size]
        used += places.size
    if used != values.size:
        raise malformed
    return bits.view(dtype).reshape(shape)


def fits_fp16(array: Array) -> bool:
    """Whether rounding moves no element by more than 2**-11 of the largest."""
    if array.dtype != np.float32 or array.nbytes < _LEAST_HALVED_BYTES:
        return False
    largest = float(np.maximum(array.max(), -array.min()))
    return float(_FP16.smallest_normal) <= largest <= float(_FP16.max)


def _bits(array: Array) -> Array:
    return array.ravel().view(f"<u{array.itemsize}")


def _mask_bytes(count: int) -> int:
    return (count + 7) // 8
