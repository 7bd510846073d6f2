"""Random operators, chains and blocks in strips, against the unsplit model."""

import random

import pytest

from shardpipe.api.cluster import Link
from tests.support.random_maps import RandomMaps
from tests.support.splitting import Subject

pytestmark = pytest.mark.usefixtures("free_exchanges")

LINKS = (Link(1e12, 0), Link(1e8, 3e-4), Link(1e3, 1))


def check(maps, tmp_path, *other_inputs, may_overlap=False):
    rng = maps.rng
    subject = Subject(maps.model(), maps.inputs(), tmp_path)
    count = rng.choice([2, 3, 4, 5, 6, 9])
    shares = rng.choice([[1] * count, [rng.uniform(0.2, 2) for _ in range(count)]])
    (segment,) = subject.everywhere("spatial", shares)
    # Members this slow exchange at every chance, unless the link is slower still.
    segment = segment._replace(link=rng.choice(LINKS), speed=1e-3, may_overlap=may_overlap)
    assert subject.splitter.effects("spatial")[0]
    return subject.check([segment], *other_inputs)


@pytest.mark.parametrize("seed", range(40))
def test_one_sliding_operator(seed, tmp_path):
    maps = RandomMaps(random.Random(seed))
    maps.slide()
    check(maps, tmp_path)


@pytest.mark.parametrize("seed", range(1000, 1030))
def test_chains_and_blocks(seed, tmp_path):
    maps = RandomMaps(random.Random(seed))
    maps.grow()
    check(maps, tmp_path, maps.inputs(batch=3))


@pytest.mark.parametrize("seed", range(3005, 3030))
def test_every_phase_overlapped(seed, tmp_path, monkeypatch):
    def always(costs, phase, *_):
        return 1e9 if costs._span.head(phase) else 0

    monkeypatch.setattr("shardpipe.splits.spatial.exchanges._PhaseCosts.saved_seconds", always)
    maps = RandomMaps(random.Random(seed))
    maps.grow()
    check(maps, tmp_path, maps.inputs(batch=3), may_overlap=True)


@pytest.mark.parametrize("seed", range(2000, 2025))
def test_other_sizes_than_planned(seed, tmp_path):
    maps = RandomMaps(random.Random(seed), is_dynamic=True)
    maps.grow()
    check(maps, tmp_path, maps.inputs(batch=2), *maps.other_inputs())
