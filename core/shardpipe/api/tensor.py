"""The name, element type and shape of a tensor, in the Open Inference Protocol's terms."""

from typing import Literal

from shardpipe.api.value import Value

Datatype = Literal[
    "BOOL",
    "UINT8",
    "UINT16",
    "UINT32",
    "UINT64",
    "INT8",
    "INT16",
    "INT32",
    "INT64",
    "FP16",
    "FP32",
    "FP64",
    "BYTES",
]


class TensorType(Value, frozen=True):
    name: str
    datatype: Datatype
    shape: tuple[int | str | None, ...] | None
    """Each axis is a size, a symbol or unknown. None is an unknown rank, and () a scalar."""


class SizedTensor(Value, frozen=True):
    """A tensor as it was seen for a typical request."""

    type: TensorType
    typical_shape: tuple[int, ...]
    size_bytes: int
