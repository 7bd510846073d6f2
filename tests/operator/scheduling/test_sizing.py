"""Which nodes may have a worker, and how large it is."""

import pytest

from shardpipe.api.spec import Nodes, Toleration
from shardpipe.units import MIB
from shardpipe_operator.kube.models import Resources, Taint
from shardpipe_operator.scheduling import sizing
from shardpipe_operator.settings import Settings
from tests.support.kubernetes_values import node, pod

SETTINGS = Settings()
ANY = Nodes()


def sized(board, pods=(), node_spec=ANY):
    free = sizing.minus_reserve(board, sizing.free_resources(board, pods), node_spec, SETTINGS)
    size = sizing.worker_size(board, free, node_spec, SETTINGS)
    return size, sizing.shortage(free, size.requests)


@pytest.mark.parametrize(
    ("fields", "why"),
    [
        ({"ready": False}, "is not ready"),
        ({"cordoned": True}, "is cordoned"),
        ({"taints": (Taint("gpu", "", "NoSchedule"),)}, "has the taint gpu"),
    ],
)
def test_an_ineligible_node_is_skipped_with_the_reason(fields, why):
    assert sizing.why_ineligible(node("a", **fields), ANY).startswith(why)


def test_the_selector_needs_every_label():
    board = node("a", labels={"board": "pi4", "room": "lab"})
    assert not sizing.why_ineligible(board, Nodes(selector={"board": "pi4"}))
    assert sizing.why_ineligible(board, Nodes(selector={"board": "pi4", "room": "hall"}))


@pytest.mark.parametrize(
    ("toleration", "tolerated"),
    [
        (Toleration(key="use", value="ml"), True),
        (Toleration(key="use", value="web"), False),
        (Toleration(key="use"), False),
        (Toleration(key="use", operator="Exists"), True),
        (Toleration(operator="Exists"), True),
        (Toleration(operator="Exists", effect="NoExecute"), False),
    ],
)
def test_tolerations_work_as_the_schedulers_do(toleration, tolerated):
    taints = (Taint("use", "ml", "NoSchedule"), Taint("old", "", "PreferNoSchedule"))
    why = sizing.why_ineligible(node("a", taints=taints), Nodes(tolerations=(toleration,)))
    assert (not why) == tolerated


@pytest.mark.parametrize("memory_mib", [906, 1850, 3800, 7800])
def test_default_sizes_share_a_node_and_never_overcommit_it(memory_mib):
    board, pods = node("a", memory_mib), [pod("dns", "a", 70)]
    while not (found := sized(board, pods))[1]:
        requests = found[0].requests
        pods.append(pod("worker", "a", requests.memory_bytes // MIB, requests.millicores))
    assert len(pods) - 1 >= (1 if memory_mib < 1024 else 2)
    assert sizing.free_resources(board, pods).covers(Resources(SETTINGS.agent_reserve_bytes))


def test_a_server_keeps_more_for_itself_unless_the_kubelet_already_does():
    server = {"labels": {"node-role.kubernetes.io/control-plane": "true"}}
    agent, plain, reserving = (
        sized(node("a", 3800, **fields))[0].requests.memory_bytes
        for fields in ({}, server, server | {"reserved_bytes": 1400 * MIB})
    )
    assert plain < agent < reserving


def test_a_stated_size_is_exact_and_limits_the_cpu():
    size, shortage = sized(node("a", 700), node_spec=Nodes(memory="600Mi", cpu=1.5))
    assert (size, shortage) == (
        sizing.WorkerSize(Resources(600 * MIB, 1500), 2, cpu_limited=True),
        "",
    )


def test_a_shortage_has_the_figures_and_counts_only_pods_that_hold_memory():
    pods = [pod("old", "a", 500, terminating=True), pod("done", "a", 500, terminated=True)]
    _, shortage = sized(node("a", 1000), pods, Nodes(memory="600Mi"))
    assert "500 MiB of memory free, but a worker needs 600 MiB" in shortage
