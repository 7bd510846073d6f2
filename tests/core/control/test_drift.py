"""Drift in node speeds, and in branch rates."""

import random

import pytest
from msgspec.structs import replace

from shardpipe.api.cluster import Cluster, Link, Node
from shardpipe.api.control import BranchCounts, Rollout, Survey
from shardpipe.control.drift import RESET_SECONDS, BranchRateDrift, SpeedDrift
from tests.core.planner.model.test_branch_tree import model, pipeline

CLUSTER = Cluster(tuple(Node(name, 10, 0, 0) for name in "abc"), Link(1, 0))


def replans(live_at, seconds):
    """The speeds that each new plan would be made for, by when."""
    drift, found = SpeedDrift(), {}
    for now in range(seconds):
        drift.observe(CLUSTER, dict(zip("abc", live_at(now), strict=False)), now)
        if drift.is_due:
            found[now] = [node.speed for node in drift.apply(CLUSTER).nodes]
    return found


def test_a_node_that_stays_slow_is_planned_for_once():
    assert replans(lambda _: (10, 10, 5), 100) == {6: [10, 10, 5]}


def test_an_error_common_to_all_nodes_is_not_put_down_to_any():
    assert replans(lambda _: (4, 4, 2), 100) == {6: [10, 10, 5]}


@pytest.mark.parametrize(
    "live_at",
    [
        lambda _: (3, 3, 3),
        lambda now: (10, 11 - now % 2, 9),
        lambda now: (10, 10, 2 if now % 20 < 5 else 10),
        lambda _: (),
    ],
    ids=["all alike", "noise", "short spells", "no requests"],
)
def test_nothing_else_changes_the_plan(live_at):
    assert replans(live_at, 1000) == {}


def test_a_node_that_swings_is_followed_only_a_few_times():
    assert list(replans(lambda now: (10, 10, 10 if now // 20 % 2 else 5), 600)) == [6, 32]


def test_a_node_that_was_left_idle_is_tried_again_later():
    found = replans(lambda now: (10, 10, 1) if now <= 6 else (10, 10), 1000)
    assert found == {6: [10, 10, 1], RESET_SECONDS + 7: [10, 10, 10]}


SPEC, SUMMARY = pipeline(model("root", 1), model("a", 1, "root", [0]), measured={"a": 0.5})


class Site:
    """A gateway's counts, looked at each second, and a new plan whenever one is due."""

    def __init__(self):
        self.drift, self.random = BranchRateDrift(), random.Random(0)
        self.served = Rollout(1, 1, SPEC, {}, Survey(SUMMARY, None), None)
        self.now, self.total, self.changes = 0, BranchCounts(0, {"a": 0}), []

    @property
    def rate(self):
        return self.served.survey.summary.rates["a"]

    def run(self, seconds, rate, per_second=20):
        for _ in range(seconds):
            runs = sum(self.random.random() < rate for _ in range(per_second))
            self.total = BranchCounts(
                self.total.requests + per_second, {"a": self.total.runs["a"] + runs}
            )
            self.now += 1
            self.drift.observe(self.served.spec, {"a": self.rate}, {"g": self.total}, self.now)
            if self.drift.is_due:
                summary = self.drift.apply(self.served.spec, SUMMARY, self.served)
                self.served = replace(self.served, survey=Survey(summary, None))
                self.changes.append(self.now)
        return self


def test_an_hour_of_chance_changes_nothing():
    assert not Site().run(3600, 0.5).changes


def test_a_shift_is_followed_soon_and_once():
    site = Site().run(600, 0.9)
    assert len(site.changes) == 1
    assert site.changes[0] <= 10
    assert site.rate == pytest.approx(0.9, abs=0.06)


def test_a_few_requests_prove_nothing():
    assert not Site().run(90, 1, per_second=1).run(600, 1, per_second=0).changes


@pytest.mark.parametrize("seconds", [3, 10, 20, 45])
def test_rates_that_swing_end_up_planned_for_by_their_mean(seconds):
    site = Site()
    while site.now < 3600:
        site.run(seconds, 0.9).run(seconds, 0.1)
    assert len(site.changes) <= 6
    assert site.rate == pytest.approx(0.5, abs=0.15)


def test_a_gateway_that_restarts_is_counted_afresh():
    site = Site().run(300, 0.5)
    site.total = BranchCounts(0, {"a": 0})
    assert not site.run(300, 0.5).changes


def test_live_rates_outlast_a_restart_and_an_edit_of_anything_but_the_tree():
    site = Site().run(60, 0.9)
    for drift in (site.drift, BranchRateDrift()):
        kept = drift.apply(replace(SPEC, objective="latency"), SUMMARY, site.served)
        assert kept.rates["a"] == site.rate > 0.8
        assert drift.apply(replace(SPEC, samples="new.npz"), SUMMARY, site.served) == SUMMARY


def test_after_ten_calm_minutes_a_shift_is_followed_soon_again():
    site = Site()
    for rate in (0.9, 0.1, 0.9, 0.1):
        site.run(200, rate)
    assert site.run(1000, 0.1).run(20, 0.9).rate > 0.5
