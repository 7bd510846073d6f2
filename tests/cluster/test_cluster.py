"""The test cluster itself: pods behave as under a kubelet, and faults are real."""

import base64
import json
import socket
import subprocess
import sys
import urllib.request
from pathlib import Path

import psutil
import pytest

from tests.cluster.driver import wait_for
from tests.cluster.local import is_alive, remove_abandoned_folders

pytestmark = pytest.mark.cluster
local_only = pytest.mark.local_cluster

# Answers `/` with "here", and `/ADDRESS:PORT` with what that peer answers.
RELAY = """
import http.server, signal, sys, urllib.request
signal.signal(signal.SIGTERM, lambda *_: sys.exit(print("terminated")))
class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        peer = self.path[1:]
        body = urllib.request.urlopen(f"http://{peer}", timeout=5).read() if peer else b"here"
        self.send_response(200), self.end_headers(), self.wfile.write(body)
print("listening")
http.server.ThreadingHTTPServer(("", 8000), Handler).serve_forever()
"""
SERVING = {
    "ports": [{"name": "http", "containerPort": 8000}],
    "readinessProbe": {"httpGet": {"port": "http"}, "periodSeconds": 1, "timeoutSeconds": 5},
}


@pytest.fixture(scope="module")
def nodes(session_cluster):
    pair = [session_cluster.add_node(memory="1Gi", labels={"side": side}) for side in "ab"]
    yield pair
    for node in pair:
        session_cluster.remove_node(node)


def python_pod(cluster, script, container=(), **spec):
    main = {"name": "main", "image": cluster.image, "command": ["python", "-uc", script]}
    return {"containers": [main | dict(container)], **spec}


def manifest(kind, name, api="v1", **fields):
    return {"apiVersion": api, "kind": kind, "metadata": {"name": name}, **fields}


def run_pod(cluster, namespace, script, container=(), **spec):
    spec = python_pod(cluster, script, container, **spec)
    cluster.apply(manifest("Pod", "pod", spec=spec), namespace=namespace)


def wait_for_state(cluster, namespace, which, state):
    def reached():
        statuses = cluster.get("pod", "pod", namespace)["status"].get("containerStatuses")
        return statuses and statuses[0][which].get(state)

    return wait_for(reached, f"the container's {which} to be {state}")


def fetch(address, timeout_seconds=30):
    with urllib.request.urlopen(f"http://{address}", timeout=timeout_seconds) as reply:
        return reply.read().decode()


def is_silent(address):
    with pytest.raises(OSError, match="timed out"):
        fetch(address, timeout_seconds=1)
    return True


@pytest.fixture
def relays(cluster, namespace, nodes):
    """A relay pod on each node, named after it. Returns a function that finds their addresses."""

    def address(node):
        return cluster.get("pod", node.name, namespace)["status"]["podIP"] + ":8000"

    for node in nodes:
        spec = python_pod(cluster, RELAY, SERVING, nodeName=node.name)
        cluster.apply(manifest("Pod", node.name, spec=spec), namespace=namespace)
    for node in nodes:
        cluster.wait(f"pod/{node.name}", namespace=namespace)
    return address


def test_a_deployment_becomes_ready_behind_a_service(cluster, namespace, nodes):
    labels = {"app": "web"}
    pod = python_pod(cluster, RELAY, SERVING, nodeSelector={"side": "b"})
    template = {"metadata": {"labels": labels}, "spec": pod}
    deployment = {"replicas": 2, "selector": {"matchLabels": labels}, "template": template}
    service = {"selector": labels, "ports": [{"name": "web", "port": 80, "targetPort": "http"}]}
    cluster.apply(
        manifest("Deployment", "web", "apps/v1", spec=deployment),
        manifest("Service", "web", spec=service),
        namespace=namespace,
    )
    wait_for(lambda: len(cluster.endpoints("web", "web", namespace)) == 2, "two endpoints")

    assert [fetch(a) for a in cluster.endpoints("web", namespace=namespace)] == ["here", "here"]
    pods = cluster.items("pods", "app=web", namespace)
    assert {pod["spec"]["nodeName"] for pod in pods} == {nodes[1].name}
    assert "listening" in cluster.kubectl("logs", "-n", namespace, "deployment/web")


@local_only
def test_there_is_no_route_out(cluster):
    routes = json.loads(cluster.run("ip", "-json", "route"))
    links = json.loads(cluster.run("ip", "-json", "link"))

    assert routes
    assert all(route["dst"].startswith("10.42.") for route in routes)
    assert all(link["ifname"].startswith(("lo", "bridge0", "veth0a2a")) for link in links)
    assert cluster.call(socket.if_nameindex) == socket.if_nameindex()


