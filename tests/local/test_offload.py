"""Offloading, on real workers that can't hold the whole model."""

import shutil

import numpy as np
import pytest

from shardpipe.units import MIB
from tests.cluster.driver import wait_for
from tests.support.graphs import mlp
from tests.support.serving import PeakMemory, launched, shardpipe
from tests.support.static_server import static_server
from tests.support.trees import write_tree

WIDTHS = [256, 6500, 6500, 1000, 10]
"""The second layer alone has 161 MiB."""


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reload")
    yield mlp(folder / "model.onnx", WIDTHS)
    shutil.rmtree(folder)


@pytest.fixture(scope="module")
def requests():
    random = np.random.default_rng(0)
    return [{"x": random.standard_normal((rows, WIDTHS[0]), np.float32)} for rows in (1, 1, 2, 1)]


def test_one_worker_serves_a_layer_larger_than_its_budget_and_writes_nothing(model, requests):
    with (
        static_server(model.parent) as url,
        launched(f"{url}/model.onnx", "--nodes=1", "--memory=160Mi") as served,
        PeakMemory(served) as memory,
    ):
        served.wait_until_ready()
        plan, worker = served.client.plan(), served.children()["node-0"]
        written_bytes = worker.io_counters().write_bytes
        with served.traffic(model, requests):
            pass
        assert worker.io_counters().write_bytes == written_bytes
    assert plan.splits == ("reload",)
    assert not plan.degraded_by
    assert memory.peaks["node-0"] <= plan.nodes[0].budget_bytes == 160 * MIB


def test_the_branches_of_a_tree_are_offloaded_too(tmp_path):
    result = shardpipe("verify", write_tree(tmp_path), "--nodes=2", "--splits=reload")
    assert result.returncode == 0, result.stderr
    assert "reload" in result.stdout


def test_the_last_node_offloads_until_the_other_is_back(model, requests):
    with (
        launched(model, "--nodes=2", "--memory=220Mi", "--splits=dense-input") as served,
        PeakMemory(served) as memory,
        served.wait_until_ready().traffic(model, requests) as traffic,
    ):
        assert "reload" not in served.client.plan().splits
        frozen = served.children()["node-1"]
        frozen.suspend()
        try:
            wait_for(lambda: "Degraded. Without node-1" in served.stderr, "the Degraded message")
            traffic.wait_for_responses()
            plan = served.client.plan()
        finally:
            frozen.resume()
        assert (plan.splits, plan.degraded_by) == (("reload",), ("node-1",))
        wait_for(lambda: len(served.nodes()) == 2, "node-1 to return")
        assert "reload" not in served.client.plan().splits
    assert max(memory.peaks["node-0"], memory.peaks["node-1"]) <= 220 * MIB
