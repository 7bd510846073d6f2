"""A seeded two-level tree of models, and its reference outputs computed without shardpipe."""

import numpy as np
import yaml
from onnx import helper

from tests.support.graphs import make_model, run_whole

WIDTH = 32
STEPS = [
    {"name": "root"},
    {"name": "left", "x": "root.features", "when": {"argmax": "root.logits", "in": [0, 1]}},
    {"name": "right", "x": "root.features", "when": {"argmax": "root.logits", "in": [2]}},
    {"name": "near", "x": "left.features", "when": {"argmax": "left.logits", "in": [0]}},
    # This step reads its grandparent's features, which have more rows than its parent's.
    {"name": "far", "x": "root.features", "when": {"argmax": "left.logits", "in": [1, 2]}},
    {"name": "head", "x": "root.features"},
]
OUTPUTS = {
    "logits": ["near.logits", "far.logits", "right.logits"],
    "rare": "right.features",
    "always": "head.logits",
}


def node_model(path, seed):
    """Write a model that computes "features" from "x", and three "logits" from those."""
    random = np.random.default_rng(seed)
    weights = {
        "w": random.standard_normal((WIDTH, WIDTH), np.float32) / WIDTH**0.5,
        "v": random.standard_normal((WIDTH, 3), np.float32),
    }
    nodes = [
        helper.make_node("MatMul", ["x", "w"], ["sum"]),
        helper.make_node("Tanh", ["sum"], ["features"]),
        helper.make_node("MatMul", ["features", "v"], ["logits"]),
    ]
    outputs = {"features": ["batch", WIDTH], "logits": ["batch", 3]}
    model = make_model(nodes, {"x": ["batch", WIDTH]}, outputs, weights)
    path.write_bytes(model.SerializeToString())


def write_pipeline(folder, spec, name="pipeline"):
    resource = {
        "apiVersion": "shardpipe.dev/v1alpha1",
        "kind": "InferencePipeline",
        "metadata": {"name": name},
        "spec": spec,
    }
    (folder / "pipeline.yaml").write_text(yaml.safe_dump(resource))
    return folder / "pipeline.yaml"


def write_tree(folder):
    steps = []
    for seed, step in enumerate(STEPS):
        node_model(folder / f"{step['name']}.onnx", seed)
        steps.append({"name": step["name"], "model": {"uri": f"{step['name']}.onnx"}})
        steps[-1] |= {"inputs": {"x": step["x"]}} if "x" in step else {}
        steps[-1] |= {"when": step["when"]} if "when" in step else {}
    return write_pipeline(folder, {"steps": steps, "outputs": OUTPUTS}, "tree")


def tree_answer(folder, x):
    rows = [_row_answer(folder, row[np.newaxis]) for row in x]
    answer = {name: np.concatenate([row[name] for row in rows]) for name in ("logits", "always")}
    if any("rare" in row for row in rows):
        blank = np.full((1, WIDTH), np.nan, np.float32)
        answer["rare"] = np.concatenate([row.get("rare", blank) for row in rows])
    return answer


def _row_answer(folder, x):
    def run(name, value):
        return run_whole(folder / f"{name}.onnx", {"x": value})

    root = run("root", x)
    answer = {"always": run("head", root["features"])["logits"]}
    if root["logits"].argmax() == 2:
        right = run("right", root["features"])
        return answer | {"logits": right["logits"], "rare": right["features"]}
    left = run("left", root["features"])
    if left["logits"].argmax() == 0:
        return answer | {"logits": run("near", left["features"])["logits"]}
    return answer | {"logits": run("far", root["features"])["logits"]}
