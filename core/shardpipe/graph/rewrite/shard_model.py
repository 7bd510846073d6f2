"""Building one shard's ONNX model, from a span of a prepared graph or from graph edits."""

import math
from collections.abc import Iterator, Sequence
from copy import deepcopy
from pathlib import Path

import numpy as np
from onnx import GraphProto, ModelProto, NodeProto, TensorProto, helper, numpy_helper

from shardpipe.api import graph_edits
from shardpipe.api.graph_edits import CopyOperator, GraphEdit, KeepOperators, WeightSlice
from shardpipe.api.tensor import TensorType
from shardpipe.graph.ir.dtypes import ELEMENT_TYPES
from shardpipe.graph.ir.nodes import UniqueNames, nested, reads, subgraphs, value_names
from shardpipe.graph.ir.prepared import PreparedGraph
from shardpipe.graph.rewrite import weight_slices
from shardpipe.graph.rewrite.sparse.interface import BlockMatMulBuilder

_IR_WITHOUT_WEIGHT_INPUTS = 4  # Before this IR version, every weight must also be an input.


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


def assemble(
    graph: PreparedGraph,
    directory: Path,
    edits: Sequence[GraphEdit],
    inputs: Sequence[TensorType],
    outputs: Sequence[str],
) -> ModelProto:
    """Builds a model to be saved in `directory`, the graph's. Weight slices are written there."""
    edited = GraphProto(name="piece")
    sparse = BlockMatMulBuilder(graph, directory, edited)
    for edit in edits:
        match edit:
            case KeepOperators():
                edited.node.extend(_kept_nodes(graph, edit))
            case CopyOperator():
                edited.node.append(_copied_node(graph, edit))
            case graph_edits.AddOperator(kind, operands, output, attributes):
                node = helper.make_node(kind, operands, [output], name=output)
                node.attribute.extend(helper.make_attribute(*item) for item in attributes.items())
                edited.node.append(node)
            case WeightSlice():
                _add_slice(edited, graph, directory, edit)
            case graph_edits.InlineConstant(name, datatype, shape, values):
                array = np.array(values, helper.tensor_dtype_to_np_dtype(ELEMENT_TYPES[datatype]))
                edited.initializer.append(numpy_helper.from_array(array.reshape(shape), name))
            case _ if isinstance(edit, graph_edits.SparseEdit):
                sparse.add(edit)
    model = wrap_in_model(graph, edited, inputs, outputs)
    sparse.declare(model)
    return model


def copied_bytes(graph: PreparedGraph, edits: Sequence[GraphEdit]) -> int:
    """The disk space for the weight slices and blocks that aren't byte ranges of a weight."""
    total = sum(edit.size_bytes for edit in edits if isinstance(edit, graph_edits.BlockMatMul))
    for edit in edits:
        if isinstance(edit, WeightSlice):
            first_axis = weight_slices.first_axis(graph, edit.constant)
            if any(axis != first_axis for axis, _, _ in edit.region):
                shape = graph.constant_shape(edit.constant) or ()
                share = math.prod((stop - start) / shape[axis] for axis, start, stop in edit.region)
                weights = graph.constant_sources([edit.constant])[1]
                total += round(share * sum(graph.weights[name] for name in weights))
    return total


def _kept_nodes(graph: PreparedGraph, edit: KeepOperators) -> Iterator[NodeProto]:
    for operator in graph.operators[edit.start : edit.stop]:
        node = deepcopy(operator.node)
        for inner in nested([node]):
            inner.input[:] = [edit.renamed.get(name, name) for name in inner.input]
            for body in subgraphs(inner):
                for value in body.output:
                    value.name = edit.renamed.get(value.name, value.name)
        yield node


def _copied_node(graph: PreparedGraph, edit: CopyOperator) -> NodeProto:
    source = graph.operators[edit.index].node
    node = helper.make_node(
        source.op_type, edit.inputs, [edit.output], name=edit.output, domain=source.domain
    )
    node.attribute.extend(a for a in source.attribute if a.name not in edit.attributes)
    node.attribute.extend(
        helper.make_attribute(name, value)
        for name, value in edit.attributes.items()
        if value is not None
    )
    return node


def _add_slice(body: GraphProto, graph: PreparedGraph, directory: Path, edit: WeightSlice) -> None:
    source = graph.constant_node(edit.constant)
    if source is None:
        weight = graph.initializers[edit.constant]
        sliced = weight_slices.slice_weight(weight, edit.region, edit.name, directory)
        body.initializer.append(sliced)
        return
    node = deepcopy(source)
    node.name = node.output[0] = edit.name
    for position, region in enumerate(weight_slices.operand_regions(graph, source, edit.region)):
        if region:
            name = node.input[position] = f"{edit.name}.{position}"
            _add_slice(body, graph, directory, WeightSlice(name, source.input[position], region))
    body.node.append(node)
