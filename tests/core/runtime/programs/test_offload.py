"""Offloaded plans for profiled models, checked against the unsplit model."""

import numpy as np
import onnx
import psutil
import pytest
from msgspec.structs import replace
from onnx import TensorProto, helper

from shardpipe.errors import InputError
from shardpipe.models.cache import ModelCache
from shardpipe.planner.planner import make_plan
from shardpipe.runtime.programs import offload
from shardpipe.runtime.session import Session
from shardpipe.units import MIB
from tests.support.graphs import make_model, mlp, random_graph, random_inputs, run_whole, small_cnn
from tests.support.offloading import chunks_of, open_plan, shards_of
from tests.support.profiling import model_spec, profile
from tests.support.pruning import pruned_mlp
from tests.support.shards import assert_close
from tests.support.summaries import cluster_of

ROWS = 4000


@pytest.fixture
def cache(tmp_path):
    return ModelCache(tmp_path / "cache")


def saved(tmp_path, model):
    onnx.save(model, tmp_path / "model.onnx")
    return tmp_path / "model.onnx"


def planned(cache, path, nodes=1, memory_mib=500, splits=("reload",), **fields):
    spec = replace(model_spec(path), splits=splits, **fields)
    cluster = cluster_of([1] * nodes, memory_mib)
    return make_plan(spec, profile(cache, spec), cluster, fallbacks=False)


def assert_matches(cache, plan, path, requests=None):
    requests = requests or [random_inputs(path, seed) for seed in range(3)]
    answer = open_plan(cache, plan)
    for _ in range(2):
        for actual, inputs in zip(answer(requests), requests, strict=True):
            assert_close(actual, run_whole(path, inputs))


def mapped_bytes(cache):
    regions = psutil.Process().memory_maps()
    return sum(region.rss for region in regions if region.path.startswith(str(cache.root)))


@pytest.mark.parametrize("seed", range(6))
def test_random_graphs_keep_their_answers(cache, tmp_path, seed):
    path = saved(tmp_path, random_graph(seed))
    plan = planned(cache, path, nodes=1 + seed % 3)
    assert len(plan.nodes) == 1 + seed % 3
    assert any(node.offloaded_bytes for node in plan.nodes)
    assert_matches(cache, plan, path)


@pytest.mark.parametrize(("nodes", "objective"), [(1, "throughput"), (2, "latency")])
def test_a_layer_larger_than_the_budget_runs_in_slices(cache, tmp_path, nodes, objective):
    path = mlp(tmp_path / "model.onnx", [64, 3000, 3000, 10])
    plan = planned(cache, path, nodes, memory_mib=86, splits=(), objective=objective)
    assert "reload" in plan.splits
    assert sum(bool(chunk.part.edits) for chunk in chunks_of(plan)) > 8
    assert_matches(cache, plan, path)


@pytest.mark.parametrize("split", ["dense-output", "dense-input", "channel", "filter"])
def test_a_named_split_makes_the_slices_that_the_nodes_share(cache, tmp_path, split):
    path = small_cnn(tmp_path / "model.onnx")
    plan = planned(cache, path, nodes=2, splits=("reload", split))
    assert {"reload", split} <= set(plan.splits)
    assert len(plan.nodes) == 2
    assert_matches(cache, plan, path)


def test_the_blocks_of_pruned_layers_are_offloaded_too(cache, tmp_path):
    path = saved(tmp_path, pruned_mlp([1024] * 3, 0.05))
    plan = planned(cache, path, splits=("reload", "sparse"))
    (shard,) = shards_of(plan)
    assert 0 < shard.offloaded_bytes <= shard.weight_bytes < 4 * MIB
    assert_matches(cache, plan, path)


def embedding(opset):
    table = np.random.default_rng(0).standard_normal((ROWS, 64), np.float32)
    ids = helper.make_tensor_type_proto(TensorProto.INT64, ["batch", 5])
    nodes = [helper.make_node("Gather", ["table", "x"], ["y"])]
    return make_model(nodes, {"x": ids}, {"y": ["batch", 5, 64]}, {"table": table}, opset=opset)


@pytest.mark.parametrize("opset", [11, 17])
def test_a_table_is_sliced_by_its_rows_and_still_refuses_a_row_that_it_lacks(
    cache, tmp_path, opset
):
    path = saved(tmp_path, embedding(opset))
    plan = planned(cache, path, nodes=2)
    assert len(chunks_of(plan)) >= 4
    ids = np.random.default_rng(0).integers(-ROWS, ROWS, (40, 5))
    ids[0] = -ROWS, -1, 0, ROWS // 2, ROWS - 1
    assert_matches(cache, plan, path, [{"x": ids}])
    for outside in (ROWS, -ROWS - 1):
        with pytest.raises(InputError):
            open_plan(cache, plan)([{"x": np.full((1, 5), outside)}])


def test_a_product_of_integers_is_sliced_exactly(cache, tmp_path):
    rng = np.random.default_rng(0)
    weights = {"w": rng.integers(-60, 60, (700, 600), np.int8), "zero": np.uint8(3)}
    model = make_model(
        [helper.make_node("MatMulInteger", ["x", "w", "zero"], ["y"])],
        {"x": helper.make_tensor_type_proto(TensorProto.UINT8, ["batch", 700])},
        {"y": helper.make_tensor_type_proto(TensorProto.INT32, ["batch", 600])},
        weights,
    )
    plan, inputs = (
        planned(cache, saved(tmp_path, model)),
        {"x": rng.integers(0, 99, (3, 700), np.uint8)},
    )
    assert len(chunks_of(plan)) > 1
    (actual,) = open_plan(cache, plan)([inputs])
    assert np.array_equal(actual["y"], run_whole(model, inputs)["y"])


def test_the_next_chunk_is_prefetched_while_one_computes_and_each_read_serves_the_batch(
    cache, tmp_path, monkeypatch
):
    path = mlp(tmp_path / "model.onnx", [512] * 9)
    plan = planned(cache, path, memory_mib=78)
    weights = [chunk.weights for chunk in chunks_of(plan)]
    answer, events = open_plan(cache, plan), []
    run, submit = Session.__call__, offload._PREFETCHER.submit
    monkeypatch.setattr(Session, "__call__", lambda *given: events.append("run") or run(*given))
    monkeypatch.setattr(offload._PREFETCHER, "submit", lambda f: events.append("read") or submit(f))
    answer([random_inputs(path, seed) for seed in range(3)])
    assert events.count("read") == weights.count("ahead") > 2
    assert events.count("run") == 3 * len(weights)
    assert events[-6:] == ["run"] * 6


def test_only_resident_weights_stay_also_after_a_bad_request(cache, tmp_path):
    path = mlp(tmp_path / "model.onnx", [1024] * 13)
    plan = planned(cache, path, memory_mib=100, splits=())
    (shard,) = shards_of(plan)
    assert 0 < shard.offloaded_bytes < shard.weight_bytes
    answer, limit_bytes = open_plan(cache, plan), shard.weight_bytes - shard.offloaded_bytes + MIB
    answer([random_inputs(path)])
    assert mapped_bytes(cache) <= limit_bytes
    with pytest.raises(InputError):
        answer([{"x": np.zeros((1, 7), np.float32)}])
    assert mapped_bytes(cache) <= limit_bytes
