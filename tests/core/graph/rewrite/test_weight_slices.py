"""A member reads only its slice of a weight, and its shards stay within their memory figures."""

import os
import sys

import numpy as np
import pytest
from onnx import TensorProto, external_data_helper, numpy_helper

from shardpipe.graph.loader import reader
from shardpipe.graph.rewrite import weight_slices
from shardpipe.memory_model import CODE_BYTES
from shardpipe.models.cache import ModelCache
from shardpipe.prepare.build_shard import build_parts
from shardpipe.profile.meter import resident_bytes
from shardpipe.runtime.programs.registry import is_built, open_program
from shardpipe.runtime.sample_inputs import sample_inputs
from shardpipe.runtime.session import Session
from shardpipe.splits.split import Segment
from shardpipe.splits.splitter import Splitter
from shardpipe.units import MIB
from tests.support.graphs import make_model
from tests.support.profiling import mlp, model_spec, node, profile, residual_cnn
from tests.support.splitting import member_peak_bytes


@pytest.fixture
def cache(tmp_path):
    return ModelCache(tmp_path / "cache")


def shards_of(summary, split, count, packed=()):
    step = summary.steps[0]
    segment = Segment(0, len(step.layers), tuple(range(count)), split, (1.0,) * count)
    return Splitter(step, summary.speed).shard_candidates([segment], packed=packed)


def slice_files(cache):
    return set(cache.root.rglob(f"{weight_slices.SLICE_PREFIX}*"))


@pytest.mark.parametrize("seed", range(12))
def test_any_region_of_a_stored_weight_is_sliced_right(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(weight_slices, "_CHUNK_BYTES", int(rng.choice([3, 40, 500])))
    array = rng.random(rng.integers(2, 9, 1 + seed % 4), np.float32)
    (tmp_path / "data").write_bytes(bytes(8) + array.tobytes())
    stored = TensorProto(name="w", data_type=TensorProto.FLOAT, dims=array.shape)
    reader.set_reference(stored, location="data", offset=8, length=array.nbytes)
    region, slices = [], [slice(None)] * array.ndim
    for axis in range(-array.ndim, 0):
        if rng.random() < 0.6:
            start, stop = sorted(map(int, rng.choice(array.shape[axis] + 1, 2, replace=False)))
            region.append((axis, start, stop))
            slices[axis] = slice(start, stop)
    part = weight_slices.slice_weight(stored, tuple(region), "part", tmp_path)
    external_data_helper.load_external_data_for_tensor(part, str(tmp_path))
    np.testing.assert_array_equal(numpy_helper.to_array(part), array[tuple(slices)])


def test_only_slices_that_are_needed_and_no_byte_range_take_disk(cache, tmp_path):
    summary = profile(cache, model_spec(mlp(tmp_path / "model.onnx", 1, 3000)))
    rows, columns = (
        [shard.program for shard in shards_of(summary, split, 2)]
        for split in ("dense-input", "dense-output")
    )
    build_parts(cache, rows, ahead=columns)
    assert all(is_built(cache, part) for part in rows)
    assert not slice_files(cache)
    build_parts(cache, columns)
    assert sum(file.stat().st_size for file in slice_files(cache)) == 4 * 3000**2


def test_slices_of_old_plans_go_with_the_parts_that_use_them(cache, tmp_path):
    summary = profile(cache, model_spec(mlp(tmp_path / "model.onnx", 1, 120)))
    plans = [[shard.program for shard in shards_of(summary, "dense-output", n)] for n in (2, 3, 5)]
    for age, parts in enumerate(plans):
        known = slice_files(cache)
        build_parts(cache, parts)
        for file in slice_files(cache) - known:
            os.utime(file, (age, age))
    assert sum(file.stat().st_size for file in slice_files(cache)) <= 2 * 4 * 120**2
    assert not all(is_built(cache, part) for part in plans[0])
    for part in (part for parts in plans for part in parts if is_built(cache, part)):
        open_program(cache, part, 1)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells a process's peak")
@pytest.mark.parametrize(
    ("split", "packed"),
    [("dense-output", ()), ("dense-input", (1,)), ("channel", (1,)), ("filter", ())],
)
def test_a_member_stays_within_its_figure_and_not_far_below(cache, tmp_path, split, packed):
    file = tmp_path / "model.onnx"
    model = mlp(file, 3, 2048) if split.startswith("dense") else residual_cnn(file, 2, 64, 96)
    summary = profile(cache, model_spec(model))
    step, shards = summary.steps[0], shards_of(summary, split, 3, packed)
    build_parts(cache, [shard.program for shard in shards])
    values = sample_inputs([step.tensors[tensor.name] for tensor in step.signature.inputs])
    for shard in shards:
        feed = {own: values[name] for own, name in shard.inputs.items()}
        results = open_program(cache, shard.program, 1)(feed)
        values |= {name: results[own] for own, name in shard.outputs.items()}
    own = [shard for shard in shards if shard.member == 1]
    peak_bytes = member_peak_bytes(cache, own, values)
    assert peak_bytes <= sum(p.memory_bytes for p in own) <= 2 * peak_bytes + CODE_BYTES + 2 * MIB


@pytest.mark.skipif(sys.platform != "linux", reason="freed memory may stay resident elsewhere")
def test_the_arena_that_shards_share_is_given_back_when_they_are_dropped():
    nodes = [node("Expand", ["x", "shape"], ["large"]), node("ReduceMax", ["large"], ["y"])]
    model = make_model(nodes, {"x": [1]}, {"y": None}, {"shape": np.array([16 * MIB])})
    sessions = [Session(model.SerializeToString(), 1, False, shares_arena=True) for _ in range(6)]
    before_bytes = resident_bytes()
    for index in range(6):
        sessions[index]({"x": np.ones(1, np.float32)})
    assert 48 * MIB < resident_bytes() - before_bytes < 200 * MIB
    sessions.clear()
    assert resident_bytes() - before_bytes < 16 * MIB
