import shutil

import numpy as np
import onnx
import pytest
from onnx import helper

from shardpipe.units import MIB
from tests.cluster.driver import wait_for
from tests.support.graphs import make_model, mlp
from tests.support.serving import PeakMemory, launched, shardpipe
from tests.support.static_server import static_server

WIDTH = 3953
"""Eight square layers of this width make 500 MB."""


@pytest.fixture(scope="module")
def large_model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("large")
    yield mlp(folder / "large.onnx", [WIDTH] * 9)
    shutil.rmtree(folder)


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SHARDPIPE_CACHE", str(tmp_path / "cache"))
    yield
    shutil.rmtree(tmp_path / "cache", ignore_errors=True)


@pytest.mark.usefixtures("empty_cache")
def test_four_small_workers_serve_500_megabytes_within_their_budget(large_model):
    assert large_model.stat().st_size > 500e6
    requests = [{"x": np.random.default_rng(0).standard_normal((1, WIDTH), np.float32)}]
    with (
        static_server(large_model.parent) as url,
        launched(f"{url}/large.onnx", "--nodes=4", "--memory=280Mi") as served,
        PeakMemory(served) as memory,
    ):
        served.wait_until_ready()
        with served.traffic(large_model, requests):
            pass
        plan, children = served.client.plan(), served.children()
        weights = {shard.id: shard.weight_bytes for s in plan.stages for shard in s.shards}
        idle = {
            node.name: children[node.name].memory_info().rss - sum(map(weights.get, node.shards))
            for node in plan.nodes
        }
        # Where the others can take over, they have to swap shards within the budget, too.
        lost = plan.nodes[0].name
        children[lost].kill()
        if plan.fallbacks[lost]:
            wait_for(lambda: lost not in served.nodes(), "the fallback")
            with served.traffic(large_model, requests):
                pass
    print({name: peak // MIB for name, peak in memory.peaks.items()}, idle)
    assert len(memory.peaks) == 6
    assert max(memory.peaks.values()) <= 280 * MIB
    assert max(idle.values()) <= 90e6


@pytest.mark.usefixtures("empty_cache")
def test_a_weight_that_nothing_divides_is_refused_before_it_is_profiled(tmp_path):
    nodes, shape = [helper.make_node("Add", ["x", "w"], ["y"])], [5120, 5120]
    model = make_model(nodes, {"x": [1]}, {"y": shape}, {"w": np.ones(shape, np.float32)})
    onnx.save(model, tmp_path / "model.onnx")
    done = shardpipe("plan", tmp_path / "model.onnx", "--nodes=2", "--memory=150Mi")
    assert done.returncode == 2
    assert "100 MiB of weights that no split divides" in done.stderr
    assert "Profiling" not in done.stderr
