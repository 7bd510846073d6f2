"""Parsing nodes and pods, and caching the newest version of each."""

import pytest

from shardpipe.units import MIB
from shardpipe_operator.kube.cache import Store
from shardpipe_operator.kube.models import NodeInfo, Pod, Resources


def container(memory, cpu="0", **fields):
    return {"resources": {"requests": {"memory": memory, "cpu": cpu}}, **fields}


def parse_pod(spec=(), **status):
    spec = {"containers": [container("300Mi")], **dict(spec)}
    metadata = {"name": "p", "namespace": "n", "uid": "u"}
    return Pod.parse({"metadata": metadata, "spec": spec, "status": status})


def node_body(name, version, **spec):
    return {"metadata": {"name": name, "uid": name, "resourceVersion": str(version)}, "spec": spec}


def test_requests_are_counted_as_the_scheduler_does():
    spec = {
        "containers": [container("100Mi", "250m"), {}],
        "initContainers": [container("1Gi"), container("28Mi", "1e-1", restartPolicy="Always")],
        "overhead": {"memory": "1Mi"},
    }
    assert parse_pod(spec).requests == Resources(1025 * MIB, 350)


@pytest.mark.parametrize(
    ("termination", "message"),
    [
        ({"exitCode": 137, "reason": "OOMKilled"}, "was killed for memory (OOMKilled) at 300 MiB"),
        ({"exitCode": 132, "reason": "Error"}, "was killed by SIGILL"),
        ({"exitCode": 2, "message": "log\nNo room.\n"}, "exited with status 2: No room"),
    ],
)
def test_a_termination_is_counted_once_and_named_through_the_whole_restart(termination, message):
    last = {"lastState": {"terminated": termination}}
    states = [
        {"state": {"terminated": termination}, "restartCount": 0},
        {"state": {"waiting": {"reason": "CrashLoopBackOff"}}, "restartCount": 0, **last},
        {"state": {"running": {}}, "restartCount": 1, **last},
    ]
    pods = [parse_pod(containerStatuses=[state]) for state in states]
    assert {(pod.restarts, pod.last_exit) for pod in pods} == {(1, message)}
    assert [pod.problem for pod in pods] == [message, message, ""]


def test_an_evicted_pod_has_terminated_and_says_why():
    pod = parse_pod(phase="Failed", reason="Evicted", message="Low on memory.", podIP="10.0.0.2")
    assert (pod.active, pod.ip) == (False, "")
    assert "Low on memory" in pod.problem


def test_a_node_of_unknown_state_is_not_ready():
    status = {"conditions": [{"type": "Ready", "status": "Unknown"}]}
    assert not NodeInfo.parse(node_body("a", 1) | {"status": status}).ready


def test_a_list_drops_deleted_objects_and_yields_to_newer_events():
    store = Store(NodeInfo.parse)
    store.update(node_body("deleted", 1), deleted=False)
    store.update(node_body("a", 11, unschedulable=True), deleted=False)
    store.update(node_body("b", 12), deleted=True)
    items = [node_body("a", 2), node_body("b", 3)]
    store.replace({"metadata": {"resourceVersion": "10"}, "items": items})
    assert not store.update(node_body("deleted", 4), deleted=False)
    assert [(node.name, node.cordoned) for node in store.values()] == [("a", True)]
