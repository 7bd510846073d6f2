"""Reading cluster.yaml."""

from pathlib import Path

import pytest

from shardpipe.api.cluster import Link, Node
from shardpipe.errors import InputError
from shardpipe.spec.cluster_file import load_cluster
from shardpipe.units import GIB, MIB


def load(tmp_path, text):
    path = tmp_path / "cluster.yaml"
    path.write_text(text)
    return load_cluster(path, core_speed=10, base_bytes=60 * MIB)


def test_counts_expand_and_speeds_are_relative_to_a_core(tmp_path):
    cluster = load(
        tmp_path,
        """
        nodes:
          - {name: pi4, count: 2, speed: 0.2, memory: 700Mi}
          - {name: pi5, speed: 0.5, memory: 3Gi, disk: 90MB/s}
        network: {bandwidth: 100Mbit, latency: 2ms}
        """,
    )
    assert cluster.nodes == (
        Node("pi4-0", 2, 700 * MIB, 60 * MIB),
        Node("pi4-1", 2, 700 * MIB, 60 * MIB),
        Node("pi5", 5, 3 * GIB, 60 * MIB, disk_bytes_per_second=90e6),
    )
    assert cluster.network == Link(12.5e6, 0.002)


def test_the_network_is_gigabit_unless_given(tmp_path):
    assert load(tmp_path, "nodes: [{name: a, memory: 1Gi}]").network.bytes_per_second == 940e6 / 8


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "0 YAML documents"),
        ("nodes: []", "nodes"),
        ("nodes: [{name: a, memory: 1Gi, sped: 1}]", "'sped'. Did you mean 'speed'"),
        ("nodes: [{name: a}]", "'memory' is required"),
        ("nodes: [{name: a, memory: lots}]", r"nodes\[0\].memory: 'lots'"),
        ("nodes: [{name: a, memory: 700}]", "700 B, but a worker takes 60 MiB"),
        ("nodes: [{name: a, memory: 1Gi, disk: 0MB/s}]", "disk: 0MB/s must be above zero"),
        ("nodes: [{name: a, memory: 1Gi, speed: 0}]", "speed"),
        ("nodes: [{name: a, memory: 1Gi, speed: .inf}]", "speed"),
        ("nodes: [{name: a, memory: 1Gi, count: 100000}]", "count"),
        ("nodes: [{name: a, memory: 1Gi, count: 1}, {name: a-0, memory: 1Gi}]", "named 'a-0'"),
        ("{nodes: [{name: a, memory: 1Gi}], network: {bandwidth: 0Mbit}}", "above zero"),
    ],
)
def test_a_mistake_is_named_with_its_file(tmp_path, text, message):
    with pytest.raises(InputError, match=f"cluster.yaml.*{message}"):
        load(tmp_path, text)


@pytest.mark.parametrize("board", ["pi3", "pi4", "pi5", "mixed", "wifi"])
def test_the_examples_load_and_say_that_they_are_estimates(board):
    path = Path(__file__).parents[3] / "examples" / "clusters" / f"{board}.yaml"
    cluster = load_cluster(path, core_speed=20, base_bytes=60 * MIB)
    assert "Estimates" in path.read_text()
    assert cluster.is_shared == (board == "wifi")
    assert (cluster.nodes[0].idle_watts == 1.3) == (board == "pi3")
