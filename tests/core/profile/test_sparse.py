"""The profiler finds pruned layers, and their blocks stay within the predicted memory."""

import sys

import onnx
import pytest

from shardpipe.models.cache import ModelCache
from shardpipe.planner.model.sparse_variants import summary_variants
from shardpipe.prepare.build_shard import build_parts
from shardpipe.runtime.programs.registry import is_built, open_program
from shardpipe.runtime.sample_inputs import sample_inputs
from shardpipe.splits.split import Segment
from shardpipe.splits.splitter import Splitter
from tests.support.profiling import model_spec, profile
from tests.support.pruning import pruned_mlp
from tests.support.splitting import feed, member_peak_bytes


@pytest.fixture(scope="module")
def profiled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pruned")
    onnx.save(pruned_mlp([6000, 2000], 0.15, clusters=2), folder / "model.onnx")
    cache = ModelCache(folder / "cache")
    return cache, profile(cache, model_spec(folder / "model.onnx"))


def shards_of(summary, count):
    [step] = summary_variants(summary, ["sparse"])[-1].steps
    segment = Segment(0, len(step.layers), tuple(range(count)), "sparse", (1.0,) * count)
    return Splitter(step, summary.speed).shard_candidates([segment])


def test_clusters_and_a_crossover_are_in_the_summary(profiled):
    [pattern] = profiled[1].steps[0].metadata.pruned.values()
    assert (pattern.rows, pattern.columns) == ((1000, 1000), (3000, 3000))
    assert 0 < pattern.crossover <= 1


def test_a_large_fallback_is_clustered_ahead_but_not_written(profiled):
    cache, summary = profiled
    [whole] = shards_of(summary, 1)
    [clusters] = cache.root.rglob("clusters-*")
    clusters.unlink()
    build_parts(cache, [], ahead=[whole.program])
    assert clusters.exists()
    assert not is_built(cache, whole.program)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells a process's peak")
def test_members_stay_within_their_memory_figures(profiled):
    cache, summary = profiled
    shards = shards_of(summary, 2)
    build_parts(cache, [shard.program for shard in shards])
    values = sample_inputs([summary.steps[0].tensors["x"]])
    for shard in shards:
        results = open_program(cache, shard.program, 1)(feed(shard, values))
        values |= {name: results[local].copy() for local, name in shard.outputs.items()}
    for member in (0, 1):
        own = [shard for shard in shards if shard.member == member]
        assert member_peak_bytes(cache, own, values) <= sum(shard.memory_bytes for shard in own)
