"""Pruned weights are kept as blocks where that was measured to be faster, or is all that fits."""

import numpy as np
import pytest
from msgspec.structs import replace

from shardpipe.api.graph_edits import BlockMatMul
from shardpipe.api.summary import LayerCost
from shardpipe.errors import InputError
from shardpipe.planner.planner import make_plan
from shardpipe.units import MIB
from tests.support.graphs import run_whole
from tests.support.pruning import PrunedSubject, pruned_mlp
from tests.support.shards import assert_close
from tests.support.splitting import floats
from tests.support.summaries import BASE_BYTES, SPEED, cluster_of, model_spec


@pytest.fixture(scope="module")
def subject(tmp_path_factory):
    """Two layers of 16 MiB each, with 5% of the weights nonzero."""
    inputs = {"x": floats(np.random.default_rng(0), 1, 2048)}
    model = pruned_mlp([2048] * 3, 0.05, batch=1)
    return PrunedSubject(model, inputs, tmp_path_factory.mktemp("pruned"))


def measured(subject, crossover):
    [step] = subject.summary.steps
    pruned = {index: replace(p, crossover=crossover) for index, p in subject.pruned.items()}
    costs = [LayerCost(1.0 if layer.weights else 1e-4, 0, 0, 0) for layer in step.layers]
    step = replace(
        step,
        signature=replace(step.signature, digest="0" * 64),
        layers=tuple(
            replace(x, mapped=c, packed=c) for x, c in zip(step.layers, costs, strict=True)
        ),
        metadata=replace(step.metadata, pruned=pruned),
    )
    return replace(subject.summary, steps=(step,), speed=SPEED)


def shards(plan):
    return [shard for stage in plan.stages for shard in stage.shards]


def bands(plan):
    edits = (x for shard in shards(plan) for x in shard.program.edits)
    return [band for x in edits if isinstance(x, BlockMatMul) for band in x.bands]


def assert_answers_as_whole(subject, plan):
    [first, *_] = shards(plan)[0].inputs.values()
    values = subject.run(shards(plan), {first: subject.inputs["x"]})
    [last] = shards(plan)[-1].outputs.values()
    assert_close({"y": values[last]}, run_whole(subject.file, subject.inputs))


@pytest.mark.parametrize("objective", ["throughput", "latency"])
@pytest.mark.parametrize(("crossover", "is_used"), [(0.25, True), (0.04, False)])
def test_blocks_are_used_where_they_were_measured_to_win(subject, objective, crossover, is_used):
    plan = make_plan(
        model_spec(objective=objective), measured(subject, crossover), cluster_of([1] * 3, 1000)
    )
    assert len(plan.nodes) == 3
    for each in (plan, *plan.fallbacks.values()):
        assert ("sparse" in each.splits) == bool(bands(each)) == is_used
        assert any("2 pruned layers" in note for note in each.notes) == is_used
    if is_used:
        assert_answers_as_whole(subject, plan)
        assert plan.predicted.latency_seconds < (0.2 if objective == "latency" else 0.45)


def test_slower_blocks_are_used_once_nothing_else_fits(subject):
    cluster = cluster_of([1] * 2, BASE_BYTES // MIB + 44, disk_bytes_per_second=1e5)
    plan = make_plan(model_spec(), measured(subject, 0.01), cluster)
    assert "sparse" not in plan.splits
    for fallback in plan.fallbacks.values():
        assert fallback.splits == ("sparse",)
        assert not any(band.dense for band in bands(fallback))
        assert_answers_as_whole(subject, fallback)


@pytest.mark.parametrize(
    ("splits", "count"),
    [
        (("sparse",), 1),
        (("sparse",), 4),
        (("replicate", "sparse"), 2),
        (("pipeline", "sparse"), 3),
        (("dense-output", "sparse"), 2),
        (("dense-output",), 2),
    ],
)
def test_the_splits_that_are_named_are_used_and_no_others(subject, splits, count):
    plan = make_plan(
        model_spec(splits=splits), measured(subject, 0.25), cluster_of([1] * count, 1000)
    )
    assert (plan.splits, len(plan.nodes)) == (splits, count)
    assert bool(bands(plan)) == ("sparse" in splits)


def test_naming_sparse_without_a_pruned_layer_is_refused(subject):
    [step] = (summary := measured(subject, 0.25)).steps
    summary = replace(summary, steps=(replace(step, metadata=replace(step.metadata, pruned={})),))
    with pytest.raises(InputError, match=r"half zeros .* Leave sparse out"):
        make_plan(model_spec(splits=("sparse",)), summary, cluster_of([1, 1], 1000))
