"""Building a piece of a rewritten graph from its instructions, as a model of its own."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from onnx import GraphProto, ModelProto, NodeProto, helper, numpy_helper

from shardpipe.api.graph_edits import (
    AddOperator,
    BlockMatMul,
    CopyOperator,
    GatherClusters,
    GraphEdit,
    InlineConstant,
    KeepOperators,
    Region,
    RestoreOutput,
    WeightSlice,
)
from shardpipe.api.tensor import TensorType
from shardpipe.graph.ir import nodes
from shardpipe.graph.ir.dtypes import ELEMENT_TYPES
from shardpipe.graph.ir.prepared import PreparedGraph
from shardpipe.graph.rewrite import weight_slices
from shardpipe.graph.rewrite.extract import enclose
from shardpipe.graph.rewrite.sparse.block_matmul import BlockMatMulBuilder


def assemble(
    graph: PreparedGraph,
    directory: Path,
    instructions: Sequence[GraphEdit],
    inputs: Sequence[TensorType],
    outputs: Sequence[str],
) -> ModelProto:
    """To be saved in `directory`, the graph's, where slices of weights may be written too."""
    own = GraphProto()
    products = BlockMatMulBuilder(graph, directory, own)
    for instruction in instructions:
        match instruction:
            case KeepOperators():
                own.node.extend(_unchanged(graph, instruction))
            case CopyOperator():
                own.node.append(_changed(graph, instruction))
            case AddOperator(kind, operands, output, attributes):
                node = helper.make_node(kind, operands, [output], name=output)
                node.attribute.extend(helper.make_attribute(*item) for item in attributes.items())
                own.node.append(node)
            case GatherClusters() | BlockMatMul() | RestoreOutput():
                products.add(instruction)
            case WeightSlice(name, constant, region):
                _add_slice(own, graph, directory, constant, region, name)
            case InlineConstant(name, datatype, shape, values):
                array = np.array(values, helper.tensor_dtype_to_np_dtype(ELEMENT_TYPES[datatype]))
                own.initializer.append(numpy_helper.from_array(array.reshape(shape), name))
    read = (name for node in own.node for name in nodes.reads(node))
    constant_nodes, weights = graph.makings(
        name for name in read if name in graph.weights or graph.constant_node(name) is not None
    )
    body = GraphProto(name="piece", node=constant_nodes)
    body.initializer.extend(graph.initializers[name] for name in weights)
    body.MergeFrom(own)
    model = enclose(graph, body, inputs, outputs)
    products.declare(model)
    return model


def copied_bytes(graph: PreparedGraph, instructions: Sequence[GraphEdit]) -> int:
    """The slices and blocks of weights that are no byte range, and so need files of their own."""
    total = sum(part.size_bytes for part in instructions if isinstance(part, BlockMatMul))
    for part in instructions:
        if isinstance(part, WeightSlice):
            first_axis = weight_slices.first_axis(graph, part.constant)
            if any(axis != first_axis for axis, _, _ in part.region):
                shape = weight_slices.constant_shape(graph, part.constant) or ()
                share = math.prod((stop - start) / shape[axis] for axis, start, stop in part.region)
                weights = graph.makings([part.constant])[1]
                total += round(share * sum(graph.weights[name] for name in weights))
    return total


def _unchanged(graph: PreparedGraph, run: KeepOperators) -> Iterator[NodeProto]:
    for operator in graph.operators[run.start : run.stop]:
        node = _copy(operator.node)
        for inner in nodes.nested([node]):
            inner.input[:] = [run.renamed.get(name, name) for name in inner.input]
            for body in nodes.bodies(inner):
                for value in body.output:
                    value.name = run.renamed.get(value.name, value.name)
        yield node


def _changed(graph: PreparedGraph, change: CopyOperator) -> NodeProto:
    source = graph.operators[change.index].node
    node = helper.make_node(
        source.op_type, change.inputs, [change.output], name=change.output, domain=source.domain
    )
    node.attribute.extend(a for a in source.attribute if a.name not in change.attributes)
    node.attribute.extend(
        helper.make_attribute(name, value)
        for name, value in change.attributes.items()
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
    for position, taken in enumerate(weight_slices.operand_regions(graph, source, region)):
        if taken:
            node.input[position] = f"{name}.{position}"
            _add_slice(body, graph, directory, source.input[position], taken, node.input[position])
    body.node.append(node)


def _copy(node: NodeProto) -> NodeProto:
    copy = NodeProto()
    copy.CopyFrom(node)
    return copy
