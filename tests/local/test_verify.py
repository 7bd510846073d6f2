import json
import re

import onnx
import pytest

from tests.support.hub import hub_file, hub_root
from tests.support.random_graphs import random_graph
from tests.support.resnet import resnet_example
from tests.support.serving import shardpipe
from tests.support.static_server import static_server

SPLIT = ("--nodes=3", "--splits=pipeline")


def assert_passes(done):
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Splits: pipeline" in done.stdout
    assert float(re.search(r"Passed: the largest error is (\S+)", done.stdout)[1]) <= 1e-4


@pytest.mark.download
def test_resnet_passes():
    assert_passes(shardpipe("verify", resnet_example() / "build" / "resnet50.onnx", *SPLIT))


@pytest.mark.download
@pytest.mark.parametrize("file", ["onnx/model.onnx", "onnx/model_quantized.onnx"])
def test_minilm_passes_from_a_mirror(file, monkeypatch):
    hub_file("Xenova/all-MiniLM-L6-v2", file)
    with static_server(hub_root()) as url:
        monkeypatch.setenv("HF_ENDPOINT", url)
        assert_passes(shardpipe("verify", f"hf://Xenova/all-MiniLM-L6-v2/{file}", *SPLIT))


@pytest.mark.download
def test_a_voice_is_served_but_cannot_be_compared():
    voice = hub_file("rhasspy/piper-voices", "en/en_US/ljspeech/medium/en_US-ljspeech-medium.onnx")
    done = shardpipe("verify", voice, *SPLIT)
    assert done.returncode == 0, done.stderr
    assert "can't be compared: the model has random operators (RandomNormalLike)" in done.stdout
    assert "Passed" not in done.stdout


@pytest.mark.parametrize("seed", range(3))
def test_random_graphs_pass(seed, tmp_path):
    onnx.save(random_graph(seed), tmp_path / "random.onnx")
    assert_passes(shardpipe("verify", tmp_path / "random.onnx", *SPLIT))


def test_plan_for_other_machines_uses_the_faster_ones_most(small_model, tmp_path):
    (tmp_path / "cluster.yaml").write_text(
        "nodes:\n"
        "  - {name: pi4, count: 2, speed: 0.002, memory: 700Mi}\n"
        "  - {name: pi5, speed: 0.006, memory: 3Gi}\n"
        "network: {bandwidth: 940Mbit, latency: 0.3ms}\n"
    )
    options = ("--cluster=cluster.yaml", "--splits=pipeline", "-o", "json")
    done = shardpipe("plan", small_model, *options, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    weights = {
        stage["replicas"][0]["nodes"][0]: stage["shards"][0]["weightBytes"]
        for stage in json.loads(done.stdout)["stages"]
    }
    assert weights.keys() == {"pi4-0", "pi4-1", "pi5"}
    assert weights["pi5"] > max(weights["pi4-0"], weights["pi4-1"])
