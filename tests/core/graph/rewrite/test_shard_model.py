"""Shards, run one after another, give the answers of the whole model."""

import shutil

import numpy as np
import onnx
import pytest
from onnx import TensorProto
from onnx.helper import make_node, make_tensor_type_proto

from shardpipe.api.tensor import TensorType
from shardpipe.graph.analysis.layers import layers
from shardpipe.graph.rewrite.shard_model import extract
from tests.support.graphs import make_model, mlp, random_graph, random_inputs, run_whole, small_cnn
from tests.support.hub import hub_file
from tests.support.shards import assert_close, prepared, run_cut


@pytest.mark.parametrize("seed", range(30))
def test_a_random_graph_is_cut_at_every_operator(tmp_path, seed):
    model = random_graph(seed)
    graph, inputs = prepared(tmp_path, model), random_inputs(model, seed)
    expected = run_whole(model, inputs)
    points = set(range(graph.operator_count))
    for name, producer in graph.producers.items():
        # Inference loses the types after a contrib operator, and a sequence can't be given one.
        is_sequence = graph.operators[producer].node.op_type.endswith(("Construct", "Insert"))
        if is_sequence and not graph.value_type(name).HasField("sequence_type"):
            points -= set(range(producer + 1, graph.readers[name][-1] + 1))
    for point in points:
        assert_close(run_cut(graph, tmp_path, inputs, [point]), expected)
    assert_close(run_cut(graph, tmp_path, inputs, points), expected)


def test_a_convolutional_network_is_cut_at_every_operator(tmp_path):
    path = small_cnn(tmp_path / "model.onnx")
    graph, inputs = prepared(tmp_path), random_inputs(path)
    outputs = run_cut(graph, tmp_path, inputs, range(graph.operator_count))
    assert_close(outputs, run_whole(path, inputs))


def test_a_shard_has_only_its_own_weights_and_the_versions_of_its_source(tmp_path):
    source = onnx.load(mlp(tmp_path / "model.onnx", [30, 30, 30, 30]))
    shard = extract(prepared(tmp_path), 2, 4, [TensorType("hidden0", "FP32", None)], ["hidden1"])
    assert [tensor.name for tensor in shard.graph.initializer] == ["w1", "b1"]
    assert (shard.ir_version, shard.opset_import) == (source.ir_version, source.opset_import)


def test_axes_with_one_symbol_may_differ(tmp_path):
    nodes = [
        make_node("Neg", ["a"], ["p"]),
        make_node("Abs", ["p"], ["q"]),
        make_node("Add", ["q", "b"], ["r"]),
        make_node("Neg", ["r"], ["y"]),
    ]
    graph = prepared(tmp_path, make_model(nodes, {"a": ["n"], "b": ["n"]}, {"y": ["n"]}))
    inputs = {"a": np.ones(1, np.float32), "b": np.ones(3, np.float32)}
    assert run_cut(graph, tmp_path, inputs)["y"].tolist() == [-2, -2, -2]


def test_float16_is_not_rounded_at_a_cut(tmp_path):
    nodes = [
        make_node("MatMul", ["x", "up"], ["beyond_float16"]),
        make_node("MatMul", ["beyond_float16", "down"], ["y"]),
    ]
    half = make_tensor_type_proto(TensorProto.FLOAT16, [1, 2])
    weights = {"up": np.full((2, 2), 999, "f2"), "down": np.full((2, 2), 1e-3, "f2")}
    model = make_model(nodes, {"x": half}, {"y": half}, weights)
    graph, inputs = prepared(tmp_path, model), {"x": np.full((1, 2), 77, "f2")}
    assert graph.tensor_type("beyond_float16").datatype == "FP32"
    assert_close(run_cut(graph, tmp_path, inputs, [1]), run_whole(model, inputs))


@pytest.mark.download
@pytest.mark.parametrize("file", ["model.onnx", "model_quantized.onnx"])
def test_minilm_is_cut_between_its_layers(tmp_path, file):
    shutil.copy(hub_file("Xenova/all-MiniLM-L6-v2", f"onnx/{file}"), tmp_path / "model.onnx")
    graph = prepared(tmp_path)
    tokens = np.random.default_rng(0).integers(1000, 20000, (2, 19))
    inputs = {"input_ids": tokens, "attention_mask": tokens**0, "token_type_ids": tokens * 0}
    inputs["attention_mask"][1, 12:] = 0
    expected = run_whole(tmp_path / "model.onnx", inputs)
    boundaries = [layer.start for layer in layers(graph)]
    for stride in (1, 7, 40):
        assert_close(run_cut(graph, tmp_path, inputs, boundaries[::stride]), expected)


@pytest.mark.download
def test_a_piper_voice_is_cut_and_known_to_be_random(tmp_path):
    voice = "en/en_US/ljspeech/medium/en_US-ljspeech-medium.onnx"
    shutil.copy(hub_file("rhasspy/piper-voices", voice), tmp_path / "model.onnx")
    graph = prepared(tmp_path)
    assert graph.signature("").random_operators == ("RandomNormalLike",)
    inputs = {
        "input": np.arange(10, 22)[None],
        "input_lengths": np.array([12]),
        "scales": np.array([0, 1, 0], np.float32),  # The first and last scale the noise.
    }
    outputs = run_cut(graph, tmp_path, inputs, [layer.start for layer in layers(graph)[::150]])
    assert_close(outputs, run_whole(tmp_path / "model.onnx", inputs), tolerance=1e-3)
