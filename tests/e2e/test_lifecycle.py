"""Applying, editing and deleting pipelines."""

import shutil
import sys

import numpy as np
import pytest

from tests.cluster.driver import CommandError, wait_for
from tests.e2e.installation import ROOT, WIDTH, has_condition, serving_nodes
from tests.support.graphs import run_whole
from tests.support.hub import hub_file
from tests.support.shards import assert_close

pytestmark = pytest.mark.cluster

OWNED = "pods,deployments,replicasets,services,secrets,configmaps,networkpolicies,pdb"


@pytest.fixture(scope="module")
def minilm():
    return hub_file("Xenova/all-MiniLM-L6-v2", "onnx/model.onnx")


@pytest.mark.download
def test_the_minilm_example_answers_like_the_whole_model(minilm, installation, cluster):
    ids = np.array([[101, 7592, 2088, 2013, 2093, 2235, 7923, 102]])
    inputs = {"input_ids": ids, "attention_mask": ids * 0 + 1, "token_type_ids": ids * 0}
    with installation.pipeline("minilm") as pipeline:
        pipeline.kubectl("apply", "-f", ROOT / "examples/minilm/pipeline.yaml")
        assert len(serving_nodes(pipeline.wait_ready())) == 3
        with pipeline.client() as client:
            assert_close(client.infer("minilm", inputs), run_whole(minilm, inputs))
            assert len(client.plan().stages) == 3


def test_status_is_readable(running, cluster, pool):
    heading, row = running.kubectl("get", "pipes").splitlines()
    columns = dict(zip(heading.split()[:5], row.split(), strict=False))
    assert list(columns.values()) == ["mlp", "True", "Ready", "4/4", "2/2"]
    running.wait_event("Planned", "uses 4 nodes")

    command = (sys.executable, "-m", "shardpipe", "status")
    for place in (("mlp", "-n", running.namespace), ("--url", running.endpoints()[0])):
        shown = cluster.run(*command, *place)
        assert all(node.name in shown for node in pool)
        assert "Predicted" in shown
    with pytest.raises(CommandError, match=r"(?s)exited 2.*not found"):
        cluster.run(*command, "absent")


def test_a_new_model_or_split_restarts_no_pod_and_costs_no_request(running, installation):
    before, old, new = running.processes(), installation.model(), installation.model(seed=1)
    with running.traffic(old, new) as traffic:
        running.edit(model={"uri": new.uri})
        running.wait_ready()
        running.assert_serves(new)  # Fails if `kubectl wait` passed on the old spec.
        running.edit(splits=["replicate"], objective="latency")
        assert running.wait_ready()["plan"]["splits"] == ["replicate"]
        assert traffic.wait_for_responses() == {new.path}
    assert running.processes() == before


def test_a_bad_new_model_leaves_the_old_one_serving(running, installation):
    (installation.folder / "page.onnx").write_text("<!DOCTYPE html><html>Sign in</html>")
    with running.traffic(installation.model()):
        running.edit(model={"uri": f"{installation.url}/page.onnx"})
        status = running.wait_until(phase="Degraded", reason="BadModel")
    assert "HTML" in status["message"]
    assert has_condition(status, "Available")
    assert not has_condition(status, "Ready")
    running.wait_event("BadModel", "HTML")


def test_a_worker_whose_successor_does_not_fit_is_replaced_while_requests_wait(
    installation, pipeline
):
    model = installation.model()
    pipeline.apply(model, nodes={"max": 1, "cpu": 2.5}, gateway={"replicas": 1})
    [node] = serving_nodes(pipeline.wait_ready())
    with pipeline.traffic(model):
        pipeline.edit(nodes={"cpu": 2.25})
        assert serving_nodes(pipeline.wait_ready()) == {node}
    [worker] = pipeline.pods("worker")
    assert worker["spec"]["containers"][0]["resources"]["limits"]["cpu"] == "2250m"


def test_two_pipelines_share_nodes_and_one_is_deleted_without_a_trace(
    running, installation, cluster
):
    other_model = installation.model(seed=3, widths=(WIDTH,) * 4)
    with (
        installation.pipeline("other", running.namespace) as other,
        running.traffic(installation.model()),
    ):
        other.apply(other_model, nodes={"memory": None, "cpu": None, "max": 2})
        other.wait_ready()
        other.assert_serves(other_model)
        assert set(other.workers()) < set(running.workers())
        # The default size leaves enough memory for a third pipeline.
        for pod in other.pods("worker"):
            memory = pod["spec"]["containers"][0]["resources"]["limits"]["memory"]
            assert 400 < int(memory.removesuffix("Mi")) <= (2048 - 350 - 300) / 2

        other.kubectl("delete", "pipe", "other")
        wait_for(
            lambda: not cluster.items(OWNED, other.selector, other.namespace), "its objects to go"
        )


def test_moving_the_model_to_a_claim_and_resizing_cost_no_request(
    running, installation, pool, cluster
):
    old, new = installation.model(), installation.model(seed=2)
    for node in pool:
        node.host_path("/models").mkdir(parents=True, exist_ok=True)
        shutil.copy(new.path, node.host_path("/models/new.onnx"))
    modes = {"accessModes": ["ReadOnlyMany"], "storageClassName": ""}
    volume = {"capacity": {"storage": "1Gi"}, "hostPath": {"path": "/models"}}
    claim = {"resources": {"requests": {"storage": "1Gi"}}, "volumeName": running.namespace}
    cluster.apply(
        *(
            {"apiVersion": "v1", "kind": kind, "metadata": {"name": name}, "spec": spec | modes}
            for kind, name, spec in (
                ("PersistentVolume", running.namespace, volume),
                ("PersistentVolumeClaim", "models", claim),
            )
        ),
        namespace=running.namespace,
    )
    with running.traffic(old, new) as traffic:
        running.edit(model={"uri": "pvc://models/new.onnx"}, nodes={"memory": "320Mi"})
        running.wait_ready()
        assert traffic.wait_for_responses() == {new.path}
    limits = [pod["spec"]["containers"][0]["resources"]["limits"] for pod in running.pods("worker")]
    assert limits == [{"memory": "320Mi", "cpu": "500m"}] * 4
