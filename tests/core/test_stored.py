import gzip

import pytest
from msgspec.structs import replace

from shardpipe.api.control import ROLLOUT_VERSION, Rollout, Survey
from shardpipe.errors import InputError
from shardpipe.planner import make_plan
from shardpipe.stored import dump_rollout, load_rollout
from tests.support.summaries import cluster_of, model_spec, summary_of


@pytest.fixture
def rollout():
    spec = model_spec(splits=("pipeline",))
    survey = Survey(summary_of([0.1] * 6, [10] * 6), cluster_of([1, 1, 2], [500] * 3))
    workers = {node.name: "tcp://127.0.0.1:7000" for node in survey.cluster.nodes}
    plan = make_plan(spec, survey.summary, survey.cluster)
    return Rollout(ROLLOUT_VERSION, 3, spec, workers, survey, plan)


def test_a_rollout_comes_back_whole(rollout):
    assert all(rollout.plan.fallbacks.values())
    assert load_rollout(dump_rollout(rollout)) == rollout


def test_another_version_is_refused_by_name(rollout):
    with pytest.raises(InputError, match="has version 99"):
        load_rollout(dump_rollout(replace(rollout, version=99)))


def test_a_damaged_rollout_is_refused(rollout):
    for stored in (b"", b"text", dump_rollout(rollout)[:-20], gzip.compress(b'{"version": 1}')):
        with pytest.raises(InputError, match="damaged"):
            load_rollout(stored)
