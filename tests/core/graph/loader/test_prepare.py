"""What preparing makes of the odd forms that a valid model can take."""

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper
from onnx.helper import make_node

from shardpipe.api.tensor import TensorType
from shardpipe.errors import InputError
from shardpipe.graph.ir.prepared import PreparedGraph
from tests.support.graphs import make_model, random_graph, random_inputs, run_whole
from tests.support.shards import assert_close, prepared, run_cut

X = {"x": np.array([-1, 2], np.float32)}


def kinds(graph):
    return [operator.node.op_type for operator in graph.operators]


def function(name, nodes, inputs=("a",), outputs=("b",), **options):
    opsets = [helper.make_opsetid("", 17), helper.make_opsetid("local", 1)]
    return helper.make_function("local", name, inputs, outputs, nodes, opsets, **options)


def test_the_order_in_the_file_does_not_matter(tmp_path):
    model = random_graph(3)
    first = [operator.outputs for operator in prepared(tmp_path, model).operators]
    model.graph.node.reverse()
    assert kinds(prepared(tmp_path, model)) == kinds(prepared(tmp_path, random_graph(3)))
    assert [operator.outputs for operator in prepared(tmp_path).operators] == first


def test_branches_are_finished_one_at_a_time(tmp_path):
    nodes = [make_node("Neg", ["x"], [f"a{index}"]) for index in range(9)]
    nodes += [make_node("Add", [f"s{i}" if i else "x", f"a{i}"], [f"s{i + 1}"]) for i in range(9)]
    graph = prepared(tmp_path, make_model(nodes, {"x": [2]}, {"s9": [2]}))
    assert max(len(graph.span(0, stop).outputs) for stop in range(1, 18)) == 2


def test_dead_code_goes_and_constant_nodes_are_not_operators(tmp_path):
    nodes = [
        make_node("Constant", [], ["c"], value_floats=[1.0, 2.0]),
        make_node("Neg", ["c"], ["d"]),
        make_node("Add", ["x", "d"], ["a"]),
        make_node("Mul", ["a", "d"], ["y"]),
        make_node("Mul", ["x", "unused"], ["dead"]),
    ]
    model = make_model(nodes, {"x": [2]}, {"y": [2]}, {"unused": np.ones(2, np.float32)})
    graph = prepared(tmp_path, model)
    assert (kinds(graph), graph.weights) == (["Add", "Mul"], {"c": 8})
    assert (graph.span(1, 2).inputs, graph.span(1, 2).weights) == (("a",), ("c",))


def test_an_overridable_initializer_is_not_an_input(tmp_path):
    nodes = [make_node("Add", ["x", "w"], ["y"])]
    model = make_model(nodes, {"x": [2], "w": [2]}, {"y": [2]}, {"w": X["x"]})
    assert [tensor.name for tensor in prepared(tmp_path, model).inputs] == ["x"]


def test_every_output_gets_an_operator(tmp_path):
    nodes = [make_node("Neg", ["w"], ["n"])]
    model = make_model(nodes, {"x": [2]}, {"x": [2], "w": [2], "n": [2]}, {"w": X["x"] * 3})
    model.graph.output.append(model.graph.output[1])
    graph = prepared(tmp_path, model)
    assert [tensor.name for tensor in graph.outputs] == ["x_output", "n", "w"]
    expected = {"x_output": X["x"], "w": X["x"] * 3, "n": X["x"] * -3}
    assert_close(run_cut(graph, tmp_path, X, range(3)), expected)


def test_overloads_and_omitted_arguments_are_inlined(tmp_path):
    functions = [
        function("F", [make_node("Neg", ["a"], ["b"])], overload="negate"),
        function("F", [make_node("Clip", ["a", "low"], ["b"])], ("a", "low"), overload="clip"),
        function("Same", [], outputs=("a",)),
    ]
    nodes = [
        make_node("F", ["x"], ["a"], domain="local", overload="clip"),
        make_node("F", ["a"], ["b"], domain="local", overload="negate"),
        make_node("Same", ["b"], ["y"], domain="local"),
    ]
    model = make_model(nodes, {"x": [2]}, {"y": [2]}, ir_version=10, functions=functions)
    assert_close(run_cut(prepared(tmp_path, model), tmp_path, X, [1, 2]), {"y": -X["x"]})


def test_bodies_may_own_weights_reuse_names_and_return_outer_values(tmp_path):
    def arm(nodes, output, **weights):
        return make_model(nodes, {}, {output: None}, weights).graph

    large = np.arange(600, dtype=np.float32).reshape(300, 2)
    inner = make_node(
        "If", ["c"], ["t"], then_branch=arm([], "a"), else_branch=arm([], "w", w=large)
    )
    scale = arm([make_node("Mul", ["a", "w"], ["t"])], "t", w=-large)
    nodes = [
        make_node("Neg", ["x"], ["a"]),
        make_node("If", ["b"], ["y"], then_branch=arm([inner], "t"), else_branch=scale),
    ]
    flag = helper.make_tensor_type_proto(TensorProto.BOOL, [])
    graph = prepared(tmp_path, make_model(nodes, {"x": [2], "b": flag, "c": flag}, {"y": None}))
    assert sorted(graph.span(1, 2).inputs) == ["a", "b", "c"]
    assert graph.operator_bytes == (0, 4800)
    for b, c, y in ((True, True, -X["x"]), (True, False, large), (False, True, X["x"] * large)):
        inputs = X | {"b": np.array(b), "c": np.array(c)}
        assert_close(run_cut(graph, tmp_path, inputs, [1]), {"y": y})


