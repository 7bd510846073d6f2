"""The pods' manifests, and which edits replace the pods."""

import base64

import pytest

from shardpipe.api.spec import Nodes
from shardpipe.errors import InputError
from shardpipe_operator.controllers.desired_spec import parse_cluster_spec
from shardpipe_operator.kube.models import Pipeline, Resources
from shardpipe_operator.manifests import pods
from shardpipe_operator.manifests.references import resolve_references
from shardpipe_operator.scheduling.sizing import WorkerSize
from shardpipe_operator.settings import Settings

PIPELINE = Pipeline("lab", "net", "uid")
PRIVATE = {"uri": "pvc://models/m.onnx", "tokenSecret": {"name": "hub"}}


def access_for(model, token="secret"):
    found = {"data": {"token": base64.b64encode(token.encode()).decode()}}
    return resolve_references(parse_cluster_spec({"model": model}), "key", lambda kind, name: found)


def worker(access, settings):
    size = WorkerSize(Resources(600 * 2**20, 500), 4, cpu_limited=False)
    return pods.worker_pod(PIPELINE, Nodes(), "pi.lan", size, access, "revision", settings)


def test_a_worker_is_replaced_for_its_size_or_image_and_nothing_else():
    def revision(image="one", **node_spec):
        return pods.worker_revision(Nodes(**node_spec), "key", Settings(image=image))

    assert revision(memory="1Gi", cpu=0.5) == revision(memory="1024Mi", cpu="500m", max=2)
    assert len({revision(), revision(memory="1Gi"), revision(cpu=1), revision("two")}) == 4


def test_a_new_log_level_replaces_workers_with_ones_that_have_it():
    verbose = Settings(pod_log_level="debug")
    (container,) = worker(access_for(PRIVATE), verbose)["spec"]["containers"]
    assert container["args"][-2:] == ["--log-level", "debug"]
    assert len({pods.worker_revision(Nodes(), "key", one) for one in (verbose, Settings())}) == 2


def test_gateways_are_not_replaced_for_a_model_or_a_count():
    def revision(**spec):
        parsed = parse_cluster_spec({"model": {"uri": "hf://a/b/c"}, **spec})
        access = resolve_references(
            parsed, "key", lambda kind, name: {"data": {"token": "dG9rZW4="}}
        )
        return pods.gateway_revision(
            pods.gateway_deployment(PIPELINE, parsed, access, "key", Settings())
        )

    assert revision() == revision(model=PRIVATE, objective="latency", gateway={"replicas": 3})
    assert revision() != revision(gateway={"tokenSecret": {"name": "clients"}})


@pytest.mark.parametrize(("op", "memory"), [("pyramid", "128Mi"), ("opticalFlow", "256Mi")])
def test_gateways_request_memory_for_windows(op, memory):
    spec = parse_cluster_spec({"steps": [{"name": "only", "op": op}]})
    access = resolve_references(spec, "key", lambda kind, name: None)
    deployment = pods.gateway_deployment(PIPELINE, spec, access, "key", Settings())
    (container,) = deployment["spec"]["template"]["spec"]["containers"]
    assert container["resources"]["requests"]["memory"] == memory


def test_a_worker_needs_replacing_for_a_new_token_but_not_for_one_less():
    grants = access_for(PRIVATE).grants
    assert access_for({"uri": "hf://a/b/c"}).grants <= grants
    assert not access_for(PRIVATE, token="rotated").grants <= grants


def test_an_empty_token_is_missing():
    assert "no token under the key 'token'" in access_for(PRIVATE, token="\n").missing[0]


def test_a_worker_mounts_claims_read_only_and_does_not_show_its_token():
    body = worker(access_for(PRIVATE), Settings())
    [container] = body["spec"]["containers"]
    read_only = [mount["mountPath"] for mount in container["volumeMounts"] if mount["readOnly"]]
    assert read_only == ["/mnt/claims/models"]
    assert container["resources"]["limits"] == {"memory": "600Mi"}
    assert "c2VjcmV0" not in str(body)


def test_the_cache_can_outlive_the_pod():
    volumes = worker(access_for(PRIVATE), Settings(cache_host_path="/srv/m"))["spec"]["volumes"]
    assert [v["hostPath"]["path"] for v in volumes if "hostPath" in v] == ["/srv/m"]


@pytest.mark.parametrize(
    ("uri", "message"),
    [("/etc/m.onnx", "local path"), ("file:///m.onnx", "local path"), ("hf://a/b", "owner/repo")],
)
def test_a_uri_that_pods_cannot_fetch_is_refused(uri, message):
    with pytest.raises(InputError, match=message):
        parse_cluster_spec({"model": {"uri": uri}})
