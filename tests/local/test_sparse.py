"""Pruned layers on real workers: lost nodes, the budget and `verify`."""

import numpy as np
import onnx
import pytest

from shardpipe.units import MIB
from tests.cluster.driver import wait_for
from tests.support.graphs import run_whole
from tests.support.pruning import pruned_mlp, with_sparse_initializers
from tests.support.serving import PeakMemory, launched, serving, shardpipe
from tests.support.shards import assert_close
from tests.support.splitting import floats


@pytest.fixture(scope="module")
def clustered(tmp_path_factory):
    file = tmp_path_factory.mktemp("models") / "clustered.onnx"
    onnx.save(with_sparse_initializers(pruned_mlp([1200, 600, 300], 0.06, clusters=3)), file)
    return file


def test_requests_outlive_all_but_one_member_of_their_group(clustered):
    random = np.random.default_rng(0)
    requests = [{"x": floats(random, rows, 1200)} for rows in (1, 3, 70)]
    with (
        serving(clustered, "--nodes=3", "--splits=sparse") as served,
        served.traffic(clustered, requests) as traffic,
    ):
        for count in (3, 2):
            plan = served.client.plan()
            assert (plan.splits, len(plan.nodes)) == (("sparse",), count)
            victim = plan.nodes[0 if count == 3 else -1].name
            served.children()[victim].kill()
            wait_for(lambda lost=victim: lost not in served.nodes(), "the fallback")
            traffic.wait_for_responses()
        assert served.client.plan().splits == ("sparse",)


def test_verify_compares_blocks_with_the_whole(clustered):
    done = shardpipe("verify", clustered, "--nodes=2", "--splits=sparse")
    assert done.returncode == 0, done.stderr
    assert "sparse" in done.stdout + done.stderr


def test_a_weight_larger_than_the_only_node_is_clustered_and_served_within_its_budget(tmp_path):
    file, inputs = tmp_path / "large.onnx", {"x": floats(np.random.default_rng(0), 1, 12000)}
    onnx.save(pruned_mlp([12000, 4000], 0.02, clusters=2), file)
    with (
        launched(file, "--nodes=1", "--memory=170Mi", "--splits=sparse") as served,
        PeakMemory(served) as memory,
    ):
        served.wait_until_ready()
        assert served.client.plan().splits == ("sparse",)
        assert_close(served.infer(inputs), run_whole(file, inputs))
    assert memory.peaks["node-0"] <= 170 * MIB
