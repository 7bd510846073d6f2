"""The baselines that a plan is compared with."""

import pytest

from shardpipe.planner.planner import Planner, make_plan
from shardpipe.planner.scenarios.baselines import baselines, by_node_count, energy_joules
from tests.support.summaries import cluster_of, model_spec, summary_of

EVEN = summary_of([0.125] * 8, [20] * 8)


def test_baselines_are_unsplit_whatever_the_spec_names():
    planner = Planner(
        model_spec(splits=("pipeline",)), EVEN, cluster_of([1, 2, 4], [500, 500, 160])
    )
    rates = [plan.predicted.throughput for plan in baselines(planner, 3).values()]
    assert rates == pytest.approx([2, 3], rel=0.01)


def test_each_count_has_its_plan_once_the_spec_can_be_met():
    spec = model_spec(max_latency="1.1s")
    plans = dict(by_node_count(Planner(spec, EVEN, cluster_of([1] * 4, 160)), 4))
    assert (list(plans), plans[1]) == ([1, 2, 3, 4], None)
    assert plans[4].predicted.throughput == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize(("objective", "joules"), [("throughput", 6.5), ("latency", 6.5 + 1.3)])
def test_energy_counts_the_time_that_nodes_wait(objective, joules):
    cluster = cluster_of([1, 1], 160)
    plan = make_plan(model_spec(objective=objective), EVEN, cluster)
    assert energy_joules(plan, cluster, objective) == pytest.approx(joules, rel=0.01)
