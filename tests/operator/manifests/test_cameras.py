"""What the operator does for a pipeline's sources."""

from dataclasses import replace

import pytest

from shardpipe.errors import InputError
from shardpipe_operator import names
from shardpipe_operator.controllers.desired_spec import parse_cluster_spec
from shardpipe_operator.kube.models import Pipeline, Resources
from shardpipe_operator.manifests import pods
from shardpipe_operator.manifests.references import resolve_references
from shardpipe_operator.scheduling.sizing import WorkerSize
from shardpipe_operator.settings import Settings
from tests.operator.scheduling.test_worker_diff import LARGE, A, B, diff

DEVICE = {"name": "usb", "node": "a", "uri": "/dev/video0", "deviceResource": "squat.ai/video"}
WITH_PASSWORD = {
    "name": "door",
    "node": "a",
    "uri": "rtsp://me@camera/",
    "passwordSecret": {"name": "s"},
}


def workers(*sources, password="b25l"):
    spec = parse_cluster_spec({"model": {"uri": "hf://a/b/c"}, "sources": sources})
    access = resolve_references(spec, "key", lambda kind, name: {"data": {"token": password}})
    pipeline, size = Pipeline("lab", "net", "uid"), WorkerSize(Resources(2**29, 500), 4, False)
    return [pods.worker_pod(pipeline, spec.nodes, n, size, access, "1", Settings()) for n in "ab"]


def test_only_the_worker_on_its_node_gets_a_cameras_device_and_password():
    own, other = workers(DEVICE, WITH_PASSWORD)
    assert other == workers()[1]
    [container] = own["spec"]["containers"]
    assert container["resources"]["limits"]["squat.ai/video"] == "1"
    assert own["spec"]["securityContext"]["supplementalGroups"] == [44]
    assert "SHARDPIPE_SOURCE_PASSWORD_DOOR" in [variable["name"] for variable in container["env"]]
    assert "b25l" not in str(own)


def test_a_worker_is_replaced_for_a_password_or_a_device_and_not_for_an_address():
    def revision(*sources, **options):
        return workers(*sources, **options)[0]["metadata"]["annotations"][names.REVISION]

    assert revision() == revision({"name": "open", "node": "a", "uri": "rtsp://camera/"})
    changed = [
        revision(),
        revision(DEVICE),
        revision(WITH_PASSWORD),
        revision(WITH_PASSWORD, password="dHdv"),
    ]
    assert len(set(changed)) == 4


def test_a_replacement_does_not_wait_for_a_device_that_the_old_worker_holds():
    grants = workers(DEVICE)[0]["metadata"]["annotations"][names.GRANTS].split()
    found = diff(LARGE, [replace(A, grants=frozenset(grants)), B], outdated=frozenset({A.name}))
    assert (found.create, found.replacing) == ([], "a")


def test_the_node_with_a_camera_comes_first_under_max():
    assert set(diff(LARGE, [A], max_nodes=1, source_nodes=frozenset("b")).chosen) == {"b"}


@pytest.mark.parametrize(
    ("uri", "message"), [("/srv/clip.mp4", "local path"), ("/dev/video0", "deviceResource")]
)
def test_a_camera_that_a_pod_cannot_open_is_refused(uri, message):
    with pytest.raises(InputError, match=message):
        workers({"name": "door", "node": "a", "uri": uri})
