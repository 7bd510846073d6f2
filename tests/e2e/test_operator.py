"""The operator itself: no needless writes, little memory, outages, upgrades and removal."""

import shutil

import psutil
import pytest

from tests.cluster.driver import CommandError, wait_for
from tests.e2e.installation import CHART, OPERATOR, SYSTEM

pytestmark = pytest.mark.cluster

CRD = "inferencepipelines.shardpipe.dev"


def wait_until_watching(installation, pipeline):
    def watching():
        names = [pod["metadata"]["name"] for pod in installation.operator_pods()]
        line = f"{pipeline.namespace}/{pipeline.name}: watching"
        return len(names) == 1 and line in installation.cluster.logs(names[0], SYSTEM)

    wait_for(watching, "the operator to find the pipeline")


def test_a_restarted_operator_adopts_what_runs_and_writes_nothing(running, installation, cluster):
    before = running.processes()
    with running.traffic(installation.model()) as traffic:
        with installation.operator_stopped():
            writes = installation.writes()
        wait_until_watching(installation, running)
        traffic.wait_for_responses(
            500
        )  # At least seven seconds, so several rounds of the operator's loop.
    assert installation.writes() == writes
    assert running.processes() == before


@pytest.mark.local_cluster
def test_the_operator_stays_small(running, installation, cluster):
    [pod] = installation.operator_pods()
    process = psutil.Process(cluster.pid(pod["metadata"]["name"], SYSTEM))
    assert process.memory_info().rss < 150e6


def test_failover_needs_neither_the_operator_nor_the_api_server(
    running, installation, pool, cluster
):
    first, second = running.nodes_without_gateway()
    with running.traffic(installation.model()) as traffic:
        with installation.operator_stopped():
            cluster.stop_api_server()
            first.kill()
            traffic.wait_for_responses()
            second.freeze()
            traffic.wait_for_responses()
        running.wait_serving(set(pool) - {first, second})


def test_the_operator_plans_through_an_outage_of_the_api_server(
    running, installation, pool, cluster
):
    victim = running.nodes_without_gateway()[0]
    with running.client() as client, running.traffic(installation.model()):

        def in_use():
            return {node.name for node in client.plan().nodes}

        cluster.stop_api_server()
        victim.cut()
        wait_for(lambda: victim.name not in in_use(), "the fallback")
        victim.restore()
        wait_for(lambda: victim.name in in_use(), "the node to be used again")
        cluster.start_api_server()
        running.edit(objective="latency")
        running.wait_ready()


def test_the_operator_may_do_no_more_than_it_needs(installation, cluster):
    user = f"--as=system:serviceaccount:{SYSTEM}:{OPERATOR}"
    for action in (
        "list secrets",
        "patch nodes",
        "delete services",
        "update pipes",
        "create roles",
    ):
        assert cluster.kubectl("auth", "can-i", *action.split(), user, check=False).strip() == "no"


def test_the_values_schema_catches_a_misspelt_value(installation):
    with pytest.raises(CommandError, match="pullPolcy"):
        installation.helm("upgrade", "--set=image.pullPolcy=Never")


@pytest.mark.local_cluster
def test_an_upgrade_brings_the_crd_and_the_image_and_costs_no_request(
    running, installation, tmp_path
):
    chart = shutil.copytree(CHART, tmp_path / "chart")
    crd = chart / "files/inferencepipelines.yaml"
    crd.write_text(
        crd.read_text().replace("The maximum number of nodes to use.", "Words of the next release.")
    )

    def images():
        pods = running.pods("worker") + running.pods("gateway")
        return {pod["spec"]["containers"][0]["image"] for pod in pods}

    with running.traffic(installation.model()):
        installation.helm("upgrade", "--set=image.tag=next", chart=chart)
        wait_for(lambda: images() == {"shardpipe:next"}, "every pod to have the new image", 240)
        running.wait_until(phase="Ready", workers="4/4", gateways="2/2")
    assert "Words of the next release." in running.kubectl("get", "crd", CRD, "-ojson")


def test_uninstalling_keeps_pipelines_serving_and_deletable(running, installation, cluster):
    try:
        cluster.helm("uninstall", "shardpipe", "-n", SYSTEM, "--wait", "--timeout=2m")
        assert cluster.get("clusterrole", OPERATOR) is None
        assert cluster.get("crd", CRD)
        running.assert_serves(installation.model())
        running.kubectl("delete", "pipe", running.name, "--timeout=1m")
        wait_for(lambda: not running.pods("worker") + running.pods("gateway"), "its pods to go")
    finally:
        installation.helm("install")
