import sys

import numpy as np
import pytest
from onnx import TensorProto

from shardpipe.api.spec import Model, PipelineSpec, Step
from shardpipe.errors import DoesNotFitError, InputError
from shardpipe.models.cache import ModelCache
from shardpipe.units import GIB, MIB
from tests.support.profiling import (
    mlp,
    model_spec,
    node,
    profile,
    profile_within,
    run_in_parts,
    save_model,
)

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads peaks from /proc")


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return ModelCache(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def file(tmp_path):
    return tmp_path / "model.onnx"


def reshaping(file, size):
    nodes = [node("Reshape", ["x", "size"], ["y"])]
    return save_model(file, nodes, {"x": ["n", "t"]}, {"y": [size]}, {"size": np.array([size])})


def test_layers_cover_the_model_and_tensors_have_their_typical_sizes(cache, file):
    reports = []
    (step,) = profile(cache, model_spec(mlp(file, 3, 16), h0=(5, 16)), reports.append).steps
    assert [layer.start for layer in step.layers] == [0, *(x.stop for x in step.layers[:-1])]
    assert all(layer.mapped.seconds > 0 and layer.packed.seconds > 0 for layer in step.layers)
    assert {(t.typical_shape, t.size_bytes) for t in step.tensors.values()} == {((5, 16), 320)}
    done = [report.done for report in reports]
    assert done == sorted(done)
    assert done[-1] == reports[-1].total


def test_other_sizes_than_the_profiled_still_run(cache, file):
    nodes = [node("Squeeze", ["x"], ["s"]), node("Softmax", ["s"], ["y"])]
    save_model(file, nodes, {"x": ["n", "t"]}, {"y": None})
    (step,) = profile(cache, model_spec(file)).steps
    cuts = range(1, len(step.layers) + 1)
    values = run_in_parts(cache, step, cuts, True, {"x": np.ones((3, 4), np.float32)})
    assert values["y"].tolist() == [[0.25] * 4] * 3


def test_no_layer_ends_at_a_sequence(cache, file):
    nodes = [
        node("Gelu", ["x"], ["g"], domain="com.microsoft"),
        node("SplitToSequence", ["g"], ["pieces"]),
        node("Identity", ["pieces"], ["same"]),
        node("ConcatFromSequence", ["same"], ["y"], axis=0),
    ]
    save_model(file, nodes, {"x": [2, 2]}, {"y": None}, opsets=[("", 17), ("com.microsoft", 1)])
    (step,) = profile(cache, model_spec(file)).steps
    assert not {"pieces", "same"} & step.tensors.keys()
    assert step.layers[-1].outputs == ("y",)


def test_values_flow_through_operations_and_models(cache, file):
    nodes = [node("ReduceMean", ["x"], ["y"], axes=[2, 3], keepdims=0)]
    save_model(file, nodes, {"x": ["n", 3, "h", "w"]}, {"y": ["n", 3]})
    steps = (
        Step(name="name", op="labels", names=("r", "g", "b"), inputs={"scores": "mean.y"}),
        Step(name="mean", model=Model(uri=str(file)), inputs={"x": "decode.pixels"}),
        Step(name="decode", op="image", width=20, height=10),
    )
    decode, mean, name = profile(cache, PipelineSpec(steps=steps)).steps
    assert mean.tensors["x"].typical_shape == (1, 3, 10, 20)
    assert name.tensors["labels"].typical_shape == (1, 3)
    assert decode.layers[0].mapped.run_bytes > 8 * MIB


def test_another_size_is_tried_if_the_model_rejects_the_first(cache, file):
    (step,) = profile(cache, model_spec(reshaping(file, 16000))).steps
    assert step.tensors["x"].typical_shape == (1, 16000)


def test_the_user_is_asked_for_a_size_that_cannot_be_guessed(cache, file):
    with pytest.raises(InputError, match=r"(?s)x \[1, 128\].*--shape"):
        profile(cache, model_spec(reshaping(file, 77)))
    assert profile(cache, model_spec(file, x=(7, 11))).steps


def test_an_unknown_operator_is_not_blamed_on_the_shapes(cache, file):
    nodes = [node("Wobble", ["x"], ["y"], domain="acme")]
    save_model(file, nodes, {"x": ["n"]}, {"y": ["n"]}, opsets=[("", 17), ("acme", 1)])
    with pytest.raises(InputError, match="Wobble") as caught:
        profile(cache, model_spec(file))
    assert "--shape" not in str(caught.value)


def test_a_profile_is_reused_for_the_same_content_and_shapes(cache, tmp_path):
    first = profile(cache, model_spec(mlp(tmp_path / "a.onnx", 2, 24)))
    copy, reports = mlp(tmp_path / "b.onnx", 2, 24), []
    assert profile(cache, model_spec(copy), reports.append) == first
    assert not reports
    assert profile(cache, model_spec(copy, h0=(2, 24))) != first


@pytest.mark.parametrize("content", [b"", b'{"summary": 1}', b"\xff\x00"])
def test_a_damaged_profile_is_measured_again(cache, file, content):
    spec, reports = model_spec(mlp(file, 1, 8)), []
    profile(cache, spec)
    for stored in cache.root.glob("measurements/profile-*"):
        stored.write_bytes(content)
    assert profile(cache, spec, reports.append).steps
    assert reports


@on_linux
def test_a_model_larger_than_the_budget_is_profiled_within_it_and_anew_with_more(cache, file):
    spec = model_spec(mlp(file, 4, 3500))
    limited = profile_within(cache, spec, 160 * MIB)
    assert all(layer.packed is None for layer in limited.steps[0].layers if layer.weights)
    assert profile_within(cache, spec, 150 * MIB) == limited
    complete = profile_within(cache, spec, GIB)
    assert all(layer.packed for layer in complete.steps[0].layers)
    assert profile_within(cache, spec, 2 * GIB) == complete


@on_linux
def test_a_layer_that_exceeds_the_budget_and_has_no_split_is_refused_with_the_figures(cache, file):
    table = {"table": np.zeros((4096, 4096), np.float32)}
    inputs = {"ids": (TensorProto.INT64, [1, 8])}
    picking = node("GatherElements", ["table", "ids"], ["y"])
    save_model(file, [picking], inputs, {"y": None}, table)
    with pytest.raises(DoesNotFitError, match=r"130 MiB.*64 MiB of weights"):
        profile_within(cache, model_spec(file), 130 * MIB)


@on_linux
@pytest.mark.parametrize("transposed", [False, True])
def test_layers_that_exceed_the_budget_are_measured_in_slices_within_it(cache, file, transposed):
    step = profile_within(cache, model_spec(mlp(file, 2, 4096, transposed)), 140 * MIB).steps[0]
    assert step.tensors["h2"].typical_shape == (1, 4096)
    assert all(layer.mapped.seconds > 0 for layer in step.layers)
    assert not list(cache.directory(step.signature.digest).glob("slice-*"))


@on_linux
def test_a_tensor_whose_size_no_graph_shows_never_passes_the_budget(cache, file):
    nodes = [
        node("Shape", ["x"], ["shape"]),
        node("Mul", ["shape", "factor"], ["size"]),
        node("Tile", ["x", "size"], ["y"]),
    ]
    inputs = {"x": (TensorProto.FLOAT, ["n", "t"])}
    save_model(file, nodes, inputs, {"y": None}, {"factor": np.array([100, 100])})
    with pytest.raises(DoesNotFitError, match="more than that to run"):
        profile_within(cache, model_spec(file), 160 * MIB)
