"""The kind driver: real kubelets and the real image, on a Linux machine with Docker.

kind can't add nodes, so its workers wait with their kubelets stopped until a test asks for one.
Tests join the network of the control plane's container, which has routes to every pod.
"""

import json
import os
import subprocess
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import yaml

from tests.cluster.agent.environment import quantity
from tests.cluster.binaries import build
from tests.cluster.driver import Cluster, Node, Object, command_environment, wait_for
from tests.cluster.files import file_server
from tests.cluster.network import drop_traffic, pass_traffic

_NAME = "shardpipe-test"
_CHECKOUT = Path(__file__).parents[2]
_API_SERVER = "/etc/kubernetes/manifests/kube-apiserver.yaml"
_PARKED_API_SERVER = "/etc/kubernetes/kube-apiserver.yaml"


def _run(*command: object) -> str:
    return subprocess.check_output(list(map(str, command)), cwd=_CHECKOUT, text=True)


class KindNode(Node):
    def __init__(self, name: str) -> None:
        self.name = name
        self.pod_subnet = ""

    @property
    def address(self) -> str:
        return self._inspect()["NetworkSettings"]["Networks"]["kind"]["IPAddress"]

    @property
    def network(self) -> Path:
        return Path(f"/proc/{self._inspect()['State']['Pid']}/ns/net")

    def execute(self, script: str) -> str:
        return _run("docker", "exec", self.name, "sh", "-ec", script)

    def kill(self) -> None:
        if self._inspect()["State"]["Running"]:
            drop_traffic(self.network, "power")
            _run("docker", "kill", self.name)

    def revive(self) -> None:
        if not self._inspect()["State"]["Running"]:
            _run("docker", "start", self.name)
            booted = "systemctl is-active containerd 2>/dev/null || true"
            wait_for(lambda: self.execute(booted) == "active\n", f"{self.name} to boot")

    def freeze(self) -> None:
        _run("docker", "pause", self.name)

    def thaw(self) -> None:
        if self._inspect()["State"]["Paused"]:
            _run("docker", "unpause", self.name)

    def cut(self, peer: "KindNode | None" = None) -> None:
        if peer:
            drop_traffic(self.network, "cut", (peer.address, peer.pod_subnet))
        else:
            drop_traffic(self.network, "cut")

    def restore(self) -> None:
        pass_traffic(self.network, "cut")

    def host_path(self, path: str) -> Path:
        return Path(f"/proc/{self._inspect()['State']['Pid']}/root", path.lstrip("/"))

    def _inspect(self) -> Object:
        return json.loads(_run("docker", "inspect", self.name))[0]


class KindCluster(Cluster):
    nodes: dict[str, KindNode]

    def __init__(self, cleanup: ExitStack) -> None:
        self._cleanup = cleanup
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        self.environment = command_environment(f"{build('helm')}:{os.environ['PATH']}", folder)
        which = (f"--name={_NAME}", f"--kubeconfig={self.environment['KUBECONFIG']}")
        _run("kind", "delete", "cluster", *which)  # in case an earlier run was killed
        cleanup.callback(_run, "kind", "delete", "cluster", *which)
        _run("kind", "create", "cluster", *which, "--config=kind/cluster.yaml", "--wait=5m")
        _run("kind", "load", "docker-image", f"--name={_NAME}", self.image)
        self._control = KindNode(f"{_NAME}-control-plane")
        self.network = self._control.network
        self.audit_log = self._control.host_path("/etc/kubernetes/audit/audit.log")
        self.kubectl("config", "set-cluster", f"kind-{_NAME}", "--server=https://localhost:6443")
        self.nodes = {}
        self._spares: list[KindNode] = []
        for name in sorted(_run("kind", "get", "nodes", f"--name={_NAME}").split()):
            if name != self._control.name:
                self.remove_node(KindNode(name))

    def add_node(
        self, *, memory: str = "2Gi", cpu: str = "2", labels: Mapping[str, str] | None = None
    ) -> Node:
        assert self._spares, "Every worker is in use. Add one to kind/cluster.yaml."
        node = self._spares.pop(0)
        self.nodes[node.name] = node
        # Each node sees the whole machine, so it reserves all but what was asked for.
        reserved = {
            "memory": str(max(0, psutil.virtual_memory().total - int(quantity(memory)))),
            "cpu": str(max(0, os.cpu_count() - quantity(cpu))),
        }
        config = node.host_path("/var/lib/kubelet/config.yaml")
        settings = yaml.safe_load(config.read_text()) | {"systemReserved": reserved}
        config.write_text(yaml.safe_dump(settings))
        node.execute("systemctl start kubelet")
        wait_for(lambda: self.is_schedulable(node.name), f"{node.name} to be Ready")
        for label, value in (labels or {}).items():
            self.kubectl("label", "node", node.name, f"{label}={value}")
        node.pod_subnet = self.get("node", node.name)["spec"]["podCIDR"]
        return node

    def remove_node(self, node: KindNode) -> None:
        node.heal()
        # Its next Node gets another subnet, and must not be Ready until the CNI knows that one.
        node.execute("systemctl stop kubelet; crictl rmp --all --force; rm -f /etc/cni/net.d/*")
        self.forget_node(node.name)
        self.nodes.pop(node.name, None)
        self._spares.append(node)

    def stop_api_server(self) -> None:
        self._move(_API_SERVER, _PARKED_API_SERVER)
        self._control.execute("crictl ps -q --name kube-apiserver | xargs -r crictl stop -t 0")
        wait_for(lambda: not self._api_server_is_ready(), "the API server to stop")

    def start_api_server(self) -> None:
        self._move(_PARKED_API_SERVER, _API_SERVER)
        wait_for(self._api_server_is_ready, "the API server to start")

    def serve(self, directory: Path) -> str:
        server = file_server(directory, self.network, self._control.address)
        return self._cleanup.enter_context(server)

    def logs(self, pod: str, namespace: str = "default") -> str:
        options = ("--all-containers", "--request-timeout=10s")
        return self.kubectl("logs", pod, "-n", namespace, *options, check=False)

    def pid(self, pod: str, namespace: str = "default") -> int:
        status = self.get("pod", pod, namespace)["status"]["containerStatuses"][0]
        container = status["containerID"].removeprefix("containerd://")
        members = []
        for process in psutil.process_iter():
            with suppress(OSError):
                if container in Path(f"/proc/{process.pid}/cgroup").read_text():
                    members.append(process)
        return min(members, key=psutil.Process.create_time).pid

    def _move(self, source: str, target: str) -> None:
        with suppress(FileNotFoundError):
            self._control.host_path(source).rename(self._control.host_path(target))

    def _api_server_is_ready(self) -> bool:
        return self.kubectl("get", "--raw=/readyz", "--request-timeout=5s", check=False) == "ok"


@contextmanager
def kind_cluster() -> Iterator[KindCluster]:
    with ExitStack() as cleanup:
        yield KindCluster(cleanup)
