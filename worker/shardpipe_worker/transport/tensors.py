"""Encodes arrays as frames and back, without a copy where possible, or else with compression.

Compression leaves out zeros (masking), rounds FP32 to FP16 (downcasting), or does both. A masked
frame holds the non-zero elements, then one bit for each element. An element is zero only if none
of its bits is set, so -0.0 and every NaN arrive unchanged.
"""

import math
from collections.abc import Sequence

import numpy as np

from shardpipe.arrays import DTYPES, Array, Values, datatype_of, from_raw, to_raw
from shardpipe.errors import ShardpipeError
from shardpipe.units import KIB
from shardpipe_worker.transport.messages import RequestContext, TensorHeader, Tensors

_MIN_MASK_BYTES = 16 * KIB  # A smaller tensor is never masked.
_MIN_DOWNCAST_BYTES = KIB
"""Rounding a smaller tensor saves nothing, and small tensors often hold sizes or scales."""
_SAMPLES = 512
_SAMPLE_POSITIONS = np.arange(_SAMPLES) * ((math.sqrt(5) - 1) / 2) % 1
"""A golden-ratio sequence: evenly spread, but not aligned with any row or channel."""
_BUFFER_SIZE = 2**16
"""Elements processed at a time, so that numpy's index arrays stay small and in the CPU cache."""
_FP16 = np.finfo(np.float16)


def encode_tensors(
    context: RequestContext,
    values: Values,
    *,
    min_zero_share: float | None = None,
    fp16: bool = False,
) -> tuple[Tensors, list[memoryview]]:
    """Encode tensors. They must not change afterwards, because ZeroMQ reads them as it sends.

    A tensor is masked if its fraction of zeros is at least `min_zero_share`.
    """
    headers, frames, absent = [], [], []
    for tensor_id, array in values.items():
        if array is None:
            absent.append(tensor_id)
            continue
        is_downcast = fp16 and _fits_fp16(array)
        sent = array.astype(np.float16) if is_downcast else array
        is_masked = min_zero_share is not None and _is_worth_masking(sent, min_zero_share)
        header = TensorHeader(tensor_id, datatype_of(sent), sent.shape, is_masked, is_downcast)
        headers.append(header)
        frames.append(_mask(sent) if is_masked else to_raw(sent))
    return Tensors(context, tuple(headers), tuple(absent)), frames


def decode_tensors(message: Tensors, frames: Sequence[memoryview]) -> Values:
    if len(frames) != len(message.headers):
        raise ShardpipeError(f"{len(message.headers)} tensors came in {len(frames)} frames.")
    return dict.fromkeys(message.absent) | {
        header.tensor_id: _decode_array(header, frame)
        for header, frame in zip(message.headers, frames, strict=True)
    }


def _decode_array(header: TensorHeader, frame: memoryview) -> Array:
    if header.is_downcast and header.datatype != "FP16":
        raise ShardpipeError(f"Tensor {header.tensor_id!r} is said to be halved, but is not FP16.")
    if header.is_masked:
        array = _unmask(frame, DTYPES[header.datatype], header.shape)
    else:
        array = from_raw(frame, header.datatype, header.shape)
    return array.astype(np.float32) if header.is_downcast else array


def _is_worth_masking(array: Array, min_zero_share: float) -> bool:
    """Estimate from a sample. One-byte elements gain too little over their bit in the mask."""
    if array.dtype == object or array.itemsize == 1 or array.nbytes < _MIN_MASK_BYTES:
        return False
    sample = _bits(array.flat[(_SAMPLE_POSITIONS * array.size).astype(np.intp)])
    return bool(1 - np.count_nonzero(sample) / _SAMPLES >= min_zero_share)


def _mask(array: Array) -> memoryview:
    bits = _bits(array)
    value_bytes = int(np.count_nonzero(bits)) * bits.itemsize
    frame = np.empty(value_bytes + _mask_bytes(bits.size), np.uint8)
    values, flags = frame[:value_bytes].view(bits.dtype), frame[value_bytes:]
    filled = 0
    for start in range(0, bits.size, _BUFFER_SIZE):
        buffer = bits[start : start + _BUFFER_SIZE]
        is_kept = buffer != 0
        flags[start // 8 : (start + _BUFFER_SIZE) // 8] = np.packbits(is_kept)
        kept = buffer.compress(is_kept)
        values[filled : filled + kept.size] = kept
        filled += kept.size
    return frame.data


def _unmask(frame: memoryview, dtype: np.dtype[np.generic], shape: tuple[int, ...]) -> Array:
    count = math.prod(shape)
    value_bytes = len(frame) - _mask_bytes(count)
    malformed = ShardpipeError(
        f"A frame of {len(frame)} bytes is not a masked {dtype} tensor of shape {list(shape)}."
    )
    if dtype.hasobject or min(shape, default=0) <= 0:
        raise malformed
    if value_bytes < 0 or value_bytes % dtype.itemsize:
        raise malformed
    values = np.frombuffer(frame[:value_bytes], f"<u{dtype.itemsize}")
    flags = np.frombuffer(frame[value_bytes:], np.uint8)
    bits, used = np.zeros(count, values.dtype), 0
    for start in range(0, count, _BUFFER_SIZE):
        buffer = bits[start : start + _BUFFER_SIZE]
        is_kept = np.unpackbits(flags[start // 8 : (start + _BUFFER_SIZE) // 8], count=buffer.size)
        indices = np.flatnonzero(is_kept.view(bool))
        if used + indices.size > values.size:
            raise malformed
        buffer[indices] = values[used : used + indices.size]
        used += indices.size
    if used != values.size:
        raise malformed
    return bits.view(dtype).reshape(shape)


def _fits_fp16(array: Array) -> bool:
    """Whether rounding moves no element by more than 2**-11 of the largest."""
    if array.dtype != np.float32 or array.nbytes < _MIN_DOWNCAST_BYTES:
        return False
    largest = float(np.maximum(array.max(), -array.min()))
    return float(_FP16.smallest_normal) <= largest <= float(_FP16.max)


def _bits(array: Array) -> Array:
    """The elements as a flat array of unsigned integers with the same bits."""
    return array.ravel().view(f"<u{array.itemsize}")


def _mask_bytes(count: int) -> int:
    return (count + 7) // 8
