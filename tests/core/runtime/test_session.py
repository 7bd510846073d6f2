import sys

import numpy as np
import onnxruntime as ort
import pytest
from onnx import TensorProto, helper

from shardpipe.errors import InputError
from shardpipe.profile.meter import Budget, Growth, resident_bytes
from shardpipe.runtime.errors import OutOfMemoryError
from shardpipe.runtime.session import NEGATION_MODEL, Session
from shardpipe.units import MIB
from tests.support.profiling import node, residual_cnn, save_model

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads memory from /proc")


@pytest.fixture
def file(tmp_path):
    return tmp_path / "model.onnx"


@pytest.fixture
def scratch_model(file):
    """A model that allocates as many floats of scratch memory as the sum of its input."""
    nodes = [
        node("ReduceSum", ["sizes"], ["size"]),
        node("Expand", ["one", "size"], ["ones"]),
        node("ReduceMax", ["ones"], ["y"]),
    ]
    inputs = {"sizes": (TensorProto.INT64, ["n"])}
    return save_model(file, nodes, inputs, {"y": [1]}, {"one": np.ones(1, np.float32)})


def test_the_literal_model_equals_the_generated_one():
    x, y = (helper.make_tensor_value_info(name, TensorProto.FLOAT, None) for name in "xy")
    graph = helper.make_graph([helper.make_node("Neg", ["x"], ["y"])], "g", [x], [y])
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
    assert model.SerializeToString() == NEGATION_MODEL


@pytest.mark.parametrize("packed", [False, True])
def test_mapped_and_prepacked_weights_give_onnx_runtimes_outputs(file, packed):
    residual_cnn(file, 3, 16, 12)
    inputs = {"h0": np.random.default_rng(0).random((1, 16, 12, 12), np.float32)}
    (expected,) = ort.InferenceSession(file).run(None, inputs)
    np.testing.assert_allclose(Session(file, 2, packed)(inputs)["h3"], expected, atol=1e-4)


def test_text_goes_in_and_out_as_bytes(file):
    text = (TensorProto.STRING, ["n", 1])
    session = Session(
        save_model(file, [node("Identity", ["x"], ["y"])], {"x": text}, {"y": text}), 1, False
    )
    words = np.array([["café".encode()], [b""]], object)
    assert session({"x": words})["y"].tolist() == words.tolist()
    with pytest.raises(InputError, match=r"'x'.*UTF-8"):
        session({"x": np.array([[b"\xff"]], object)})


@pytest.mark.parametrize(
    ("operator", "settings", "cause"),
    [
        (node("Relu", ["x"], ["y"]), {"ir_version": 99}, "IR version 99, and the newest"),
        (node("Relu", ["x"], ["y"]), {"opsets": [("", 99)]}, "opset 99 of ai.onnx, and the newest"),
        (node("Wobble", ["x"], ["y"]), {}, "no operator Wobble in opset 17"),
        (
            node("Wobble", ["x"], ["y"], domain="acme"),
            {"opsets": [("", 17), ("acme", 1)]},
            "no operator acme:Wobble",
        ),
    ],
)
def test_what_the_runtime_lacks_is_named(file, operator, settings, cause):
    save_model(file, [operator], {"x": [1]}, {"y": [1]}, **settings)
    with pytest.raises(InputError, match=cause):
        Session(file, 1, False)


def test_a_bad_request_is_explained_quietly_and_harms_no_other(file, capfd):
    nodes = [node("Reshape", ["x", "pairs"], ["y"])]
    save_model(file, nodes, {"x": ["n"]}, {"y": None}, {"pairs": np.array([2, 2])})
    session = Session(file, 1, True)
    with pytest.raises(InputError, match="cannot be reshaped") as caught:
        session({"x": np.ones(3, np.float32)})
    assert "::" not in str(caught.value)
    assert capfd.readouterr().err == ""
    assert session({"x": np.ones(4, np.float32)})["y"].shape == (2, 2)


@on_linux
@pytest.mark.parametrize("packed", [False, True])
def test_running_out_of_memory_is_not_the_inputs_fault(scratch_model, packed):
    session = Session(scratch_model, 1, packed)
    with Budget(resident_bytes() + 64 * MIB).enforced(), pytest.raises(OutOfMemoryError):
        session({"sizes": np.array([256 * MIB])})


@on_linux
@pytest.mark.parametrize("packed", [False, True])
def test_the_memory_of_one_large_request_is_given_back(scratch_model, packed):
    session = Session(scratch_model, 1, packed)
    session({"sizes": np.array([1])})
    growth = Growth()
    session({"sizes": np.array([8 * MIB, 8 * MIB])})
    assert growth.peak_bytes() > 60 * MIB
    assert growth.now_bytes() < 16 * MIB
