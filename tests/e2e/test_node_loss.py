"""Nodes die, freeze, are cut off and are drained, and no request may fail."""

import os
import signal
from itertools import pairwise

import pytest

from tests.cluster.driver import wait_for
from tests.e2e.installation import POOL, WIDTH, has_condition, node_status, serving_nodes

pytestmark = pytest.mark.cluster


@pytest.fixture(autouse=True)
def reset_node_backoff(installation):
    """Restart the operator after each test, so that node backoffs do not accumulate."""
    yield
    installation.restart_operator()


@pytest.mark.parametrize("fault", ["freeze", "cut"])
def test_a_silent_node_is_planned_around_and_used_again(running, installation, pool, fault):
    victim = running.nodes_without_gateway()[0]
    with running.traffic(installation.model()) as traffic:
        getattr(victim, fault)()
        traffic.wait_for_responses()
        status = running.wait_serving(set(pool) - {victim}, phase="Degraded", reason="NodeLost")
        assert has_condition(status, "Ready")
        assert victim.name in status["message"]
        victim.heal()
        running.wait_serving(pool, phase="Ready")
    running.wait_event("NodeLost", victim.name)


def test_two_nodes_die_one_after_the_other(running, installation, pool):
    first, second = running.nodes_without_gateway()
    with running.traffic(installation.model()) as traffic:
        first.kill()
        traffic.wait_for_responses(1)
        second.kill()
        running.wait_serving(set(pool) - {first, second})
        first.revive()
        second.revive()
        running.wait_serving(pool, phase="Ready")


def test_a_cut_link_between_two_stages_is_avoided_and_used_again(
    running, installation, pool, cluster
):
    with running.client() as client:
        order = [stage.replicas[0].nodes[0] for stage in client.plan().stages]
    # Where it can, the cut spares the gateways, so that only the two workers notice.
    plain = {node.name for node in running.nodes_without_gateway()}
    pair = max(pairwise(order), key=lambda names: len(plain.intersection(names)))
    one, other = (cluster.nodes[name] for name in pair)
    with running.traffic(installation.model()) as traffic:
        one.cut(other)
        traffic.wait_for_responses(50)
        running.wait_until(lambda status: not serving_nodes(status).issuperset(pair))
        one.restore()
        running.wait_serving(pool, phase="Ready")


@pytest.mark.local_cluster
def test_a_dead_gateway_leaves_the_service_and_is_replaced(running, installation, cluster):
    gateways = running.pods("gateway")
    assert len({pod["spec"]["nodeName"] for pod in gateways}) == 2
    dead, survivor = gateways
    pid = cluster.pid(dead["metadata"]["name"], running.namespace)
    # Kubernetes sees a healthy node, so the label shows that the operator took the pod out.
    os.kill(pid, signal.SIGSTOP)
    try:
        out = "shardpipe.dev/in-service=false"
        wait_for(lambda: cluster.items("pods", out, running.namespace), "the label")
        wait_for(lambda: running.endpoints() == [f"{survivor['status']['podIP']}:8000"], "one left")
    finally:
        os.kill(pid, signal.SIGCONT)
    running.wait_until(phase="Ready", gateways="2/2")

    node = dead["spec"]["nodeName"]
    cluster.nodes[node].kill()
    wait_for(lambda: len(running.endpoints()) == 1, "the dead gateway to leave the Service")
    with running.traffic(installation.model()):
        wait_for(lambda: len(running.endpoints()) == 2, "another gateway")
    # Kubernetes alone would keep the node's pods until it returns.
    on_node = ("get", "pods", "-oname", f"--field-selector=spec.nodeName={node}")
    wait_for(lambda: not running.kubectl(*on_node), "the dead node's pods to go")


def test_a_drain_waits_for_the_plan_to_leave_the_node(running, installation, pool, cluster):
    name = running.pods("gateway")[0]["spec"]["nodeName"]
    worker = running.workers()[name]["metadata"]["name"]
    try:
        with running.traffic(installation.model()):
            drain = ("drain", name, "--delete-emptydir-data", "--timeout=3m")
            cluster.kubectl(*drain, "--pod-selector", running.selector)
            assert name not in serving_nodes(running.status())
            assert cluster.get("pod", worker, running.namespace) is None
            running.wait_serving({node.name for node in pool} - {name}, phase="Ready")
    finally:
        cluster.kubectl("uncordon", name)


@pytest.mark.local_cluster
def test_a_worker_that_is_killed_is_named_with_the_cause(running, installation, cluster):
    node = running.nodes_without_gateway()[0].name
    pod = running.workers()[node]["metadata"]["name"]
    with running.traffic(installation.model()):
        os.kill(cluster.pid(pod, running.namespace), signal.SIGKILL)
        running.wait_event("WorkerEnded", f"{pod} on {node} was killed by SIGKILL")
        running.wait_until(lambda status: node in serving_nodes(status), phase="Ready")

        os.kill(cluster.pid(pod, running.namespace), signal.SIGKILL)
        status = running.wait_until(
            reason="WorkerFailing", condition=lambda s: "SIGKILL" in s["message"]
        )
        assert node_status(status, node)["restarts"] == 2
    assert running.workers()[node]["metadata"]["name"] == pod, "the back-off was bypassed"


def test_a_spare_node_takes_over_and_a_new_node_is_used(running, installation, pool, cluster):
    victim, spare = running.nodes_without_gateway()
    created = f"create /api/v1/namespaces/{running.namespace}/pods"
    with cluster.default_grace_period(), running.traffic(installation.model()):
        cluster.kubectl("cordon", spare.name)
        running.edit(nodes={"max": 3})
        running.wait_serving(set(pool) - {spare})
        cluster.kubectl("uncordon", spare.name)
        before = installation.writes().count(created)
        victim.kill()
        running.wait_serving(set(pool) - {victim}, workers="3/3")
        assert installation.writes().count(created) == before + 1

        new = cluster.add_node(labels=POOL)
        running.edit(nodes={"max": None})
        running.wait_serving({*pool, new} - {victim})


def test_too_small_a_size_is_not_applied_and_the_last_node_offloads(
    installation, pipeline, cluster
):
    model = installation.model(widths=(WIDTH, *(1280,) * 25, WIDTH))
    nodes = [cluster.add_node(labels={"pool": "pair"}) for _ in range(2)]
    node_spec = {"selector": {"pool": "pair"}, "memory": "220Mi", "cpu": 1.5}
    pipeline.apply(model, nodes=node_spec, gateway={"replicas": 1}, splits=["pipeline"])
    pipeline.wait_serving(nodes)
    [victim] = pipeline.nodes_without_gateway()

    before = pipeline.processes()
    pipeline.edit(nodes={"memory": "140Mi"})
    assert "keep their size" in pipeline.wait_until(phase="Degraded")["message"]
    pipeline.edit(nodes={"memory": "220Mi"})
    pipeline.wait_ready()
    assert pipeline.processes() == before

    victim.cut()
    status = pipeline.wait_until(lambda status: "reloaded from disk" in status["message"])
    assert (status["phase"], status["plan"]["splits"]) == ("Degraded", ["reload"])
    assert victim.name in status["message"]
    assert has_condition(status, "Ready")
    pipeline.assert_serves(model)

    victim.restore()
    pipeline.wait_serving(nodes, phase="Ready")
    pipeline.assert_serves(model)
