"""A tree of seven convolutional models with seeded weights, and frames that reach all its leaves.

Each model reads its parent's feature map, as in "Efficient Computer Vision on Edge Devices with
Pipeline-Parallel Hierarchical Neural Networks". In place of training, each decision is given the
threshold that sends a set number of the frames each way.
"""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import onnx
import onnxruntime as ort
from onnx import TensorProto, helper, numpy_helper

from benchmarks.baseline import serve_timings
from benchmarks.zoo import ModelWriter
from shardpipe.api.spec import PipelineSpec
from shardpipe.arrays import Array
from shardpipe.spec.validation import parse_spec

FRAMES = 10
ROOT = "n"
_FRAME_SHAPE = (3, 64, 64)
_CLASSES = 10


@dataclass(frozen=True)
class Branch:
    frames: int
    """The number of frames that reach this model."""
    channels: int
    convolutions: int
    children: tuple["Branch", ...] = ()


TREE = Branch(
    *(FRAMES, 96, 4),
    (
        Branch(4, 192, 4, (Branch(2, 384, 4), Branch(2, 128, 4))),
        Branch(6, 192, 5, (Branch(3, 512, 3), Branch(3, 320, 4))),
    ),
)


def frames() -> Array:
    """Noise, each frame with its own brightness and contrast in each colour."""
    random = np.random.default_rng(0)
    brightness, contrast = random.uniform(-1, 1, (2, FRAMES, 1, _FRAME_SHAPE[0], 1, 1))
    noise = random.standard_normal((FRAMES, 1, *_FRAME_SHAPE))
    return (brightness + contrast * noise).astype(np.float32)


def write_tree(tree: Branch, folder: Path) -> PipelineSpec:
    """Write the models and return the spec. Branch rates are left to be measured on the frames."""
    folder.mkdir(parents=True, exist_ok=True)
    np.savez(folder / "frames.npz", x=frames())
    steps = _write(tree, ROOT, list(frames()), folder, {})
    leaves = [f"{name}.logits" for name in _leaves(tree, ROOT)]
    return parse_spec(
        {"steps": steps, "outputs": {"logits": leaves}, "samples": str(folder / "frames.npz")}
    )


class PlainTree:
    """The tree in plain ONNX Runtime with one thread: a session for each model, and a loop."""

    def __init__(self, folder: Path) -> None:
        options = ort.SessionOptions()
        options.intra_op_num_threads = 1
        self._sessions = {
            file.stem: ort.InferenceSession(file, options, providers=["CPUExecutionProvider"])
            for file in folder.glob("*.onnx")
        }

    def __call__(self, x: Array, name: str = ROOT) -> Array:
        logits, *features = self._sessions[name].run(None, {"x": x})
        return self(features[0], _child(name, logits.argmax())) if features else logits


def _child(name: str, index: int) -> str:
    return f"{name}{index}"


def _leaves(branch: Branch, name: str) -> list[str]:
    below = (_leaves(child, _child(name, index)) for index, child in enumerate(branch.children))
    return [leaf for leaves in below for leaf in leaves] or [name]


def _write(
    branch: Branch, name: str, inputs: list[Array], folder: Path, step_graph: Mapping[str, object]
) -> list[dict[str, object]]:
    """The steps for this branch and those below it."""
    file = folder / f"{name}.onnx"
    with file.open("wb") as stream:
        _Model(stream).write(branch, name, inputs[0].shape)
    steps = [{"name": name, "model": {"uri": str(file)}, **step_graph}]
    if not branch.children:
        return steps

    session = ort.InferenceSession(file, providers=["CPUExecutionProvider"])
    logits, features = zip(*(session.run(None, {"x": x}) for x in inputs), strict=True)
    margins = np.array([second - first for ((first, second),) in logits])
    count = branch.children[0].frames
    threshold = np.sort(margins)[count - 1 : count + 1].mean()
    _bias_first_class(file, threshold)
    for index, child in enumerate(branch.children):
        own = [
            y for y, margin in zip(features, margins, strict=True) if (margin > threshold) == index
        ]
        when = {"argmax": f"{name}.logits", "in": [index]}
        child_fields = {"inputs": {"x": f"{name}.features"}, "when": when}
        steps += _write(child, _child(name, index), own, folder, child_fields)
    return steps


class _Model(ModelWriter):
    def write(self, branch: Branch, name: str, shape: tuple[int, ...]) -> None:
        """3x3 convolutions, a pooling that halves the map, and a dense layer on its mean."""
        self._random = np.random.default_rng(list(name.encode()))
        x, (_, before, height, width) = "x", shape
        for index in range(1, branch.convolutions + 1):
            x = self.relu(self.convolution(f"conv{index}", x, (before, branch.channels), [3, 3]))
            before = branch.channels
        x = self.pool("features", x, [2, 2], [2, 2])
        classes = len(branch.children) or _CLASSES
        self.classifier(self.add("GlobalAveragePool", "mean", x), [before, classes], first=1)
        self._nodes[-1].output[0] = "logits"
        shapes = {"x": shape, "logits": (1, classes)}
        if branch.children:
            shapes["features"] = (1, before, height // 2, width // 2)
        given, *made = (
            helper.make_tensor_value_info(tensor, TensorProto.FLOAT, sizes)
            for tensor, sizes in shapes.items()
        )
        graph = helper.make_graph(self._nodes, name, [given], made)
        whole = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
        self._file.write(whole.SerializeToString())


def _bias_first_class(file: Path, amount: float) -> None:
    model = onnx.load(file)
    bias = next(weight for weight in model.graph.initializer if weight.name == "fc1.bias")
    shifted = numpy_helper.to_array(bias) + np.array([amount, 0], np.float32)
    bias.CopyFrom(numpy_helper.from_array(shifted, bias.name))
    onnx.save(model, file)


def _main(folder: str, file: str, address: str) -> None:
    """Run as the baseline. Each timing covers all the frames, so that it has the whole mix."""
    tree, given = PlainTree(Path(folder)), np.load(file)["x"]
    serve_timings(lambda: [tree(x) for x in given], address, len(given))


if __name__ == "__main__":
    _main(*sys.argv[1:])
