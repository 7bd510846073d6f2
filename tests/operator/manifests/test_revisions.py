"""The manifests are pinned: any change to them replaces pods or rewrites objects on an upgrade."""

from shardpipe.api.value import fingerprint
from shardpipe.units import MIB
from shardpipe_operator.controllers.desired_spec import parse_cluster_spec
from shardpipe_operator.kube.models import Pipeline, Resources
from shardpipe_operator.manifests import objects, pods
from shardpipe_operator.manifests.references import resolve_references
from shardpipe_operator.scheduling.sizing import WorkerSize
from shardpipe_operator.settings import Settings
from tests.operator.manifests.test_cameras import DEVICE, WITH_PASSWORD

PIPELINE, SETTINGS = Pipeline("lab", "net", "uid"), Settings(image="shardpipe:0.1.0")
SPEC = parse_cluster_spec(
    {
        "model": {"uri": "pvc://models/m.onnx", "tokenSecret": {"name": "hub"}},
        "sources": [WITH_PASSWORD, DEVICE],
        "nodes": {"memory": "600Mi", "cpu": 2, "tolerations": [{"key": "use", "value": "ml"}]},
        "gateway": {"tokenSecret": {"name": "clients"}},
    }
)
ACCESS = resolve_references(SPEC, "key", lambda kind, name: {"data": {"token": "b25l"}})


def test_the_worker_pod_is_unchanged():
    size = WorkerSize(Resources(600 * MIB, 2000), 2, cpu_limited=True)
    revision = pods.worker_revision(SPEC.nodes, "key", SETTINGS)
    pod = pods.worker_pod(PIPELINE, SPEC.nodes, "a", size, ACCESS, revision, SETTINGS)
    assert fingerprint(pod) == "d834aa3b2b2d"


def test_the_gateway_deployment_is_unchanged():
    deployment = pods.gateway_deployment(PIPELINE, SPEC, ACCESS, "key", SETTINGS)
    assert fingerprint(deployment) == "d17b5bba570c"


def test_the_other_objects_are_unchanged():
    manifests = (
        objects.service(PIPELINE, SETTINGS, refusing=False),
        objects.network_policies(PIPELINE, SETTINGS),
        objects.disruption_budgets(PIPELINE, 3),
        objects.key_secret(PIPELINE, "key"),
        objects.rollout_config_map(PIPELINE, b"x"),
    )
    assert fingerprint(*manifests) == "d3d8c495869e"
