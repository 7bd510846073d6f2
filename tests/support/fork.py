"""A root model with two equal branches, for tests of replanning when the branch rates change."""

import numpy as np
from onnx import helper

from shardpipe.verify.load_generator import Case, LoadGenerator, Tally
from tests.cluster.driver import wait_for
from tests.support.graphs import make_model, run_whole
from tests.support.profiling import mlp

_SHAPE, _DEPTH = (64, 768), 6
"""A branch takes far longer than a message, so that cutting it pays even on a busy machine."""
_BRANCHES = ("day", "night")


def write_fork(folder, base):
    """Write the models, served at `base`, and return a spec that expects 99% to go to `day`."""
    nodes = [helper.make_node("MatMul", ["x", "pick"], ["scores"])]
    weights = {"pick": np.eye(_SHAPE[1], 2, dtype=np.float32)}
    root = make_model(nodes, {"x": ["batch", _SHAPE[1]]}, {"scores": ["batch", 2]}, weights)
    (folder / "root.onnx").write_bytes(root.SerializeToString())
    mlp(folder / "branch.onnx", _DEPTH, _SHAPE[1])
    steps = [{"name": "root", "model": {"uri": f"{base}/root.onnx", "shapes": {"x": [*_SHAPE]}}}]
    for index, name in enumerate(_BRANCHES):
        model = {"uri": f"{base}/branch.onnx", "shapes": {"h0": [*_SHAPE]}}
        steps.append(
            {"name": name, "model": model, "when": {"argmax": "root.scores", "in": [index]}}
        )
    steps[1]["rate"] = 0.99
    outputs = {name: f"{name}.h{_DEPTH}" for name in _BRANCHES}
    return {"steps": steps, "outputs": outputs, "splits": ["pipeline"]}


def nodes_of(plan, step):
    held = (zip(s.shards, r.nodes, strict=True) for s in plan.stages for r in s.replicas)
    return {node for pairs in held for shard, node in pairs if shard.step == step}


def assert_follows_nightfall(folder, infer, plan):
    """Send only `night` requests, and assert that `plan()`, the plan in use, adapts."""
    cases = []
    for seed in range(3):
        h0 = np.random.default_rng(seed).standard_normal(_SHAPE, np.float32)
        answer = run_whole(folder / "branch.onnx", {"h0": h0})[f"h{_DEPTH}"]
        x = np.tile(np.eye(2, _SHAPE[1], dtype=np.float32)[1], (_SHAPE[0], 1))
        cases.append(Case({"x": x, "h0": h0}, {"night": answer}))

    assert plan().rates["night"] < 0.02
    assert len(nodes_of(plan(), "night")) == 1
    with LoadGenerator(infer, cases, clients=3, pause_seconds=0.02) as load:
        wait_for(lambda: plan().rates["night"] == 1, "a plan for the new mix", 240)
        load.wait_for_each(len(load.answers) // 3 + 10)
        assert load.finish(60) == 0
    tally = Tally.of(load.answers)
    assert (tally.failed, tally.wrong) == (0, 0), tally
    assert len(nodes_of(plan(), "night")) > 1
