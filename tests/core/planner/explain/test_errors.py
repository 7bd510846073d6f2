"""The errors for too little memory, and whether their advice works."""

import re

import pytest

from shardpipe.api.spec import Nodes
from shardpipe.errors import DoesNotFitError
from shardpipe.planner.explain.errors import check_fits
from shardpipe.planner.planner import make_plan
from tests.support.summaries import cluster_of, model_spec, random_case, summary_of


def refusal(summary, cluster, **fields):
    with pytest.raises(DoesNotFitError) as caught:
        make_plan(model_spec(**fields), summary, cluster)
    return str(caught.value)


def fits(summary, cluster):
    return bool(make_plan(model_spec(), summary, cluster, fallbacks=False).nodes)


def signatures(summary):
    return {step.name: step.signature for step in summary.steps}


@pytest.mark.parametrize("nodes", [1, 2])
def test_the_memory_and_the_node_count_that_a_refusal_names_are_enough(nodes):
    """Each chunk keeps its session, so even offloading has a limit."""
    summary = summary_of([0.01] * 200 * nodes, [8] * 200 * nodes)
    message = refusal(summary, cluster_of([1] * nodes, 110))
    assert re.search(rf"{50 * nodes} MiB left.* even to reload", message)
    memory_mib, count = map(int, re.search(r"(\d+)Mi, or use (\d+) nodes", message).groups())
    assert fits(summary, cluster_of([1] * nodes, memory_mib))
    assert fits(summary, cluster_of([1] * count, 110))
    assert memory_mib < 160
    assert count <= 2 * nodes


def test_a_layer_larger_than_any_node_is_named():
    summary, cluster = summary_of([0.1] * 3, [1, 400, 1]), cluster_of([1] * 4, 300)
    assert re.match(r"Layer 'layer1' .* needs 4\d\d MiB.* 240 MiB", refusal(summary, cluster))
    with pytest.raises(DoesNotFitError, match=r"'layer1' .* 400 MiB.* 240 MiB.* 460Mi"):
        check_fits(signatures(summary), cluster.nodes)


def test_a_refusal_says_when_nodes_max_is_in_the_way():
    summary = summary_of([0.01] * 200, [8] * 200)
    assert "nodes.max" in refusal(summary, cluster_of([1] * 4, 110), nodes=Nodes(max=1))


def test_weights_beyond_all_nodes_pass_the_quick_check_and_are_offloaded():
    summary, cluster = summary_of([0.1] * 10, [50] * 10), cluster_of([1, 1], 160)
    check_fits(signatures(summary), cluster.nodes)
    assert "reload" in make_plan(model_spec(), summary, cluster).splits
    assert "also name [reload]" in refusal(summary, cluster, splits=("pipeline",))


def test_no_nodes_is_a_refusal():
    summary = summary_of([0.1], [1])
    assert "no node" in refusal(summary, cluster_of([], 100))
    with pytest.raises(DoesNotFitError, match="no node"):
        check_fits(signatures(summary), ())


def test_the_quick_check_refuses_only_what_has_no_plan():
    refused = 0
    for seed in range(40):
        summary, cluster = random_case(seed, layer_count=3, node_count=4)
        try:
            check_fits(signatures(summary), cluster.nodes)
        except DoesNotFitError:
            refused += bool(refusal(summary, cluster))
    assert 0 < refused < 40
