import io
import sys

import numpy as np
import pytest
import yaml
from msgspec.structs import replace
from PIL import Image

from shardpipe.errors import InputError
from shardpipe.models.cache import ModelCache
from shardpipe.models.sources import claims
from shardpipe.spec.validation import parse_spec
from shardpipe.units import MIB
from tests.support.graphs import run_whole
from tests.support.profiling import mlp, node, profile, profile_within, save_model
from tests.support.trees import WIDTH, write_tree

X = np.random.default_rng(0).standard_normal((40, WIDTH), np.float32)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tree")


@pytest.fixture(scope="module")
def spec(folder):
    document = yaml.safe_load(write_tree(folder).read_text())["spec"]
    for step in document["steps"]:
        step["model"]["uri"] = str(folder / step["model"]["uri"])
    return parse_spec(document)


@pytest.fixture
def measure(folder, spec, tmp_path):
    def rates(spec=spec, save=np.savez, **arrays):
        save(tmp_path / "samples.npz", **arrays)
        sampled = replace(spec, samples=str(tmp_path / "samples.npz"))
        return profile(ModelCache(folder / "cache"), sampled).rates

    return rates


def fractions(folder, x):
    root = run_whole(folder / "root.onnx", {"x": x})
    left = root["logits"].argmax(1) != 2
    near = run_whole(folder / "left.onnx", {"x": root["features"]})["logits"].argmax(1) == 0
    taken = {"left": left, "right": ~left, "near": left & near, "far": left & ~near}
    return {step: rows.mean() for step, rows in taken.items()}


def test_rates_are_the_fractions_of_the_samples_that_reach_each_step(measure, folder):
    assert 0 not in fractions(folder, X).values()
    assert measure(x=X) == pytest.approx(fractions(folder, X))
    with_batch_axis = X[:7, np.newaxis].astype(float)
    assert measure(save=np.savez_compressed, x=with_batch_axis) == pytest.approx(
        fractions(folder, X[:7])
    )


def test_a_large_file_is_sampled_from_end_to_end(measure, folder):
    assert measure(x=X.repeat(50, axis=0)) == pytest.approx(fractions(folder, X))


def test_a_stated_rate_is_not_overridden(measure, spec):
    steps = tuple(replace(step, rate=0.1) if step.name == "right" else step for step in spec.steps)
    assert measure(replace(spec, steps=steps), x=X).keys() == {"left", "near", "far"}


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"pixels": X}, "no array for the input 'x', only 'pixels'"),
        ({"x": X[:, :5]}, r"\[40, 5\], is no stack of samples"),
        ({"x": X[0]}, "is no stack of samples"),
        ({"x": X[:0]}, "no samples"),
        ({"x": X.astype(object)}, "can't be FP32"),
        ({"x": np.asfortranarray(X)}, "stored by column"),
        ({"x": X, "save": lambda file, x: file.write_text("x")}, "not a file as numpy.savez"),
    ],
)
def test_a_wrong_file_is_named(measure, arrays, message):
    with pytest.raises(InputError, match=rf"spec\.samples, .*samples\.npz: .*{message}"):
        measure(**arrays)


def test_samples_need_a_condition_and_may_lie_on_a_claim(spec):
    with pytest.raises(InputError, match="only for a pipeline that has a step with when"):
        parse_spec({"model": {"uri": "m.onnx"}, "samples": "s.npz"})
    assert claims(replace(spec, samples="pvc://photos/s.npz")) == {"photos"}


@pytest.mark.skipif(sys.platform != "linux", reason="reads peaks from /proc")
def test_a_root_that_is_larger_than_the_budget_is_run_in_spans(tmp_path):
    root, leaf = mlp(tmp_path / "root.onnx", 20, 1024), mlp(tmp_path / "leaf.onnx", 1, 1024)
    x = np.random.default_rng(0).standard_normal((10, 1024), np.float32)
    np.savez(tmp_path / "samples.npz", h0=x)
    best = run_whole(root, {"h0": x})["h20"].argmax(1)
    when = {"argmax": "root.h20", "in": best[:3].tolist()}
    steps = [
        {"name": "root", "model": {"uri": str(root)}},
        {"name": "leaf", "model": {"uri": str(leaf)}, "when": when},
    ]
    spec = parse_spec({"steps": steps, "samples": str(tmp_path / "samples.npz")})
    summary = profile_within(ModelCache(tmp_path / "cache"), spec, 140 * MIB)
    assert summary.rates == {"leaf": np.isin(best, best[:3]).mean()}


def test_samples_may_be_images(measure, tmp_path):
    def png(colour):
        Image.new("RGB", (9, 9), colour).save(file := io.BytesIO(), "PNG")
        return file.getvalue()

    nodes = [node("ReduceMean", ["x"], ["y"], axes=[2, 3], keepdims=0)]
    mean = save_model(tmp_path / "mean.onnx", nodes, {"x": ["n", 3, 4, 4]}, {"y": ["n", 3]})
    step = {"model": {"uri": str(mean)}, "inputs": {"x": "decode.pixels"}}
    steps = [
        {"name": "decode", "op": "image", "width": 4, "height": 4},
        {"name": "colour", **step},
        {"name": "red", **step, "when": {"argmax": "colour.y", "in": [0]}},
    ]
    spec, files = parse_spec({"steps": steps}), list(map(png, ["red", "red", "red", "blue"]))
    assert measure(spec, image=files) == {"red": 0.75}
    with pytest.raises(InputError, match=r"spec\.samples"):
        measure(spec, image=[b"no picture"])
