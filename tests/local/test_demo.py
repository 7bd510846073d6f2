import json
import subprocess
import sys
import urllib.request
from pathlib import Path

import pytest

from tests.support.resnet import resnet_example
from tests.support.serving import serving

pytestmark = pytest.mark.download
DEMO = Path(__file__).parents[2] / "examples" / "resnet50" / "demo.py"


def test_the_demo_prints_a_plan_for_three_workers_and_the_right_label():
    done = subprocess.run([sys.executable, DEMO, resnet_example()], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    plan, _, answer = done.stdout.partition("$ shardpipe infer")
    assert all(f"node-{index}" in plan for index in range(3))
    assert "espresso" in answer


def test_posting_a_jpeg_returns_labels():
    photo = (resnet_example() / "build" / "coffee.jpg").read_bytes()
    with (
        serving(resnet_example() / "pipeline.yaml") as served,
        urllib.request.urlopen(f"http://{served.http}/v2/models/resnet/infer", photo) as reply,
    ):
        outputs = {output["name"]: output["data"] for output in json.load(reply)["outputs"]}
    assert outputs["labels"][0] == "espresso"
    assert outputs["scores"][0] > 0.9
