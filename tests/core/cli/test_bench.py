"""`shardpipe bench` against a real pipeline."""

import json

import onnx
import pytest
from onnx import helper

from tests.support.graphs import make_model, mlp
from tests.support.serving import serving, shardpipe


@pytest.fixture(scope="module", autouse=True)
def _own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SHARDPIPE_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with serving(mlp(tmp_path_factory.mktemp("bench") / "m.onnx", [2, 8, 2]), "--nodes=1") as up:
        yield up


def test_the_table_sets_measurements_beside_the_prediction(served):
    done = shardpipe("bench", "--url", served.http, "--seconds=0")
    assert done.returncode == 0, done.stderr
    for words in ("Predicted", "Latency, alone", "Requests/s, 3 at once", "0 failed, 0 differed"):
        assert words in done.stdout


def test_json_has_the_figures_for_given_inputs(served):
    options = ("--seconds=0", "--concurrency=2", "-o", "json")
    figures = json.loads(shardpipe("bench", "[[1, 2]]", "--url", served.http, *options).stdout)
    assert figures["concurrency"] == 2
    assert figures["predicted"]["throughput"] == served.client.plan().predicted.throughput
    for stats in (figures["latencySeconds"], figures["throughput"]):
        assert 0 < stats["low"] <= stats["median"] <= stats["high"]


def test_a_bad_input_exits_2(served):
    done = shardpipe("bench", "[[1, 2, 3]]", "--url", served.http)
    assert (done.returncode, done.stdout) == (2, "")


def test_answers_that_differ_exit_1(tmp_path):
    noise = helper.make_node("RandomUniformLike", ["x"], ["y"])
    onnx.save(make_model([noise], {"x": [4]}, {"y": [4]}), tmp_path / "noise.onnx")
    with serving(tmp_path / "noise.onnx", "--nodes=1") as served:
        done = shardpipe("bench", "--url", served.http, "--seconds=0", "-o", "json")
    assert done.returncode == 1
    assert json.loads(done.stdout)["answers"]["wrong"] > 0
