import re

import msgspec
import numpy as np

from benchmarks.tree_models import FRAMES, Branch, PlainTree, frames
from benchmarks.tree_models import write_tree as write_cnns
from tests.cluster.driver import wait_for
from tests.support.serving import serving, shardpipe
from tests.support.trees import WIDTH, node_model, tree_answer, write_pipeline, write_tree


def test_rows_take_their_own_branches_before_and_after_the_loss_of_a_node(tmp_path):
    random = np.random.default_rng(0)
    batches = [random.standard_normal((rows, WIDTH), np.float32) for rows in [1] * 12 + [2, 3, 16]]
    pipeline = write_tree(tmp_path)
    expected = [tree_answer(tmp_path, x) for x in batches]
    assert {"rare" in answer for answer in expected} == {True, False}

    def check(served):
        for x, answer in zip(batches, expected, strict=True):
            actual = served.infer({"x": x})
            assert actual.keys() == answer.keys()
            for name, array in answer.items():
                np.testing.assert_allclose(actual[name], array, atol=1e-4)

    with serving(pipeline, "--nodes=4", "--splits=pipeline") as served:
        assert len(served.nodes()) == 4
        check(served)
        served.children()["node-1"].kill()
        check(served)
        wait_for(lambda: "node-1" not in served.nodes(), "node-1 to leave the plan")


def test_verify_fills_the_windows_and_names_a_branch_that_it_could_not_try(tmp_path):
    node_model(tmp_path / "node.onnx", 0)
    model = {"uri": "node.onnx"}
    one, other = ({"argmax": "root.logits", "in": [index]} for index in (0, 1))
    steps = [
        {"name": "root", "model": model},
        {"name": "recent", "op": "window", "size": 20, "inputs": {"x": "root.features"}},
        {"name": "one", "model": model, "when": one},
        {"name": "never", "model": model, "inputs": {"x": "one.features"}, "when": other},
    ]
    result = shardpipe("verify", write_pipeline(tmp_path, {"steps": steps}), "--nodes=1")
    assert result.returncode == 0, result.stderr
    assert re.search(r"^y .* ok$", result.stdout, re.MULTILINE)
    assert "No request took the way to never." in result.stdout


def test_a_busy_branch_is_split_in_strips_and_other_frames_pass_it_by(tmp_path):
    spec = write_cnns(Branch(FRAMES, 8, 1, (Branch(8, 32, 2), Branch(2, 8, 1))), tmp_path)
    pipeline = write_pipeline(tmp_path, msgspec.json.decode(msgspec.json.encode(spec)))
    whole = PlainTree(tmp_path)
    with serving(pipeline, "--nodes=2", "--splits=spatial") as served:
        assert re.search(r"^n0: conv.* spatial ", served.stdout, re.MULTILINE)
        assert "Rates of use: n0 80%, n1 20%" in served.stdout
        for x in frames():
            np.testing.assert_allclose(served.infer({"x": x})["logits"], whole(x), atol=1e-4)
