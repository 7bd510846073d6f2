"""The CRD on a real API server, and what status says of a spec that can't be served."""

import json

import pytest

from tests.cluster.driver import CommandError
from tests.e2e.installation import has_condition, manifest

pytestmark = pytest.mark.cluster

MODEL = {"uri": "https://models.test/m.onnx"}
STEP = {"name": "a", "model": MODEL}


def dry_run(cluster, spec, name="trial"):
    body = json.dumps(manifest(name, spec))
    return cluster.kubectl("create", "--dry-run=server", "-f", "-", "-ojson", stdin=body)


@pytest.mark.parametrize(
    ("spec", "error_text"),
    [
        ({}, "give either model or steps"),
        ({"model": MODEL, "steps": [STEP]}, "give either model or steps"),
        ({"model": {"uri": "model.onnx"}}, "can't read a local path"),
        ({"model": MODEL | {"sha256": "abc"}}, "spec.model.sha256"),
        ({"model": MODEL, "objectve": "latency"}, 'unknown field "spec.objectve"'),
        ({"model": MODEL, "splits": ["diagonal"]}, "supported values"),
        ({"model": MODEL, "maxLatency": "fast"}, "a duration such as 900ms"),
        ({"model": MODEL, "nodes": {"memory": "lots"}}, "a size such as 600Mi"),
        ({"model": MODEL, "nodes": {"memory": "64Mi"}}, "a worker needs at least"),
        ({"model": MODEL, "nodes": {"memory": 600}}, "a worker needs at least"),
        ({"model": MODEL, "nodes": {"cpu": "many"}}, "spec.nodes.cpu"),
        ({"model": MODEL, "nodes": {"tolerations": [{"value": "x"}]}}, "must be Exists"),
        ({"steps": [STEP, STEP]}, "Duplicate value"),
        ({"steps": [STEP | {"op": "image"}]}, "give either model or op"),
        ({"steps": [STEP | {"top": 3}]}, "only for op: labels"),
        ({"steps": [{"name": "a", "op": "labels"}]}, "either file or names"),
    ],
)
def test_the_api_server_rejects_a_wrong_spec(installation, cluster, spec, error_text):
    with pytest.raises(CommandError, match=error_text):
        dry_run(cluster, spec)


def test_a_name_that_no_service_can_have_is_rejected(installation, cluster):
    with pytest.raises(CommandError, match="also a Service's"):
        dry_run(cluster, {"model": MODEL}, name="v1.5")


@pytest.mark.parametrize(
    "nodes", [{"cpu": "3"}, {"cpu": 3}, {"cpu": 0.5}, {"cpu": "500m"}, {"memory": 300_000_000}]
)
def test_quantities_may_be_numbers_or_strings(installation, cluster, nodes):
    assert json.loads(dry_run(cluster, {"model": MODEL, "nodes": nodes}))["spec"]["nodes"] == nodes


def test_kubectl_explains_the_fields(installation, cluster):
    assert "the peak resident memory" in cluster.kubectl(
        "explain", "inferencepipeline.spec.nodes.memory"
    )


def test_status_names_what_the_schema_cannot_catch(installation, pipeline, cluster):
    loop = [STEP | {"inputs": {"x": "b.y"}}, STEP | {"name": "b", "inputs": {"x": "a.y"}}]
    cluster.apply(manifest(pipeline.name, {"steps": loop}), namespace=pipeline.namespace)
    status = pipeline.wait_until(reason="InvalidSpec")
    assert "cycle" in status["message"]
    assert not has_condition(status, "Ready")

    pipeline.apply({"uri": "pvc://absent/m.onnx"})
    assert "'absent' does not exist" in pipeline.wait_until(reason="MissingReference")["message"]

    pipeline.apply(installation.model(), nodes={"selector": {"board": "pi9"}})
    assert "board=pi9" in pipeline.wait_until(reason="NoNodes")["message"]

    pipeline.apply(installation.model(), nodes={"memory": "64Gi"})
    assert "a worker needs 64 GiB" in pipeline.wait_until(reason="NoNodes")["message"]
    assert not pipeline.pods("worker")


def test_a_service_of_the_same_name_is_left_alone(installation, pipeline):
    pipeline.kubectl("create", "service", "clusterip", pipeline.name, "--tcp=80")
    before = pipeline.kubectl("get", "service", pipeline.name, "-ojson")
    pipeline.apply(installation.model())
    assert "another name" in pipeline.wait_until(reason="Refused")["message"]
    assert pipeline.kubectl("get", "service", pipeline.name, "-ojson") == before
