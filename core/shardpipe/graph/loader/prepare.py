"""The loader's entry: turns a model file into the normalised graph that `PreparedGraph` loads."""

from pathlib import Path

from onnx import GraphProto, ModelProto, TensorProto, helper

from shardpipe.errors import InputError
from shardpipe.graph.ir import shape_inference
from shardpipe.graph.ir.nodes import nested
from shardpipe.graph.ir.prepared import GRAPH_FILE, PreparedGraph
from shardpipe.graph.ir.protobuf_scanner import MalformedError
from shardpipe.graph.loader import operator_order, reader
from shardpipe.graph.loader.inline import flatten
from shardpipe.graph.loader.weight_store import WeightStore

SIDE_FILE = "graph.weights"


def prepare(model_file: Path, directory: Path) -> None:
    """Writes `directory`/graph.onnx, whose weights are references relative to `directory`.

    The model file and its external data lie under `directory`, and have to stay there.
    """
    source = reader.read_model(model_file)
    _check_not_overwritten(source, model_file, directory)
    with reader.named_errors(model_file):
        if not source.graph.output:
            raise MalformedError("it has no outputs")
        _drop_repeated_outputs(source.graph)
        _unwrap_zip_maps(source.graph)
        model = flatten(source)
        operator_order.sort_nodes(model.graph)
        with (directory / SIDE_FILE).open("w+b") as side_file:
            _place_weights(model.graph, WeightStore(model_file, directory / SIDE_FILE, side_file))
        shape_inference.check_nodes(model)
        operator_order.sink_dequantization(model.graph)
        # A graph that can't be loaded is refused here, where the message can still name the file.
        PreparedGraph(model)
    (directory / GRAPH_FILE).write_bytes(model.SerializeToString())


def _unwrap_zip_maps(graph: GraphProto) -> None:
    """Replaces the map per row that scikit-learn's classifiers return by the tensor behind it.

    The output keeps its name, and its columns are in the order of the class labels.
    """
    producers = {name: node for node in graph.node for name in node.output}
    for output in graph.output:
        name, chain = output.name, []
        while (node := producers.get(name)) and node.input and name not in chain:
            chain.append(name)
            if node.op_type == "ZipMap":
                class_count = sum(len(a.ints) + len(a.strings) for a in node.attribute)
                node.op_type, node.domain = "Identity", ""
                del node.attribute[:]
                shape = [None, class_count]
                output.type.CopyFrom(helper.make_tensor_type_proto(TensorProto.FLOAT, shape))
                for value in graph.value_info:
                    if value.name in chain:
                        value.type.CopyFrom(output.type)
                break
            if node.op_type != "Identity":
                break
            name = node.input[0]


def _drop_repeated_outputs(graph: GraphProto) -> None:
    seen = set()
    for value in list(graph.output):
        if value.name in seen:
            graph.output.remove(value)
        seen.add(value.name)


def _place_weights(graph: GraphProto, store: WeightStore) -> None:
    for tensor in graph.initializer:
        store.place(tensor)
    graph.initializer.extend([store.densify(tensor) for tensor in graph.sparse_initializer])
    del graph.sparse_initializer[:]
    # Kernels, such as those of tree ensembles, read their attributes from the graph alone.
    for node in nested(graph.node):
        for attribute in node.attribute:
            for tensor in [attribute.t] if attribute.HasField("t") else attribute.tensors:
                store.inline(tensor)


def _check_not_overwritten(model: ModelProto, model_file: Path, directory: Path) -> None:
    written = {directory.resolve() / name for name in (GRAPH_FILE, SIDE_FILE)}
    for location in (model_file.name, *reader.locations_in(model)):
        if model_file.parent.resolve() / location in written:
            raise InputError(f"The file name {location} is reserved. Rename that file.")
