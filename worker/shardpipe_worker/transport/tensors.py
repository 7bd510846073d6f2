"""Arrays into frames and back, sharing memory with them wherever that is possible."""

from collections.abc import Sequence

from shardpipe.arrays import Arrays, datatype_of, from_raw, to_raw
from shardpipe_worker.transport.messages import TensorHeader, Tensors, Ticket


def pack(ticket: Ticket, arrays: Arrays) -> tuple[Tensors, list[memoryview]]:
    """The arrays must not change afterwards: ZeroMQ reads them while it sends."""
    headers = (
        TensorHeader(wire, datatype_of(array), array.shape) for wire, array in arrays.items()
    )
    return Tensors(ticket, tuple(headers)), [to_raw(array) for array in arrays.values()]


def unpack(message: Tensors, frames: Sequence[memoryview]) -> Arrays:
    return {
        header.wire: from_raw(frame, header.datatype, header.shape)
        for header, frame in zip(message.headers, frames, strict=True)
    }
