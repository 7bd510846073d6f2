"""Building one shard's ONNX model, from a span of a prepared graph or from graph edits."""

from collections.abc import Sequence

from onnx import GraphProto, ModelProto, TensorProto, helper

from shardpipe.api.tensor import TensorType
from shardpipe.graph.ir.dtypes import ELEMENT_TYPES
from shardpipe.graph.ir.nodes import UniqueNames, nested, reads, value_names
from shardpipe.graph.ir.prepared import PreparedGraph

_IR_WITHOUT_WEIGHT_INPUTS = 4


def extract(
    graph: PreparedGraph,
    start: int,
    stop: int,
    inputs: Sequence[TensorType],
    outputs: Sequence[str],
) -> ModelProto:
    """Builds a model of the operators start..stop-1, to be saved in the graph's directory.

    An input of the span that `inputs` leaves out, such as a sequence, takes its inferred type.
    """
    span = graph.span(start, stop)
    body = GraphProto(name=span.name, node=(op.node for op in graph.operators[start:stop]))
    input_names = {tensor.name for tensor in inputs}
    for name in span.inputs:
        if name not in input_names:
            if not graph.value_type(name).WhichOneof("value"):
                raise ValueError(f"operators {start}..{stop} need a type for their input {name!r}")
            body.input.add(name=name, type=graph.value_type(name))
    return wrap_in_model(graph, body, inputs, outputs)


def wrap_in_model(
    graph: PreparedGraph, content: GraphProto, inputs: Sequence[TensorType], outputs: Sequence[str]
) -> ModelProto:
    """Makes a model of some nodes and the constants they read, with the source's versions."""
    source = graph.model
    shard = ModelProto(ir_version=source.ir_version, opset_import=source.opset_import)
    body = shard.graph
    for tensor in inputs:
        # The runtime assumes that axes with the same symbol are equal, and shares buffers
        # accordingly. A request need not obey that, so no symbol is passed on.
        shape = tensor.shape and [size if isinstance(size, int) else None for size in tensor.shape]
        element_type = ELEMENT_TYPES[tensor.datatype]
        body.input.append(helper.make_tensor_value_info(tensor.name, element_type, shape))
    read = (name for node in content.node for name in reads(node))
    constant_nodes, weights = graph.constant_sources(filter(graph.is_constant, read))
    body.node.extend(constant_nodes)
    body.initializer.extend(graph.initializers[name] for name in weights)
    body.MergeFrom(content)
    if shard.ir_version < _IR_WITHOUT_WEIGHT_INPUTS:
        body.input.extend(
            helper.make_tensor_value_info(tensor.name, tensor.data_type, tensor.dims)
            for tensor in body.initializer
        )
    for name in outputs:
        body.output.add(name=name)
    input_names = {tensor.name for tensor in inputs}
    narrowed = [t.name for t in inputs if graph.is_widened(t.name) and t.datatype == "FP32"]
    widened = [name for name in outputs if graph.is_widened(name) and name not in input_names]
    if narrowed or widened:
        _cast_at_edges(body, narrowed, widened)
    return shard


def _cast_at_edges(body: GraphProto, inputs: Sequence[str], outputs: Sequence[str]) -> None:
    """Makes these tensors float32 outside and float16 inside. The runtime cancels the casts."""
    names = UniqueNames(value_names(body))
    inside = {name: names.claim(f"{name}_float16") for name in (*inputs, *outputs)}
    for node in nested(body.node):
        node.input[:] = [inside.get(name, name) for name in node.input]
        node.output[:] = [inside.get(name, name) for name in node.output]
    for name in inputs:
        cast = helper.make_node("Cast", [name], [inside[name]], to=TensorProto.FLOAT16)
        body.node.insert(0, cast)
    for name in outputs:
        body.node.append(helper.make_node("Cast", [inside[name]], [name], to=TensorProto.FLOAT))
