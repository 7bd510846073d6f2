"""The models that are measured, each built or fetched once into the tests' cache.

ResNet-50 and MiniLM are trained. The others have their papers' architectures and seeded weights,
scaled so that activations stay near 1, and end in logits: a softmax would hide errors.
"""

import fcntl
import hashlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from shardpipe.graph.ir.protobuf_scanner import DELIMITED, encode_field
from tests.support.hub import cache_root, hub_file
from tests.support.resnet import resnet_example

Shape = list[int | str]


class ModelWriter:
    """Writes a model from "x" to "y". Each method returns the name of the tensor that it makes.

    Protobuf merges a message that is given again, so each weight goes to the file as it is drawn.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._random = np.random.default_rng(0)
        self._nodes: list[onnx.NodeProto] = []

    def add(self, operator: str, name: str, *inputs: str, **attributes: Any) -> str:
        self._nodes.append(helper.make_node(operator, inputs, [name], name, **attributes))
        return name

    def relu(self, x: str) -> str:
        return self.add("Relu", f"{x}.relu", x)

    def convolution(
        self,
        name: str,
        x: str,
        channels: tuple[int, int],
        kernel: list[int],
        *,
        stride: int = 1,
        pad: int | None = None,
        group: int = 1,
        gain: float = 2,
    ) -> str:
        """`gain` multiplies the mean square, which a ReLU halves."""
        before, after = channels
        axes = len(kernel)
        return self.add(
            "Conv",
            name,
            x,
            *self._parameters(name, [after, before // group, *kernel], gain),
            kernel_shape=kernel,
            strides=[stride] * axes,
            pads=[kernel[0] // 2 if pad is None else pad] * 2 * axes,
            group=group,
        )

    def pool(
        self,
        name: str,
        x: str,
        kernel: list[int],
        strides: list[int],
        pads: list[int] | None = None,
    ) -> str:
        pads = (pads or [0] * len(kernel)) * 2
        return self.add("MaxPool", name, x, kernel_shape=kernel, strides=strides, pads=pads)

    def classifier(self, x: str, widths: list[int], first: int = 6) -> None:
        x = self.add("Flatten", "flatten", x)
        for index in range(len(widths) - 1):
            name, is_last = f"fc{first + index}", index == len(widths) - 2
            weights = self._parameters(name, [widths[index + 1], widths[index]], gain=1)
            x = self.add("Gemm", name, x, *weights, transB=1)
            if not is_last:
                x = self.relu(x)

    def finish(self, name: str, x: Shape, y: Shape) -> None:
        self._nodes[-1].output[0] = "y"
        graph = helper.make_graph(
            self._nodes,
            name,
            [helper.make_tensor_value_info("x", TensorProto.FLOAT, x)],
            [helper.make_tensor_value_info("y", TensorProto.FLOAT, y)],
        )
        whole = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
        self._file.write(whole.SerializeToString())

    def _parameters(self, name: str, shape: list[int], gain: float) -> tuple[str, str]:
        deviation = math.sqrt(gain / math.prod(shape[1:]))
        return (
            self._weight(f"{name}.weight", shape, deviation),
            self._weight(f"{name}.bias", shape[:1], 0.05),
        )

    def _weight(self, name: str, shape: list[int], deviation: float) -> str:
        values = self._random.random(shape, np.float32)
        values -= 0.5
        values *= deviation * math.sqrt(12)
        part = onnx.GraphProto(initializer=[numpy_helper.from_array(values, name)])
        del values
        number = onnx.ModelProto.GRAPH_FIELD_NUMBER
        self._file.write(encode_field(number, DELIMITED, part.SerializeToString()))
        return name


def _alexnet(net: ModelWriter) -> None:
    """The single-tower form that torchvision has."""
    x = net.relu(net.convolution("conv1", "x", (3, 64), [11, 11], stride=4, pad=2))
    x = net.pool("pool1", x, [3, 3], [2, 2])
    x = net.pool("pool2", net.relu(net.convolution("conv2", x, (64, 192), [5, 5])), [3, 3], [2, 2])
    for index, channels in enumerate([(192, 384), (384, 256), (256, 256)], 3):
        x = net.relu(net.convolution(f"conv{index}", x, channels, [3, 3]))
    net.classifier(net.pool("pool5", x, [3, 3], [2, 2]), [9216, 4096, 4096, 1000])
    net.finish("alexnet", ["batch", 3, 224, 224], ["batch", 1000])


def _vgg16(net: ModelWriter) -> None:
    x, before = "x", 3
    for block, (width, depth) in enumerate([(64, 2), (128, 2), (256, 3), (512, 3), (512, 3)], 1):
        for index in range(1, depth + 1):
            x = net.relu(net.convolution(f"conv{block}_{index}", x, (before, width), [3, 3]))
            before = width
        x = net.pool(f"pool{block}", x, [2, 2], [2, 2])
    net.classifier(x, [25088, 4096, 4096, 1000])
    net.finish("vgg16", [1, 3, 224, 224], [1, 1000])


def _c3d(net: ModelWriter) -> None:
    x, before = "x", 3
    for block, (width, depth) in enumerate([(64, 1), (128, 1), (256, 2), (512, 2), (512, 2)], 1):
        for letter in "ab"[:depth]:
            x = net.relu(net.convolution(f"conv{block}{letter}", x, (before, width), [3, 3, 3]))
            before = width
        window = [1 if block == 1 else 2, 2, 2]
        x = net.pool(f"pool{block}", x, window, window, [0, 1, 1] if block == 5 else None)
    net.classifier(x, [8192, 4096, 4096, 487])
    net.finish("c3d", [1, 3, 16, 112, 112], [1, 487])


def _xception(net: ModelWriter) -> None:
    """With batch normalisation folded into the convolutions, as exporters do."""

    def separable(name: str, x: str, before: int, after: int, gain: float = 2) -> str:
        x = net.convolution(f"{name}.depthwise", x, (before, before), [3, 3], group=before, gain=1)
        return net.convolution(f"{name}.pointwise", x, (before, after), [1, 1], gain=gain)

    def reduce(name: str, x: str, widths: tuple[int, int, int], *, relu: bool = True) -> str:
        before, middle, after = widths
        y = separable(f"{name}.1", net.relu(x) if relu else x, before, middle)
        y = separable(f"{name}.2", net.relu(y), middle, after, gain=0.5)
        y = net.pool(f"{name}.pool", y, [3, 3], [2, 2], [1, 1])
        skip = net.convolution(f"{name}.skip", x, (before, after), [1, 1], stride=2, gain=0.5)
        return net.add("Add", name, y, skip)

    x = net.relu(net.convolution("conv1", "x", (3, 32), [3, 3], stride=2, pad=0))
    x = net.relu(net.convolution("conv2", x, (32, 64), [3, 3], pad=0))
    x = reduce("block1", x, (64, 128, 128), relu=False)
    x = reduce("block2", x, (128, 256, 256))
    x = reduce("block3", x, (256, 728, 728))
    for block in range(4, 12):
        y = x
        for index, gain in enumerate([2, 2, 0.25], 1):
            y = separable(f"block{block}.{index}", net.relu(y), 728, 728, gain)
        x = net.add("Add", f"block{block}", y, x)
    x = reduce("block12", x, (728, 728, 1024))
    x = net.relu(separable("conv3", x, 1024, 1536))
    x = net.relu(separable("conv4", x, 1536, 2048))
    net.classifier(net.add("GlobalAveragePool", "avgpool", x), [2048, 1000], first=1)
    net.finish("xception", [1, 3, 299, 299], [1, 1000])


def _empty(net: ModelWriter) -> None:
    """Passes 600 KB on unchanged, so that only the serving is measured."""
    net.add("Identity", "stage", "x")
    net.finish("empty", [1, 3, 224, 224], [1, 3, 224, 224])


def _tiny(net: ModelWriter) -> None:
    """A few milliseconds of work, for long series of faults and for trying the benchmarks."""
    x, before = "x", 3
    for index in range(1, 9):
        x = net.relu(net.convolution(f"conv{index}", x, (before, 32), [3, 3]))
        before = 32
    net.classifier(net.add("GlobalAveragePool", "avgpool", x), [32, 10], first=1)
    net.finish("tiny", [1, 3, 32, 32], [1, 10])


_SEEDED: dict[str, Callable[[ModelWriter], None]] = {
    "alexnet": _alexnet,
    "vgg16": _vgg16,
    "xception": _xception,
    "c3d": _c3d,
    "empty": _empty,
    "tiny": _tiny,
}
NAMES = (*_SEEDED, "resnet50", "minilm")


def shapes(name: str) -> dict[str, tuple[int, ...]]:
    """The sizes at which a model's free axes are measured, where they are not all 1."""
    if name == "minilm":
        return dict.fromkeys(("input_ids", "attention_mask", "token_type_ids"), (1, 128))
    return {}


def model(name: str) -> Path:
    """The ONNX file of one of `NAMES`."""
    if name == "resnet50":
        return resnet_example() / "build" / "resnet50.onnx"
    if name == "minilm":
        return hub_file("Xenova/all-MiniLM-L6-v2", "onnx/model.onnx")
    version = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:12]
    target = cache_root() / f"zoo-{version}" / f"{name}.onnx"
    target.parent.mkdir(parents=True, exist_ok=True)
    with target.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not target.exists():
            partial = target.with_suffix(".partial")
            with partial.open("wb") as file:
                _SEEDED[name](ModelWriter(file))
            partial.rename(target)
    return target