def test_a_job_gets_its_environment_volumes_and_token(cluster, namespace, nodes, tmp_path):
    script = """
import json, os, pathlib, ssl, sys, urllib.error, urllib.request
account = pathlib.Path("/var/run/secrets/kubernetes.io/serviceaccount")
server = "https://{KUBERNETES_SERVICE_HOST}:{KUBERNETES_SERVICE_PORT}".format(**os.environ)
write = urllib.request.Request(server + "/api/v1/nodes", b"{}")
write.add_header("Authorization", "Bearer " + (account / "token").read_text())
try:
    urllib.request.urlopen(write, context=ssl.create_default_context(cafile=account / "ca.crt"))
except urllib.error.HTTPError as refusal:
    status = refusal.code
print(json.dumps({
    "argument": sys.argv[1],
    "binary": list(pathlib.Path("/etc/given/binary").read_bytes()),
    "user": os.getuid(),
    "writable": [path for path in ("/tmp", "/scratch", "/etc/given") if os.access(path, os.W_OK)],
    "status": status,
    "served": urllib.request.urlopen(sys.argv[2]).read().decode(),
}))
"""
    (tmp_path / "file").write_text("served")
    memory = {"resource": "limits.memory", "divisor": "1Mi"}
    container = {
        "args": ["$(NODE) $(SECRET) $(MEMORY) $$(NODE) $(NONE)", f"{cluster.serve(tmp_path)}/file"],
        "env": [
            {"name": "NODE", "valueFrom": {"fieldRef": {"fieldPath": "spec.nodeName"}}},
            {"name": "SECRET", "valueFrom": {"secretKeyRef": {"name": "given", "key": "word"}}},
            {"name": "MEMORY", "valueFrom": {"resourceFieldRef": memory}},
        ],
        "resources": {"limits": {"memory": "100Mi"}},
        "securityContext": {"runAsUser": 1234, "readOnlyRootFilesystem": True},
        "volumeMounts": [
            {"name": "given", "mountPath": "/etc/given"},
            {"name": "scratch", "mountPath": "/scratch"},
        ],
    }
    volumes = [{"name": "given", "configMap": {"name": "given"}}, {"name": "scratch"}]
    pod = python_pod(
        cluster, script, container, volumes=volumes, nodeName=nodes[0].name, restartPolicy="Never"
    )
    cluster.apply(
        manifest("ConfigMap", "given", binaryData={"binary": base64.b64encode(b"\0\xff").decode()}),
        manifest("Secret", "given", stringData={"word": "hush"}),
        manifest("Job", "job", "batch/v1", spec={"template": {"spec": pod}}),
        namespace=namespace,
    )
    cluster.wait("job/job", "Complete", namespace)

    assert json.loads(cluster.kubectl("logs", "-n", namespace, "job/job")) == {
        "argument": f"{nodes[0].name} hush 100 $(NODE) $(NONE)",
        "binary": [0, 255],
        "user": 1234,
        "writable": ["/scratch"],
        "status": 403,
        "served": "served",
    }
    assert cluster.api_writes("default", namespace) == ["create /api/v1/nodes"]


def test_a_pod_reads_a_claim_and_sees_a_config_map_appear(cluster, namespace, nodes):
    nodes[0].host_path("/srv/claimed").mkdir(parents=True, exist_ok=True)
    nodes[0].host_path("/srv/claimed/file").write_text("claimed")
    size, access = {"storage": "1Mi"}, {"accessModes": ["ReadOnlyMany"], "storageClassName": ""}
    volume = access | {"capacity": size, "hostPath": {"path": "/srv/claimed"}}
    claim = access | {"resources": {"requests": size}, "volumeName": namespace}
    cluster.apply(
        manifest("PersistentVolume", namespace, spec=volume),
        manifest("PersistentVolumeClaim", "claim", spec=claim),
        namespace=namespace,
    )
    container = {
        "volumeMounts": [{"name": name, "mountPath": f"/{name}"} for name in ("claim", "late")],
        "readinessProbe": {"exec": {"command": ["cat", "/late/key"]}, "periodSeconds": 1},
    }
    volumes = [
        {"name": "claim", "persistentVolumeClaim": {"claimName": "claim"}},
        {"name": "late", "configMap": {"name": "late", "optional": True}},
    ]
    script = f"print(open('/claim/file').read()){RELAY}"
    run_pod(cluster, namespace, script, container, volumes=volumes, nodeName=nodes[0].name)
    wait_for(lambda: "claimed" in cluster.logs("pod", namespace), "the claim's file")
    cluster.wait("pod/pod", "Ready=False", namespace)

    cluster.apply(manifest("ConfigMap", "late", data={"key": "value"}), namespace=namespace)

    cluster.wait("pod/pod", "Ready", namespace)