def test_stale_shapes_are_dropped(tmp_path):
    nodes = [make_node("Neg", ["x"], ["a"]), make_node("Abs", ["a"], ["y"])]
    model = make_model(nodes, {"x": ["batch", -1, 3]}, {"y": [1, None, 3]})
    model.graph.value_info.append(helper.make_tensor_value_info("a", TensorProto.FLOAT, [1, 7]))
    graph = prepared(tmp_path, model)
    assert graph.tensor_type("a") == TensorType("a", "FP32", ("batch", None, 3))
    assert graph.outputs == (TensorType("y", "FP32", ("batch", None, 3)),)


@pytest.mark.parametrize(
    "padding", [{"pads": [1, 1], "ceil_mode": 1}, {"auto_pad": "SAME_UPPER", "dilations": [2]}]
)
def test_a_size_that_inference_gets_wrong_is_not_trusted(tmp_path, padding):
    pool = {"kernel_shape": [2], "strides": [2], **padding}
    nodes = [make_node("MaxPool", ["x"], ["a"], **pool), make_node("Neg", ["a"], ["y"])]
    model = make_model(nodes, {"x": [1, 1, 5]}, {"y": None})
    inputs = random_inputs(model)
    outputs = run_cut(prepared(tmp_path, model), tmp_path, inputs, [1])
    assert_close(outputs, run_whole(model, inputs))


@pytest.mark.parametrize(("training", "expected"), [(False, ()), (True, ("Dropout",))])
def test_dropout_is_random_only_in_training(tmp_path, training, expected):
    nodes = [make_node("Dropout", ["x", "", "mode"], ["y"])]
    model = make_model(nodes, {"x": [2]}, {"y": [2]}, {"mode": training})
    assert prepared(tmp_path, model).signature("").random_operators == expected


def test_noise_is_drawn_once_although_it_needs_no_input(tmp_path):
    arm = make_model([make_node("RandomUniform", [], ["u"], shape=[2])], {}, {"u": [2]}).graph
    nodes = [
        make_node("If", ["yes"], ["noise"], then_branch=arm, else_branch=arm),
        make_node("Add", ["x", "noise"], ["a"]),
        make_node("Sub", ["a", "noise"], ["y"]),
    ]
    graph = prepared(tmp_path, make_model(nodes, {"x": [2]}, {"y": [2]}, {"yes": True}))
    assert graph.signature("").random_operators == ("RandomUniform",)
    assert "noise" in graph.span(2, 3).inputs


def test_a_classifier_answers_with_its_probabilities_in_place_of_maps(tmp_path):
    nodes = [
        make_node("Normalizer", ["x"], ["p"], domain="ai.onnx.ml", norm="L1"),
        make_node("ZipMap", ["p"], ["y"], domain="ai.onnx.ml", classlabels_int64s=[4, 7]),
    ]
    row = helper.make_map_type_proto(TensorProto.INT64, helper.make_tensor_type_proto(1, []))
    model = make_model(nodes, {"x": [None, 2]}, {"y": helper.make_sequence_type_proto(row)})
    graph = prepared(tmp_path, model)
    assert graph.outputs == (TensorType("y", "FP32", (None, 2)),)
    outputs = run_cut(graph, tmp_path, {"x": np.array([[1, 3]], np.float32)})
    assert outputs["y"].tolist() == [[0.25, 0.75]]


@pytest.mark.parametrize(
    ("nodes", "message"),
    [
        ([make_node("SequenceConstruct", ["x"], ["y"])], "output 'y' is of type sequence"),
        ([make_node("Cast", ["x"], ["y"], to=TensorProto.BFLOAT16)], "tensor of bfloat16"),
        ([make_node("Add", ["x", "y"], ["y"])], "depends on its own result"),
        ([make_node("Add", ["x", "z"], ["y"])], "'z', which nothing makes"),
        ([make_node("Neg", ["x"], ["y"])] * 2, "more than one tensor"),
        ([make_node("Add", ["x"], ["y"])], "input size 1"),
        ([make_node("Again", ["x"], ["y"], domain="local")], "nested over"),
    ],
)
def test_what_cannot_be_served_is_refused_with_the_cause(tmp_path, nodes, message):
    again = function("Again", [make_node("Again", ["a"], ["b"], domain="local")])
    model = make_model(nodes, {"x": [2]}, {"y": onnx.TypeProto()}, functions=[again])
    with pytest.raises(InputError, match=message):
        prepared(tmp_path, model)


def test_a_graph_can_be_rewritten_in_memory(tmp_path):
    nodes = [make_node("Add", ["x", "w"], ["y"])]
    model = prepared(tmp_path, make_model(nodes, {"x": [2]}, {"y": [2]}, {"w": X["x"]})).model
    model.graph.initializer[0].CopyFrom(numpy_helper.from_array(X["x"] * 2, "w"))
    assert_close(run_cut(PreparedGraph(model), tmp_path, X), {"y": X["x"] * 3})
