"""Layers keep together what the runtime fuses or can't send, and nothing else."""

import numpy as np
import pytest
from onnx import TensorProto
from onnx.helper import make_node

from shardpipe.graph.analysis.layers import layers
from tests.support.graphs import make_model, random_graph, random_inputs, run_whole, small_cnn
from tests.support.shards import assert_close, prepared, run_cut


def grouped(graph):
    return [
        " ".join(operator.node.op_type for operator in graph.operators[layer.start : layer.stop])
        for layer in layers(graph)
    ]


def chain(*steps, **weights):
    """Each step is "Type operand ...". The results are v0, v1 and so on, and _ is the last one."""
    nodes = []
    for index, step in enumerate(steps):
        kind, *operands = step.replace("_", f"v{index - 1}").split()
        nodes.append(make_node(kind, operands, [f"v{index}"]))
    weights |= {"c": np.float32(2)}
    return make_model(nodes, {"x": ["batch", 300]}, {nodes[-1].output[0]: None}, weights)


def test_a_convolution_keeps_its_normalisation_sum_and_activation(tmp_path):
    small_cnn(tmp_path / "model.onnx")
    assert grouped(prepared(tmp_path))[1:4] == [
        "Conv BatchNormalization Relu",
        "Conv BatchNormalization Add Relu",
        "MaxPool",
    ]


def test_plain_element_wise_operators_stay_apart(tmp_path):
    model = chain("Add x c", "Mul _ c", "Relu _", "Tanh _", "Add _ c", "Sigmoid _")
    assert len(layers(prepared(tmp_path, model))) == 6


def test_decomposed_formulas_are_one_layer_each(tmp_path):
    gelu = ("Div x c", "Erf _", "Add _ c", "Mul x _", "Mul _ c")
    norm = ("ReduceMean v5", "Sub v5 _", "Pow _ c", "ReduceMean _", "Add _ c", "Sqrt _", "Div v7 _")
    assert grouped(prepared(tmp_path, chain(*gelu, "Neg _", *norm, "Mul _ c", "Add _ c"))) == [
        "Div Erf Add Mul Mul",
        "Neg",
        "ReduceMean Sub Pow ReduceMean Add Sqrt Div Mul Add",
    ]


def test_shape_arithmetic_goes_with_the_next_operator(tmp_path):
    model = chain("Neg x", "Shape _", "Abs _", "Reshape v0 _", "Neg _")
    assert grouped(prepared(tmp_path, model)) == ["Neg", "Shape Abs Reshape", "Neg"]


def test_two_large_weights_are_not_joined_for_a_fusion(tmp_path):
    large = np.ones((300, 300), np.float32)
    model = chain("MatMul x w", "Add _ b", "Relu _", w=large, b=large)
    assert all(len(layer.weights) <= 1 for layer in layers(prepared(tmp_path, model)))


def test_no_boundary_falls_where_bfloat16_is_live(tmp_path):
    nodes = [
        make_node("Cast", ["x"], ["narrow"], to=TensorProto.BFLOAT16),
        make_node("Cast", ["narrow"], ["wide"], to=TensorProto.FLOAT),
        make_node("Neg", ["wide"], ["y"]),
    ]
    graph = prepared(tmp_path, make_model(nodes, {"x": [2]}, {"y": [2]}))
    assert grouped(graph) == ["Cast Cast", "Neg"]


@pytest.mark.parametrize("seed", range(30, 45))
def test_layers_cover_a_random_graph_and_exchange_only_tensors(tmp_path, seed):
    graph = prepared(tmp_path, random_graph(seed))
    spans = layers(graph)
    assert [s.start for s in spans] + [graph.operator_count] == [0] + [s.stop for s in spans]
    producers = {graph.operators[graph.producers[n]].node.op_type for s in spans for n in s.outputs}
    assert producers.isdisjoint({"SequenceConstruct", "SequenceInsert"})


def test_a_quantized_network_sends_eight_bits(tmp_path):
    rng = np.random.default_rng(0)
    weights = {"scale": np.float32(0.05), "zero": np.uint8(128), "step": np.float32(0.002)}
    nodes = []

    def requantized(kind, operands, name, **attributes):
        nodes.append(make_node(kind, operands, [f"{name}_float"], **attributes))
        nodes.append(make_node("QuantizeLinear", [f"{name}_float", "scale", "zero"], [f"{name}_8"]))
        nodes.append(make_node("DequantizeLinear", [f"{name}_8", "scale", "zero"], [name]))

    requantized("Identity", ["x"], "a")
    for source, name in ("ab", "bc"):
        weights[f"{name}_kernel"] = rng.integers(-60, 60, (16, 16, 3, 3), np.int8)
        nodes.append(make_node("DequantizeLinear", [f"{name}_kernel", "step"], [f"{name}_w"]))
        requantized("Conv", [source, f"{name}_w"], name, pads=[1] * 4)
    requantized("Add", ["a", "c"], "y")
    model = make_model(nodes, {"x": [1, 16, 8, 8]}, {"y": [1, 16, 8, 8]}, weights)

    graph, inputs = prepared(tmp_path, model), random_inputs(model)
    spans = layers(graph)
    assert grouped(graph)[1:3] == ["DequantizeLinear Conv QuantizeLinear"] * 2
    assert {graph.tensor_type(n).datatype for span in spans[:-1] for n in span.outputs} == {"UINT8"}
    outputs = run_cut(graph, tmp_path, inputs, [span.start for span in spans])
    assert_close(outputs, run_whole(model, inputs))