def test_a_crashing_container_is_restarted_with_backoff(cluster, namespace, nodes):
    run_pod(cluster, namespace, "open('/dev/termination-log', 'w').write('why'); exit(3)")

    def is_backing_off():
        waiting = wait_for_state(cluster, namespace, "state", "waiting")
        return waiting["reason"] == "CrashLoopBackOff"

    wait_for(is_backing_off, "a back-off")
    ending = wait_for_state(cluster, namespace, "lastState", "terminated")
    assert (ending["exitCode"], ending["reason"], ending["message"]) == (3, "Error", "why")
    assert cluster.get("pod", "pod", namespace)["status"]["containerStatuses"][0]["restartCount"]


def test_a_container_over_its_memory_limit_is_killed(cluster, namespace, nodes):
    script = "import signal; held = b'x' * 100_000_000; signal.pause()"
    limited = {"resources": {"limits": {"memory": "50Mi"}}}
    run_pod(cluster, namespace, script, limited, restartPolicy="Never")

    ending = wait_for_state(cluster, namespace, "state", "terminated")

    assert (ending["exitCode"], ending["reason"]) == (137, "OOMKilled")
    wait_for(lambda: cluster.get("pod", "pod", namespace)["status"]["phase"] == "Failed", "Failed")


def test_a_container_that_fails_its_liveness_probe_is_killed(cluster, namespace, nodes):
    probe = {"tcpSocket": {"port": 1}, "periodSeconds": 1, "failureThreshold": 2}
    deaf = "import signal; signal.pause()"
    run_pod(cluster, namespace, deaf, {"livenessProbe": probe}, terminationGracePeriodSeconds=1)

    assert wait_for_state(cluster, namespace, "lastState", "terminated")["exitCode"] == 137


@local_only
def test_a_deleted_pod_serves_through_its_pre_stop_hook(cluster, namespace, nodes):
    run_pod(
        cluster, namespace, RELAY, SERVING | {"lifecycle": {"preStop": {"sleep": {"seconds": 5}}}}
    )
    cluster.wait("pod/pod", namespace=namespace)
    address = cluster.get("pod", "pod", namespace)["status"]["podIP"]

    cluster.kubectl("delete", "pod", "pod", "-n", namespace, "--wait=false")

    assert fetch(f"{address}:8000") == "here"
    wait_for(lambda: not cluster.get("pod", "pod", namespace), "the pod to go")
    assert "terminated" in cluster.logs("pod", namespace)


def test_a_cut_link_is_silent_until_it_is_restored(nodes, relays):
    a, b = map(relays, nodes)
    assert fetch(f"{a}/{b}") == "here"

    nodes[0].cut(nodes[1])
    assert fetch(a) == fetch(b) == "here"
    assert is_silent(f"{a}/{b}")
    assert is_silent(f"{b}/{a}")

    nodes[0].cut()
    assert is_silent(a)

    nodes[0].restore()
    assert fetch(f"{b}/{a}") == "here"


def test_a_frozen_node_accepts_connections_but_answers_only_when_thawed(nodes, relays):
    host, port = relays(nodes[0]).split(":")
    nodes[0].freeze()
    with socket.create_connection((host, port), timeout=30):
        assert is_silent(f"{host}:{port}")

    nodes[0].thaw()

    assert fetch(f"{host}:{port}") == "here"


def test_a_killed_node_sends_no_fin_and_restarts_its_pods(cluster, namespace, nodes, relays):
    node, address = nodes[0], relays(nodes[0])
    process = psutil.Process(cluster.pid(node.name, namespace))
    with socket.create_connection(address.split(":"), timeout=1) as connection:
        node.kill()
        with pytest.raises(TimeoutError):
            connection.recv(1)
    assert not process.is_running()

    node.revive()

    def restarted():
        status = cluster.get("pod", node.name, namespace)["status"]["containerStatuses"][0]
        return status["ready"] and status["restartCount"] == 1

    wait_for(restarted, "the pod to restart")
    assert fetch(relays(node)) == "here"


def test_pods_outlast_the_api_server(cluster, namespace, nodes, relays):
    address = relays(nodes[0])

    cluster.stop_api_server()
    assert not cluster.kubectl("get", "nodes", "--request-timeout=5s", check=False)
    assert fetch(address) == "here"
    cluster.start_api_server()

    cluster.kubectl("delete", "pod", nodes[0].name, "-n", namespace, "--timeout=120s")


@local_only
def test_nothing_outlives_a_killed_run():
    script = """
import sys
from tests.cluster.local import local_cluster
with local_cluster() as cluster:
    cluster.add_node().freeze()
    print(cluster.folder, flush=True)
    sys.stdin.read()
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with psutil.Popen(
        [sys.executable, "-c", script], cwd=Path(__file__).parents[2], **pipes
    ) as run:
        printed = run.stdout.readline().decode().strip()
        assert printed, f"The cluster did not start: exit code {run.wait()}."
        folder = Path(printed)
        started = run.children(recursive=True)
        run.kill()

    assert len(started) >= 5
    wait_for(lambda: not any(map(is_alive, started)), "the cluster's processes to die")
    remove_abandoned_folders()
    assert not folder.exists()
