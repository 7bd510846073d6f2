"""The plan as it is printed."""

import re

from msgspec.structs import replace
from rich.console import Console

from shardpipe.api.cluster import Link
from shardpipe.api.summary import PipelineSummary
from shardpipe.cli.render.plan_table import plan_table
from shardpipe.planner.planner import make_plan
from tests.support.networks import Network
from tests.support.summaries import SPEED, cluster_of, model_spec, step_summary, summary_of


def printed(summary, cluster):
    console = Console(width=80, color_system=None)
    with console.capture() as capture:
        console.print(plan_table(make_plan(model_spec(), summary, cluster)))
    return capture.get()


def named(*names):
    step = step_summary([0.1, 0.2], [100, 100])
    layers = (replace(layer, name=name) for layer, name in zip(step.layers, names, strict=True))
    return PipelineSummary((replace(step, layers=tuple(layers)),), SPEED)


def test_each_node_has_a_row_with_its_figures():
    text = printed(named("/encoder/layer.11" * 9 + "/MatMul", "head"), cluster_of([1, 1], 200))
    first, second = (" ".join(line.split()) for line in text.splitlines()[2:4])
    assert first.startswith("1 n")
    assert "/MatMul 100 MiB" in first
    assert second.endswith("of 200 200 ms 100%")
    assert "5.0 requests/s" in text
    assert "Bottleneck: stage 2" in text
    assert "Losing any one node leaves" in text


def test_it_says_where_there_is_no_fallback_and_what_is_offloaded():
    text = " ".join(printed(named("first", "second"), cluster_of([1], 200)).split())
    assert "No fallback for the loss of n0" in text
    assert "200 MiB of weights are reloaded" in text


def test_the_gateway_can_be_the_bottleneck():
    summary = summary_of([0.15], [1], tensor_bytes=[1_000_000, 10])
    text = printed(summary, cluster_of([1] * 3, 500, Link(10e6, 0)))
    assert "Bottleneck: the gateway's link" in text
    assert "is idle" in text


def test_names_from_models_stay_text():
    text = printed(named("[/bold][red]a", "\x1b[2Jb"), cluster_of([1], 1000))
    assert "[/bold][red]a" in text
    assert "\x1b" not in text


def test_a_group_shows_how_its_layers_are_split():
    summary = Network(1, 8192).dense(8192).summary()
    text = " ".join(printed(summary, cluster_of([0.3, 0.1], 300)).split())
    assert re.search(r"Layers of stage 1 .* dense-\w+ all, 75:25", text)
