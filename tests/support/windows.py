"""A pipeline with two chained windows, and its expected responses, computed without shardpipe."""

import numpy as np

from tests.support.graphs import run_whole
from tests.support.trees import WIDTH, node_model


def window_spec(uri):
    return {
        "steps": [
            {"name": "encode", "model": {"uri": str(uri)}},
            {"name": "recent", "op": "window", "size": 4, "inputs": {"x": "encode.features"}},
            {"name": "pool", "op": "pyramid", "levels": 1, "inputs": {"x": "recent.y"}},
            {"name": "later", "op": "window", "size": 3, "stride": 2, "inputs": {"x": "pool.y"}},
        ],
        "outputs": {"recent": "recent.y", "later": "later.y"},
    }


def write_encoder(folder):
    node_model(folder / "encode.onnx", 0)
    return folder / "encode.onnx"


class Clip:
    """An endless, seeded sequence of frames, each with its expected response."""

    def __init__(self, encoder, seed):
        self._encoder = encoder
        self._random = np.random.default_rng(seed)
        self._features, self._pooled = [], []
        self.frames, self._responses = [], []

    def more(self, count):
        """Generate `count` more frames, and return their indices."""
        rows = self._random.standard_normal((count, 1, WIDTH), np.float32)
        features = run_whole(self._encoder, {"x": rows[:, 0]})["features"]
        for x, frame_features in zip(rows, features[:, None], strict=True):
            self.frames.append({"x": x})
            self._responses.append(self._response(frame_features))
        return range(len(self.frames) - count, len(self.frames))

    def check(self, index, outputs):
        expected = self._responses[index]
        assert outputs.keys() == expected.keys(), f"frame {index}"
        for name, array in expected.items():
            assert outputs[name].shape == array.shape
            np.testing.assert_allclose(outputs[name], array, atol=1e-4, err_msg=f"frame {index}")

    def _response(self, features):
        self._features.append(features)
        if len(self._features) < 4:
            return {}
        recent = np.stack(self._features[-4:])
        self._pooled.append(recent.max(axis=0, keepdims=True))
        if len(self._pooled) < 3 or not len(self._pooled) % 2:
            return {"recent": recent}
        return {"recent": recent, "later": np.stack(self._pooled[-3:])}
