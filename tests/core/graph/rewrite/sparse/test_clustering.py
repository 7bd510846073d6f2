"""Clustering finds what was planted, invents nothing, and comes out the same on any processor."""

import os
import subprocess
import sys

import numpy as np
import onnx
import pytest

from shardpipe.graph.ir.prepared import PreparedGraph
from shardpipe.graph.loader.prepare import prepare
from shardpipe.graph.rewrite.sparse.clustering import MAX_SIDE, cluster
from shardpipe.graph.rewrite.sparse.pruned_weight import PrunedWeight
from shardpipe.units import MIB
from tests.support.pruning import pruned, pruned_mlp


def clustered(weight, step=64):
    ones = (weight != 0).astype(float)
    parts = [slice(start, start + step) for start in range(0, len(ones), step)]
    degrees = (np.count_nonzero(ones, axis=axis) for axis in (1, 0))
    return cluster(lambda: ((part, ones[part]) for part in parts), *degrees)


@pytest.mark.parametrize("count", [1, 2, 3, 5, 8, 12])
def test_planted_clusters_are_found(count):
    weight = pruned(np.random.default_rng(count), (900, 1500), 0.07, count, outliers=0.1)
    found = clustered(weight)
    assert found.nonzeros.shape == (count, count)
    assert found.nonzeros.sum() == np.count_nonzero(weight)
    assert found.nonzeros.max(axis=1).sum() > 0.89 * found.nonzeros.sum()


def test_a_band_is_put_in_its_order():
    rng = np.random.default_rng(0)
    rows, columns = rng.permutation(600), rng.permutation(600)
    found = clustered(np.abs(rows[:, None] - columns) < 40)
    assert abs(np.corrcoef(found.rows, rows)[0, 1]) > 0.95


@pytest.mark.parametrize("width", [500, MAX_SIDE + 1])
def test_rows_and_columns_without_weights_are_the_first_cluster(width):
    weight = pruned(np.random.default_rng(0), (40, width), 0.4)
    weight[::4], weight[:, ::5] = 0, 0
    found = clustered(weight)
    assert np.array_equal(found.rows == 0, ~weight.any(axis=1))
    assert np.array_equal(found.columns == 0, ~weight.any(axis=0))


def test_the_order_of_summing_changes_no_label():
    weight = pruned(np.random.default_rng(0), (300, 400), 0.03, 7, outliers=0.3)
    for one, other in zip(clustered(weight, 1), clustered(weight, 300), strict=True):
        assert np.array_equal(one, other)


ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1"}
_CLUSTER = """
import sys
from pathlib import Path
from shardpipe.graph.ir.prepared import PreparedGraph
from shardpipe.graph.rewrite.sparse.pruned_weight import PrunedWeight
from shardpipe.profile.meter import Growth

folder = Path(sys.argv[1])
weight, growth = PrunedWeight(PreparedGraph.load(folder), folder, "w0", True), Growth()
print(weight.matrix.clustering, growth.peak_bytes())
"""


def test_another_process_with_other_kernels_agrees_in_little_memory(tmp_path):
    onnx.save(pruned_mlp([25088, 600], 0.01, clusters=9), tmp_path / "model.onnx")
    prepare(tmp_path / "model.onnx", tmp_path)
    old = {"OPENBLAS_CORETYPE": "Nehalem" if os.uname().machine == "x86_64" else "ARMV8"}
    command, env = [sys.executable, "-c", _CLUSTER, tmp_path], os.environ | old | ONE_THREAD
    digest, peak_bytes = subprocess.check_output(command, env=env, text=True).split()
    assert int(peak_bytes) < 14 * MIB

    def here():
        return PrunedWeight(PreparedGraph.load(tmp_path), tmp_path, "w0", True).matrix.clustering

    [cached] = tmp_path.glob("clusters-*")
    cached.write_bytes(cached.read_bytes()[:1000])
    assert here() == digest
    for file in ("model.onnx", "graph.weights"):
        (tmp_path / file).unlink()
    assert here() == digest
