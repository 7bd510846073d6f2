"""ONNX element types: their sizes, their names in the inference protocol, and which it carries."""

import math

from onnx import TensorProto, TypeProto

from shardpipe.api.tensor import Datatype
from shardpipe.graph.ir.protobuf_scanner import MalformedError

DATATYPES: dict[int, Datatype] = {
    TensorProto.BOOL: "BOOL",
    TensorProto.UINT8: "UINT8",
    TensorProto.UINT16: "UINT16",
    TensorProto.UINT32: "UINT32",
    TensorProto.UINT64: "UINT64",
    TensorProto.INT8: "INT8",
    TensorProto.INT16: "INT16",
    TensorProto.INT32: "INT32",
    TensorProto.INT64: "INT64",
    TensorProto.FLOAT16: "FP16",
    TensorProto.FLOAT: "FP32",
    TensorProto.DOUBLE: "FP64",
    TensorProto.STRING: "BYTES",
}
ELEMENT_TYPES = {datatype: element_type for element_type, datatype in DATATYPES.items()}

_NAMES = {number: name for name, number in TensorProto.DataType.items()}
_BITS = {"BOOL": 8, "FLOAT": 32, "DOUBLE": 64} | {
    # Every other numeric type has its width in its name: INT4, BFLOAT16, FLOAT8E5M2.
    name: int(digits)
    for name in _NAMES.values()
    if (digits := name.lstrip("ABCDEFGHIJKLMNOPQRSTUVWXYZ").partition("E")[0])
}


def _element_name(element_type: int) -> str:
    return _NAMES.get(element_type, f"type {element_type}").lower()


def element_bytes(tensor: TensorProto) -> int:
    """The size of one element, rounded up to 1 for types that are narrower than a byte."""
    return math.ceil(_element_bits(tensor) / 8)


def tensor_bytes(tensor: TensorProto) -> int:
    """The length of a tensor's raw data, as its type and shape imply."""
    if tensor.data_type == TensorProto.STRING:
        return sum(map(len, tensor.string_data))
    if len(tensor.dims) > 64 or any(size < 0 for size in tensor.dims):
        raise MalformedError(f"tensor {tensor.name!r} has an impossible shape")
    return (math.prod(tensor.dims) * _element_bits(tensor) + 7) // 8


def describe_unsendable(value_type: TypeProto) -> str | None:
    """Describes a type that is known to be impossible to send. None for any other type."""
    kind = value_type.WhichOneof("value")
    if kind != "tensor_type":
        return kind and f"of type {kind.removesuffix('_type').replace('_', ' ')}"
    element_type = value_type.tensor_type.elem_type
    if element_type and element_type not in DATATYPES:
        return f"a tensor of {_element_name(element_type)}"
    return None


def _element_bits(tensor: TensorProto) -> int:
    name = _element_name(tensor.data_type)
    if name.upper() not in _BITS:
        raise MalformedError(f"tensor {tensor.name!r} has numeric data, but elements of {name}")
    return _BITS[name.upper()]
