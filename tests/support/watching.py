"""A pipeline for video with a window, and a subscriber that checks every result of it."""

import threading
from contextlib import suppress
from itertools import pairwise

import numpy as np
import onnx
from onnx import helper

from shardpipe.errors import UnavailableError
from shardpipe.protocol.frame_result import decode_result
from tests.cluster.driver import wait_for
from tests.support.camera import HEIGHT, LEVELS, WIDTH, number_of
from tests.support.graphs import make_model, run_whole

WINDOW = 4
FEATURES = 8


def video_spec(folder, depth=2, channels=8):
    """`depth` convolutions make the "features" of a frame, and a window of those makes "y"."""
    random = np.random.default_rng(0)

    def weight(*shape):
        return random.standard_normal(shape, np.float32) * np.float32(np.prod(shape[1:]) ** -0.5)

    node, sizes = helper.make_node, [3, *[channels] * depth, FEATURES]
    weights = {"first": np.array([0])}
    nodes = [
        node("Flatten", ["x"], ["pixels"]),
        node("Gather", ["pixels", "first"], ["level"], axis=1),
        node("AveragePool", ["x"], ["h0"], kernel_shape=[2, 2], strides=[2, 2]),
    ]
    for n, (before, after) in enumerate(pairwise(sizes)):
        weights[f"w{n}"] = weight(after, before, 3, 3) * np.float32(2**0.5)
        nodes.append(node("Conv", [f"h{n}", f"w{n}"], [f"c{n}"], pads=[1] * 4))
        nodes.append(node("Relu", [f"c{n}"], [f"h{n + 1}"]))
    nodes.append(node("GlobalAveragePool", [f"c{depth}"], ["mean"]))
    nodes.append(node("Flatten", ["mean"], ["features"]))
    outputs = {"level": [1, 1], "features": [1, FEATURES]}
    encoder = make_model(nodes, {"x": [1, 3, HEIGHT, WIDTH]}, outputs, weights)
    onnx.save(encoder, folder / "encoder.onnx")

    nodes = [node("Flatten", ["x"], ["row"], axis=0), node("Gemm", ["row", "w"], ["y"], transB=1)]
    weights = {"w": weight(5, WINDOW * FEATURES)}
    head = make_model(nodes, {"x": [WINDOW, 1, FEATURES]}, {"y": [1, 5]}, weights)
    onnx.save(head, folder / "head.onnx")
    return {
        "steps": [
            {"name": "encoder", "model": {"uri": "encoder.onnx"}},
            {"name": "recent", "op": "window", "size": WINDOW, "inputs": {"x": "encoder.features"}},
            {"name": "head", "model": {"uri": "head.onnx"}, "inputs": {"x": "recent.y"}},
        ],
        "outputs": {"level": "encoder.level", "features": "encoder.features", "y": "head.y"},
    }


def assert_results_consistent(results, folder):
    """Check that each frame is answered or counted as dropped, and that each window is right."""
    assert len(results) >= WINDOW
    assert [result.error for result, _ in results if result.error] == []
    for (before, _), (after, _) in pairwise(results):
        assert after.frame - before.frame == 1 + after.dropped - before.dropped
    assert len({(number_of(o["level"].item()) - r.frame) % LEVELS for r, o in results}) == 1
    for stop in range(WINDOW, len(results) + 1):
        window = np.stack([outputs["features"] for _, outputs in results[stop - WINDOW : stop]])
        expected = run_whole(folder / "head.onnx", {"x": window})["y"]
        np.testing.assert_allclose(results[stop - 1][1]["y"], expected, atol=1e-6, rtol=1e-5)


class Subscriber:
    """Collects a source's results until its gateway stops."""

    def __init__(self, client, source):
        self.results = []
        threading.Thread(target=self._follow, args=(client, source), daemon=True).start()

    def more(self, count=2 * WINDOW):
        """Wait for `count` more results, and return all results so far."""
        target_count = len(self.results) + count
        wait_for(lambda: len(self.results) >= target_count, "results")
        return list(self.results)

    def _follow(self, client, source):
        with suppress(UnavailableError):
            for kind, data in client.events(source):
                if kind == "result":
                    self.results.append(decode_result(data))
