"""The local driver: a real control plane, and nodes that are namespaces of this machine.

the outer network, with no route out     10.42.0.1   control plane, file servers, tests
  node n                                 10.42.0.n   its agent, in a PID namespace
    a pod                                10.42.n.x
"""

import fcntl
import itertools
import json
import shutil
import signal
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from ipaddress import IPv4Interface
from pathlib import Path

import psutil

from tests.cluster.binaries import search_path
from tests.cluster.control_plane import ControlPlane
from tests.cluster.daemons import Daemons
from tests.cluster.driver import Cluster, Node, command_environment, wait_for
from tests.cluster.files import file_server
from tests.cluster.network import Network, drop_traffic, pass_traffic

_ROUTER = IPv4Interface("10.42.0.1/24")
_FOLDER_PREFIX = "shardpipe-cluster-"


class LocalNode(Node):
    def __init__(
        self, name: str, number: int, folder: Path, daemons: Daemons, outer: Network
    ) -> None:
        self.name = name
        self.number = number
        self.folder = folder
        self.address = IPv4Interface(f"10.42.0.{number}/24")
        self.pod_bridge = IPv4Interface(f"10.42.{number}.1/24")
        self._daemons = daemons
        self._network = Network()
        self._network.plug_into(outer.path, self.address)
        self._network.add_bridge(self.pod_bridge)
        outer.ip(f"route replace {self.pod_bridge.network} via {self.address.ip}")

    def kill(self) -> None:
        drop_traffic(self._network.path, "power")
        processes = self._processes()
        self._daemons.kill(self.name)
        wait_for(lambda: not any(map(is_alive, processes)), f"{self.name}'s processes to die")
        # Otherwise the dead processes' sockets would send FINs once the node is back.
        self._network.ip("link delete bridge0")
        self._network.add_bridge(self.pod_bridge)

    def revive(self) -> None:
        if self._daemons.pid(self.name):
            return
        pass_traffic(self._network.path, "power")
        # The agent is process 1 of a PID namespace, so its pods die with it.
        own_pids = ("unshare", "--pid", "--fork", "--kill-child")
        agent = (sys.executable, "-m", "tests.cluster.agent", self.folder)
        self._daemons.start(self.name, self._network.path, *own_pids, *agent)

    def freeze(self) -> None:
        stopped: set[psutil.Process] = set()
        while running := set(self._processes()) - stopped:  # again, in case one had just forked
            _signal(running, signal.SIGSTOP)
            stopped |= running

    def thaw(self) -> None:
        _signal(set(self._processes()), signal.SIGCONT)

    def cut(self, peer: "LocalNode | None" = None) -> None:
        if peer:
            addresses = (str(peer.address.ip), str(peer.pod_bridge.network))
            drop_traffic(self._network.path, "cut", addresses)
        else:
            drop_traffic(self._network.path, "cut")

    def restore(self) -> None:
        pass_traffic(self._network.path, "cut")

    def host_path(self, path: str) -> Path:
        return self.folder / "host" / path.lstrip("/")

    def close(self) -> None:
        self.kill()
        self._network.unplug()
        self._network.close()
        shutil.rmtree(self.folder)

    def _processes(self) -> list[psutil.Process]:
        pid = self._daemons.pid(self.name)
        return psutil.Process(pid).children(recursive=True) if pid else []


def _signal(processes: set[psutil.Process], number: signal.Signals) -> None:
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(number)


def is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class LocalCluster(Cluster):
    nodes: dict[str, LocalNode]

    def __init__(self, cleanup: ExitStack) -> None:
        self._cleanup = cleanup
        self._names = (f"node-{count}" for count in itertools.count(1))
        self._numbers = itertools.cycle(range(2, 255))
        self.nodes = {}
        self.folder = cleanup.enter_context(_state_folder())
        self.environment = command_environment(search_path(), self.folder)
        self._outer = cleanup.enter_context(closing(Network()))
        self._outer.add_bridge(_ROUTER)
        self.network = self._outer.path
        self._daemons = cleanup.enter_context(closing(Daemons(self.folder, self.environment)))
        cleanup.callback(self._close_nodes)
        self._control = ControlPlane(self.folder, self._daemons, self.network, str(_ROUTER.ip))
        self.audit_log = self._control.audit_log
        self._control.start()

    def add_node(
        self, *, memory: str = "2Gi", cpu: str = "2", labels: Mapping[str, str] | None = None
    ) -> Node:
        name = next(self._names)
        taken = {node.number for node in self.nodes.values()}
        number = next(number for number in self._numbers if number not in taken)
        node = LocalNode(name, number, self.folder / name, self._daemons, self._outer)
        self.nodes[name] = node
        settings = {
            "name": name,
            "address": str(node.address.ip),
            "pod_subnet": str(node.pod_bridge.network),
            "resources": {"memory": memory, "cpu": cpu, "pods": "110"},
            "labels": dict(labels or {}),
            "kubeconfig": str(self._control.kubeconfig),
            "certificate": str(self._control.certificate),
            "key": str(self._control.key),
        }
        node.folder.mkdir()
        (node.folder / "settings.json").write_text(json.dumps(settings))
        node.revive()
        wait_for(lambda: self._daemons.check() or self.is_schedulable(name), f"{name} to be Ready")
        return node

    def remove_node(self, node: Node) -> None:
        self.nodes.pop(node.name).close()
        self.forget_node(node.name)

    def stop_api_server(self) -> None:
        self._control.stop_api_server()

    def start_api_server(self) -> None:
        self._control.start_api_server()

    @contextmanager
    def default_grace_period(self) -> Iterator[None]:
        self._control.set_node_monitor(fast=False)
        try:
            yield
        finally:
            self._control.set_node_monitor(fast=True)

    def serve(self, directory: Path) -> str:
        return self._cleanup.enter_context(file_server(directory, self.network, str(_ROUTER.ip)))

    def logs(self, pod: str, namespace: str = "default") -> str:
        """Read from the nodes' disks, so it covers dead nodes, deleted pods and past restarts."""
        files = self.folder.glob(f"*/logs/{namespace}/{pod}/*/*/*.log")
        in_order = sorted(files, key=lambda file: file.stat().st_mtime)
        return "".join(file.read_text(errors="replace") for file in in_order)

    def pid(self, pod: str, namespace: str = "default") -> int:
        found = self.get("pod", pod, namespace)
        node = self.nodes[found["spec"]["nodeName"]]
        container = found["spec"]["containers"][0]["name"]
        return int(
            (node.folder / "pods" / found["metadata"]["uid"] / container / "pid").read_text()
        )

    def _close_nodes(self) -> None:
        while self.nodes:
            self.nodes.popitem()[1].close()


def remove_abandoned_folders() -> None:
    """Clear away the files of runs that were killed."""
    for lock in Path(tempfile.gettempdir()).glob(f"{_FOLDER_PREFIX}*/in-use"):
        with suppress(OSError), lock.open() as abandoned:
            fcntl.flock(abandoned, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(lock.parent)


@contextmanager
def _state_folder() -> Iterator[Path]:
    """A temporary folder, locked while it is in use."""
    remove_abandoned_folders()
    with (
        tempfile.TemporaryDirectory(prefix=_FOLDER_PREFIX, ignore_cleanup_errors=True) as folder,
        Path(folder, "starting").open("w") as held,
    ):
        fcntl.flock(held, fcntl.LOCK_EX)
        Path(held.name).rename(Path(folder, "in-use"))
        yield Path(folder)


@contextmanager
def local_cluster() -> Iterator[LocalCluster]:
    with ExitStack() as cleanup:
        yield LocalCluster(cleanup)
