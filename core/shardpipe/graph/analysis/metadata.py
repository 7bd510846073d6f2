"""Describing a prepared graph, and the shapes that a request gave it, as a `GraphMetadata`."""

import math
from collections.abc import Iterable, Iterator, Mapping

from onnx import AttributeProto, NodeProto, TensorProto, TypeProto, numpy_helper

from shardpipe.api.graph_metadata import (
    Attribute,
    ConstantInfo,
    GraphMetadata,
    OperatorInfo,
    TensorInfo,
)
from shardpipe.api.summary import Layer
from shardpipe.api.tensor import SizedTensor, TensorType
from shardpipe.graph.ir import nodes
from shardpipe.graph.ir.dtypes import DATATYPES
from shardpipe.graph.ir.prepared import OperatorSpan, PreparedGraph
from shardpipe.graph.ir.protobuf_scanner import MalformedError
from shardpipe.graph.ir.shape_inference import infer_types, static_shape
from shardpipe.graph.rewrite import weight_slices
from shardpipe.graph.rewrite.shard_model import extract

_MAX_VALUES = 16  # The most elements of a constant or attribute that the metadata records.
_VALUE_TYPES = (TensorProto.FLOAT, TensorProto.INT32, TensorProto.INT64)


def graph_metadata(
    graph: PreparedGraph, layers: Iterable[OperatorSpan | Layer], seen: Mapping[str, SizedTensor]
) -> GraphMetadata:
    """Describes a graph. `seen` has at least the layers' inputs; other shapes are inferred."""
    tensors = {
        name: _tensor_info(graph, name, tensor.typical_shape, tensor.type)
        for name, tensor in seen.items()
    }
    for layer in layers:
        tensors |= _inner_tensors(graph, layer, seen)
    constants = {}
    for name in dict.fromkeys(name for op in graph.operators for name in op.constants):
        weight = graph.initializers.get(name)
        sources, axis = graph.constant_sources([name])[1], weight_slices.first_axis(graph, name)
        constants[name] = ConstantInfo(sources, axis, _values(weight))
        kind = weight.data_type if weight else graph.value_type(name).tensor_type.elem_type
        shape = graph.constant_shape(name)
        if shape is not None and kind in DATATYPES:
            tensors[name] = TensorInfo(DATATYPES[kind], shape, (True,) * len(shape))
    operators = tuple(_operator_info(operator.node) for operator in graph.operators)
    return GraphMetadata(graph.opset, operators, tensors, constants)


def _tensor_info(
    graph: PreparedGraph, name: str, shape: tuple[int, ...], known: TensorType
) -> TensorInfo:
    datatype = "FP16" if graph.is_widened(name) else known.datatype
    if known.shape is None or len(known.shape) != len(shape):
        return TensorInfo(datatype, shape, None)
    fixed = tuple(a == b for a, b in zip(known.shape, shape, strict=True))
    return TensorInfo(datatype, shape, fixed)


def _inner_tensors(
    graph: PreparedGraph, layer: OperatorSpan | Layer, seen: Mapping[str, SizedTensor]
) -> Iterator[tuple[str, TensorInfo]]:
    operators = graph.operators[layer.start : layer.stop]
    missing = [name for operator in operators for name in operator.outputs if name not in seen]
    if not missing:
        return
    inputs = [TensorType(n, seen[n].type.datatype, seen[n].typical_shape) for n in layer.inputs]
    try:
        types = infer_types(extract(graph, layer.start, layer.stop, inputs, ()))
    except MalformedError:
        return  # The runtime may still run the layer. It just can't be split.
    for name in missing:
        value_type = types.get(name, TypeProto())
        shape, datatype = static_shape(value_type), DATATYPES.get(value_type.tensor_type.elem_type)
        if datatype and shape is not None:
            known = graph.tensor_type(name) or TensorType(name, datatype, None)
            yield name, _tensor_info(graph, name, shape, known)


def _operator_info(node: NodeProto) -> OperatorInfo:
    is_standard = node.domain in nodes.STANDARD_DOMAINS
    kind = node.op_type if is_standard else f"{node.domain}.{node.op_type}"
    captured = (name for name in nodes.reads(node) if name not in node.input)
    attributes = {a.name: value for a in node.attribute if (value := _attribute(a)) is not None}
    return OperatorInfo(kind, (*node.input, *captured), nodes.writes(node), attributes)


def _attribute(attribute: AttributeProto) -> Attribute | None:
    match attribute.type:
        case AttributeProto.INT:
            return attribute.i
        case AttributeProto.FLOAT if math.isfinite(attribute.f):
            return attribute.f
        case AttributeProto.STRING if len(attribute.s) <= 2 * _MAX_VALUES:
            return attribute.s.decode(errors="replace")
        case AttributeProto.INTS if len(attribute.ints) <= _MAX_VALUES:
            return tuple(attribute.ints)
    return None


def _values(weight: TensorProto | None) -> tuple[int | float, ...] | None:
    if not weight or weight.data_type not in _VALUE_TYPES or math.prod(weight.dims) > _MAX_VALUES:
        return None
    values = tuple(numpy_helper.to_array(weight).ravel().tolist())
    return values if all(map(math.isfinite, values)) else None
