"""Small model files, and shortcuts for fetching them."""

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from shardpipe.api.spec import Model, Step
from shardpipe.prepare.fetch_model import fetch_step


def matmul(seed=0, side=64):
    weight = np.random.default_rng(seed).random((side, side), np.float32)
    x, y = (helper.make_tensor_value_info(n, TensorProto.FLOAT, [1, side]) for n in "xy")
    node = helper.make_node("MatMul", ["x", "w"], ["y"])
    graph = helper.make_graph([node], "g", [x], [y], [numpy_helper.from_array(weight, "w")])
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)


def matmul_bytes(seed=0, side=64):
    return matmul(seed, side).SerializeToString()


def save_with_external_data(folder, seed=0, location="weights.bin"):
    (folder / location).parent.mkdir(parents=True, exist_ok=True)
    (folder / location).unlink(missing_ok=True)
    onnx.save(matmul(seed), folder / "model.onnx", save_as_external_data=True, location=location)
    return folder / "model.onnx"


def fetch(cache, uri, sha256=None, report=lambda progress: None, token_secret=None):
    model = Model(uri=str(uri), sha256=sha256, token_secret=token_secret)
    return fetch_step(cache, Step(name="model", model=model), report)


def fetched_bytes(cache, uri, sha256=None):
    return cache.original(fetch(cache, uri, sha256).digest).read_bytes()


def kept_files(cache):
    """All files in the cache, except for its lock files."""
    return [p for p in cache.root.rglob("*") if p.is_file() and p.parent.name != "locks"]
