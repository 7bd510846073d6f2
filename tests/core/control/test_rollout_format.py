import gzip
import json
from pathlib import Path

import pytest
from msgspec.structs import replace

from shardpipe.api.control import ROLLOUT_VERSION, Rollout, Survey
from shardpipe.control.rollout_format import dump_rollout, load_rollout
from shardpipe.errors import InputError
from shardpipe.planner.planner import make_plan
from tests.support.summaries import cluster_of, model_spec, summary_of

# As version 1 wrote them. Never write these again: add a folder for each new version.
STORED = sorted(Path(__file__).parent.glob("stored_v*/*.json"))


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


def leaves(value, place=()):
    if not isinstance(value, dict | list):
        return {place: value}
    members = value.items() if isinstance(value, dict) else enumerate(value)
    return {at: leaf for key, inner in members for at, leaf in leaves(inner, (*place, key)).items()}


@pytest.mark.parametrize("file", STORED, ids=lambda file: f"{file.parent.name}/{file.stem}")
def test_what_a_release_stored_opens_whole_and_is_planned_on(file):
    rollout = load_rollout(gzip.compress(file.read_bytes()))
    again = json.loads(gzip.decompress(dump_rollout(rollout)))
    assert leaves(json.loads(file.read_bytes())).items() <= leaves(again).items()
    survey = rollout.survey
    plan = make_plan(rollout.spec, survey.summary, survey.cluster, rollout.plan, fallbacks=False)
    assert plan.id == rollout.plan.id


def test_another_version_is_refused_by_name(rollout):
    with pytest.raises(InputError, match="has version 99"):
        load_rollout(dump_rollout(replace(rollout, version=99)))


def test_a_damaged_rollout_is_refused(rollout):
    for stored in (b"", b"text", dump_rollout(rollout)[:-20], gzip.compress(b'{"version": 1}')):
        with pytest.raises(InputError, match="damaged"):
            load_rollout(stored)
