"""Telling a shared medium from a switch."""

import asyncio
from itertools import combinations

import pytest

from shardpipe.api.cluster import Link
from shardpipe_worker.gateway.survey.shared_medium import is_shared
from tests.support.summaries import cluster_of


def verdict(count, bytes_per_second, slowed_trials, speed=1):
    """In the first `slowed_trials`, transfers at the same time share the bandwidth."""
    link = Link(bytes_per_second, 0.001)
    links = [(f"n{a}", f"n{b}", link) for a, b in combinations(range(count), 2)]
    running, asked = set(), []

    async def measure(*pair):
        running.add(pair)
        asked.append(pair)
        await asyncio.sleep(0)
        sharers = len(running) if len(asked) <= 4 * slowed_trials else 1
        await asyncio.sleep(0)
        running.remove(pair)
        return Link(bytes_per_second / sharers, 0.001)

    return asyncio.run(is_shared(cluster_of([speed] * count, 500, link, links), measure))


@pytest.mark.parametrize("count", [2, 3, 5])
def test_transfers_that_always_slow_each_other_share_a_medium(count):
    assert verdict(count, 5e6, slowed_trials=9)


@pytest.mark.parametrize("slowed_trials", [0, 2])
def test_a_switch_is_not_mistaken_for_one_by_a_passing_load(slowed_trials):
    assert not verdict(4, 12e6, slowed_trials)


@pytest.mark.parametrize(("bytes_per_second", "speed"), [(400e6, 1), (20e6, 0.03)])
def test_transfers_that_a_processor_limits_prove_nothing(bytes_per_second, speed):
    assert not verdict(4, bytes_per_second, 9, speed)


def test_one_node_has_no_medium():
    assert not verdict(1, 5e6, 9)
