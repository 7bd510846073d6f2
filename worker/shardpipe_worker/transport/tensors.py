"""Arrays into frames and back, sharing memory with them wherever that is possible."""

from collections.abc import Sequence

import numpy as np

from shardpipe.arrays import DTYPES, Array, Values, datatype_of, from_raw, to_raw
from shardpipe.errors import ShardpipeError
from shardpipe_worker.transport import compression
from shardpipe_worker.transport.messages import RequestContext, TensorHeader, Tensors


def pack(
    context: RequestContext, values: Values, *, least_zeros: float | None = None, fp16: bool = False
) -> tuple[Tensors, list[memoryview]]:
    """The arrays must not change afterwards: ZeroMQ reads them while it sends.

    One with a share of `least_zeros` or more goes without its zeros.
    """
    headers, frames, absent = [], [], []
    for wire, array in values.items():
        if array is None:
            absent.append(wire)
            continue
        is_halved = fp16 and compression.fits_fp16(array)
        sent = array.astype(np.float16) if is_halved else array
        is_masked = least_zeros is not None and compression.is_worth_masking(sent, least_zeros)
        headers.append(TensorHeader(wire, datatype_of(sent), sent.shape, is_masked, is_halved))
        frames.append(compression.mask(sent) if is_masked else to_raw(sent))
    return Tensors(context, tuple(headers), tuple(absent)), frames


def unpack(message: Tensors, frames: Sequence[memoryview]) -> Values:
    if len(frames) != len(message.headers):
        raise ShardpipeError(f"{len(message.headers)} tensors came in {len(frames)} frames.")
    return dict.fromkeys(message.absent) | {
        header.wire: _array(header, frame)
        for header, frame in zip(message.headers, frames, strict=True)
    }


def _array(header: TensorHeader, frame: memoryview) -> Array:
    if header.is_halved and header.datatype != "FP16":
        raise ShardpipeError(f"Tensor {header.wire!r} is said to be halved, but is not FP16.")
    if header.is_masked:
        array = compression.unmask(frame, DTYPES[header.datatype], header.shape)
    else:
        array = from_raw(frame, header.datatype, header.shape)
    return array.astype(np.float32) if header.is_halved else array
