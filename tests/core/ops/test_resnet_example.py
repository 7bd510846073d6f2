import subprocess
import sys

import numpy as np
import onnxruntime
import pytest
import yaml

from shardpipe.ops.registry import operation_of
from shardpipe.spec.validation import parse_spec
from tests.support.resnet import EXAMPLE, resnet_example

pytestmark = pytest.mark.download


def test_the_examples_steps_call_the_coffee_an_espresso():
    folder = resnet_example()
    document = yaml.safe_load((folder / "pipeline.yaml").read_text())
    image, model, labels = parse_spec(document["spec"]).steps
    photos = np.array([(folder / "build/coffee.jpg").read_bytes()] * 2, dtype=object)

    pixels = operation_of(image).open(None)({"image": photos})["pixels"]
    session = onnxruntime.InferenceSession(folder / model.model.uri)
    (logits,) = session.run(["logits"], {"pixel_values": pixels})
    answer = operation_of(labels).open(folder / labels.file)({"scores": logits})

    assert answer["labels"][:, 0].tolist() == [b"espresso"] * 2
    assert answer["scores"][0, 0] > 0.9


def test_a_second_build_touches_nothing():
    out = resnet_example() / "build"
    before = {path: path.stat().st_mtime_ns for path in out.iterdir()}
    subprocess.run([sys.executable, EXAMPLE / "build.py", "--out", out], check=True)
    assert {path: path.stat().st_mtime_ns for path in out.iterdir()} == before
