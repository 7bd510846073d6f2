"""Writes a trained ResNet-50 as ONNX, its labels and a photograph, without PyTorch."""

import argparse
import json
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper
from PIL import Image
from safetensors.numpy import load_file
from skimage import data

from shardpipe.arrays import Array, Arrays
from shardpipe.errors import ShardpipeError
from shardpipe.models.sink import Sink
from shardpipe.models.sources import WebSource, parse_source
from shardpipe.models.web import WebFile, token_from

REPOSITORY = "microsoft/resnet-50"
BATCH_NORM_EPSILON = 1e-5


class Network:
    """Collects operators and weights. Each method returns the name of the tensor that it makes."""

    def __init__(self, checkpoint: Arrays) -> None:
        self.checkpoint = checkpoint
        self.nodes: list[onnx.NodeProto] = []
        self.weights: list[TensorProto] = []

    def add(self, operator: str, name: str, *inputs: str, **attributes: int | list[int]) -> str:
        node = helper.make_node(operator, inputs, [name], name)
        node.attribute.extend(helper.make_attribute(*item) for item in attributes.items())
        self.nodes.append(node)
        return name

    def weight(self, name: str, values: Array) -> str:
        self.weights.append(numpy_helper.from_array(values.astype(np.float32), name))
        return name

    def convolution(self, name: str, key: str, x: str, stride: int = 1) -> str:
        """Add a convolution, with the batch normalisation after it folded into its weights."""
        kernel = self.checkpoint[f"{key}.convolution.weight"]
        gain, shift, mean, variance = (
            self.checkpoint[f"{key}.normalization.{part}"].astype(np.float64)
            for part in ("weight", "bias", "running_mean", "running_var")
        )
        scale = gain / np.sqrt(variance + BATCH_NORM_EPSILON)
        side = kernel.shape[-1]
        return self.add(
            "Conv",
            name,
            x,
            self.weight(f"{name}.weight", kernel * scale.reshape(-1, 1, 1, 1)),
            self.weight(f"{name}.bias", shift - mean * scale),
            kernel_shape=[side] * 2,
            strides=[stride] * 2,
            pads=[side // 2] * 4,
        )

    def bottleneck(self, name: str, key: str, x: str, stride: int) -> str:
        y = self.convolution(f"{name}.conv1", f"{key}.layer.0", x)
        y = self.add("Relu", f"{name}.relu1", y)
        y = self.convolution(f"{name}.conv2", f"{key}.layer.1", y, stride)
        y = self.add("Relu", f"{name}.relu2", y)
        y = self.convolution(f"{name}.conv3", f"{key}.layer.2", y)
        if f"{key}.shortcut.convolution.weight" in self.checkpoint:
            x = self.convolution(f"{name}.shortcut", f"{key}.shortcut", x, stride)
        return self.add("Relu", f"{name}.relu3", self.add("Add", f"{name}.add", y, x))


def resnet(checkpoint: Arrays, depths: list[int]) -> onnx.ModelProto:
    net = Network(checkpoint)
    x = net.convolution("conv1", "resnet.embedder.embedder", "pixel_values", stride=2)
    x = net.add("Relu", "relu1", x)
    x = net.add("MaxPool", "maxpool", x, kernel_shape=[3, 3], strides=[2, 2], pads=[1] * 4)
    for stage, depth in enumerate(depths):
        for block in range(depth):
            key = f"resnet.encoder.stages.{stage}.layers.{block}"
            stride = 2 if stage > 0 and block == 0 else 1
            x = net.bottleneck(f"layer{stage + 1}.{block}", key, x, stride)
    x = net.add("Flatten", "flatten", net.add("GlobalAveragePool", "avgpool", x))
    weight, bias = checkpoint["classifier.1.weight"], checkpoint["classifier.1.bias"]
    net.add(
        "Gemm", "logits", x, net.weight("fc.weight", weight), net.weight("fc.bias", bias), transB=1
    )
    graph = helper.make_graph(
        net.nodes,
        "resnet50",
        [helper.make_tensor_value_info("pixel_values", TensorProto.FLOAT, ["batch", 3, 224, 224])],
        [helper.make_tensor_value_info("logits", TensorProto.FLOAT, ["batch", len(bias)])],
        net.weights,
    )
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)


@contextmanager
def checkpoint_file(name: str, folder: Path | None, scratch: Path) -> Iterator[Path]:
    if folder:
        yield folder / name
        return
    source = parse_source(f"hf://{REPOSITORY}/{name}")
    assert isinstance(source, WebSource)
    print(f"Downloading {source.name}", file=sys.stderr)
    with tempfile.NamedTemporaryFile(dir=scratch) as file:
        sink = Sink(file, source.name)
        WebFile(source, token_from("HF_TOKEN")).copy_to(sink)
        sink.finish()
        yield Path(file.name)


@contextmanager
def writing(target: Path) -> Iterator[Path]:
    """Write to a temporary name, so that an interrupted build leaves no partial file."""
    partial = target.with_stem(f".{target.stem}")
    yield partial
    partial.rename(target)
    print(f"Wrote {target}", file=sys.stderr)


def build(out: Path, checkpoint: Path | None) -> None:
    out.mkdir(parents=True, exist_ok=True)
    model, labels, photo = out / "resnet50.onnx", out / "labels.txt", out / "coffee.jpg"
    if not photo.exists():
        with writing(photo) as file:
            Image.open(Path(data.data_dir, "coffee.png")).save(file, quality=92)
    if model.exists() and labels.exists():
        return

    with checkpoint_file("config.json", checkpoint, out) as file:
        config = json.loads(file.read_bytes())
    if not labels.exists():
        names = config["id2label"]
        with writing(labels) as file:
            file.write_text("".join(f"{names[str(i)]}\n" for i in range(len(names))), "utf-8")
    if not model.exists():
        with checkpoint_file("model.safetensors", checkpoint, out) as file:
            network = resnet(load_file(file), config["depths"])
        with writing(model) as file:
            onnx.save(network, file)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--out", type=Path, default=Path(__file__).parent / "build", help="where to write"
    )
    parser.add_argument(
        "--checkpoint", type=Path, help=f"a folder with the files of {REPOSITORY}: no download"
    )
    arguments = parser.parse_args()
    try:
        build(arguments.out, arguments.checkpoint)
    except ShardpipeError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
