"""Building one shard of a rewritten graph, as an ONNX model, from its graph edits."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from onnx import GraphProto, ModelProto, NodeProto, helper, numpy_helper

from shardpipe.api import graph_edits
from shardpipe.api.graph_edits import CopyOperator, GraphEdit, KeepOperators, Region, WeightSlice
from shardpipe.api.tensor import TensorType
from shardpipe.graph.ir import nodes
from shardpipe.graph.ir.dtypes import ELEMENT_TYPES
from shardpipe.graph.ir.prepared import PreparedGraph
from shardpipe.graph.rewrite import weight_slices
from shardpipe.graph.rewrite.extract import wrap_in_model
from shardpipe.graph.rewrite.sparse.interface import BlockMatMulBuilder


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
            case WeightSlice(name, constant, region):
                _add_slice(edited, graph, directory, constant, region, name)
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
        node = _copy(operator.node)
        for inner in nodes.nested([node]):
            inner.input[:] = [edit.renamed.get(name, name) for name in inner.input]
            for body in nodes.subgraphs(inner):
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


def _add_slice(
    body: GraphProto,
    graph: PreparedGraph,
    directory: Path,
    constant: str,
    region: Region,
    name: str,
) -> None:
    source = graph.constant_node(constant)
    if source is None:
        weight = graph.initializers[constant]
        body.initializer.append(weight_slices.slice_weight(weight, region, name, directory))
        return
    node = _copy(source)
    node.name = node.output[0] = name
    for position, needed in enumerate(weight_slices.operand_regions(graph, source, region)):
        if needed:
            node.input[position] = f"{name}.{position}"
            _add_slice(body, graph, directory, source.input[position], needed, node.input[position])
    body.node.append(node)


def _copy(node: NodeProto) -> NodeProto:
    copy = NodeProto()
    copy.CopyFrom(node)
    return copy
