"""What a test can do with a cluster, whichever driver runs it.

Every method works from any thread. A test's own clients reach pods only from `inside()`, where
the `cluster` fixture puts the test and the threads and processes that it starts.
"""

import json
import multiprocessing
import os
import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, TypeVar

from tests.cluster.linux import in_network

T = TypeVar("T")
Object = dict[str, Any]


class CommandError(AssertionError):
    """A command failed. The message holds everything that it printed."""


def wait_for(condition: Callable[[], T | None], what: str, timeout_seconds: float = 120) -> T:
    """Return the condition's first true value, or fail and say what was awaited."""
    deadline = time.monotonic() + timeout_seconds
    pause_seconds = 0.05
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"Waited {timeout_seconds:g} s for {what}.")
        time.sleep(pause_seconds)
        pause_seconds = min(pause_seconds * 1.5, 1)
    return value


def command_environment(search_path: str, folder: Path) -> dict[str, str]:
    """The environment for a cluster whose kubeconfig is in `folder`. No proxy is reachable."""
    kept = {name: v for name, v in os.environ.items() if not name.lower().endswith("_proxy")}
    return kept | {
        "PATH": search_path,
        "KUBECONFIG": str(folder / "kubeconfig"),
        "KUBECACHEDIR": str(folder / "kubectl-cache"),
    }


class Node(ABC):
    """A machine, and the faults that a test can inject. No fault notifies Kubernetes."""

    name: str

    @abstractmethod
    def kill(self) -> None:
        """Cut the power: the agent and its pods die, and no peer receives a FIN or a reset."""

    @abstractmethod
    def revive(self) -> None:
        """Boot after `kill`. The disk is as it was; pods start again, with new addresses."""

    @abstractmethod
    def freeze(self) -> None:
        """Stop every process. The kernel still acknowledges packets."""

    @abstractmethod
    def thaw(self) -> None:
        """Undo `freeze`."""

    @abstractmethod
    def cut(self, peer: "Node | None" = None) -> None:
        """Silently drop all traffic to and from the node, or only that with one peer."""

    @abstractmethod
    def restore(self) -> None:
        """Undo every `cut` that was called on this node."""

    @abstractmethod
    def host_path(self, path: str) -> Path:
        """Where the test finds what pods on this node see as the hostPath `path`."""

    def heal(self) -> None:
        """Undo every fault. Undoing a fault that is not there does nothing."""
        self.revive()
        self.thaw()
        self.restore()


class Cluster(ABC):
    """A Kubernetes cluster that starts with no node for pods to run on."""

    image = "shardpipe:0.1.0"
    nodes: dict[str, Node]
    network: Path  # the network namespace from which pods and the API server are reached
    environment: dict[str, str]  # for commands: has KUBECONFIG, and kubectl and helm on its PATH
    audit_log: Path

    @abstractmethod
    def add_node(
        self, *, memory: str = "2Gi", cpu: str = "2", labels: Mapping[str, str] | None = None
    ) -> Node:
        """Add a node with that much to allocate, and wait until pods can be scheduled on it."""

    @abstractmethod
    def remove_node(self, node: Node) -> None:
        """Switch a node off for good, and delete its Node and its pods."""

    @abstractmethod
    def stop_api_server(self) -> None:
        """Kill the API server. Pods run on."""

    @abstractmethod
    def start_api_server(self) -> None:
        """Start the API server if it is stopped, and wait until it is ready."""

    @abstractmethod
    def serve(self, directory: Path) -> str:
        """Serve a folder over HTTP for as long as the cluster runs. Returns a URL for pods."""

    @abstractmethod
    def logs(self, pod: str, namespace: str = "default") -> str:
        """What the pod's containers have printed."""

    @abstractmethod
    def pid(self, pod: str, namespace: str = "default") -> int:
        """The main process of the pod's first container, as the test's psutil and kill see it."""

    def default_grace_period(self) -> AbstractContextManager[None]:
        """Use Kubernetes' default node-monitor grace period, if the driver has shortened it."""
        return nullcontext()

    def inside(self) -> AbstractContextManager[None]:
        """Put the calling thread, and whatever it starts meanwhile, on the cluster's network."""
        return in_network(self.network)

    def call(self, function: Callable[..., T], *args: object) -> T:
        """Call a module-level function in a new process on the cluster's network.

        gRPC clients need this: the library connects from threads of its own, which outlive a test
        and stay on the network where they began.
        """
        context = multiprocessing.get_context("spawn")
        with self.inside(), ProcessPoolExecutor(1, context) as pool:
            return pool.submit(function, *args).result()

    def run(self, *command: str | os.PathLike[str], stdin: str = "", check: bool = True) -> str:
        """Run a command on the cluster's network and return its stdout."""
        with self.inside():
            done = subprocess.run(
                command, input=stdin, env=self.environment, capture_output=True, text=True
            )
        if check and done.returncode:
            line = " ".join(map(str, command))
            raise CommandError(f"`{line}` exited {done.returncode}:\n{done.stdout}{done.stderr}")
        return done.stdout

    def kubectl(self, *args: str | os.PathLike[str], stdin: str = "", check: bool = True) -> str:
        return self.run("kubectl", *args, stdin=stdin, check=check)

    def helm(self, *args: str | os.PathLike[str], stdin: str = "", check: bool = True) -> str:
        return self.run("helm", *args, stdin=stdin, check=check)

    def apply(self, *objects: Object, namespace: str = "default") -> None:
        manifest = json.dumps({"apiVersion": "v1", "kind": "List", "items": objects})
        self.kubectl("apply", "-n", namespace, "-f", "-", stdin=manifest)

    def get(self, kind: str, name: str, namespace: str = "default") -> Object | None:
        found = self.kubectl("get", kind, name, "-n", namespace, "-ojson", "--ignore-not-found")
        return json.loads(found) if found else None

    def items(self, kind: str, selector: str = "", namespace: str = "default") -> list[Object]:
        found = self.kubectl("get", kind, "-l", selector, "-n", namespace, "-ojson")
        return json.loads(found)["items"]

    def wait(
        self,
        resource: str,
        condition: str = "Ready",
        namespace: str = "default",
        timeout_seconds: int = 120,
    ) -> None:
        """Wait until `kind/name` exists and has a condition, such as `Ready` or `Ready=False`."""
        for target in ("create", f"condition={condition}"):
            self.kubectl(
                "wait",
                resource,
                "-n",
                namespace,
                f"--for={target}",
                f"--timeout={timeout_seconds}s",
            )

    def is_schedulable(self, node: str) -> bool:
        found = self.get("node", node)
        conditions = found["status"].get("conditions", ()) if found else ()
        ready = any(c["type"] == "Ready" and c["status"] == "True" for c in conditions)
        return ready and not found["spec"].get("taints")

    def forget_node(self, node: str) -> None:
        """Delete a dead node's objects now; Kubernetes would take a minute over its pods."""
        self.kubectl("delete", "node", node, "--ignore-not-found")
        on_node = f"--field-selector=spec.nodeName={node}"
        self.kubectl("delete", "pods", "-A", on_node, "--force", "--wait=false")

    def create_namespace(self, name: str) -> None:
        """Create a namespace and wait until it takes pods."""
        self.kubectl("create", "namespace", name)
        wait_for(lambda: self.get("serviceaccount", "default", name), f"{name}'s service account")

    def endpoints(self, service: str, port: str = "", namespace: str = "default") -> list[str]:
        """The ready `address:port`s of a Service, for the named port or else its first."""
        slices = self.items("endpointslices", f"kubernetes.io/service-name={service}", namespace)
        addresses = []
        for found in slices:
            numbers = [p["port"] for p in found["ports"] or () if port in ("", p.get("name"))]
            addresses += [
                f"{endpoint['addresses'][0]}:{number}"
                for endpoint in found["endpoints"] or ()
                if endpoint["conditions"].get("ready")
                for number in numbers[:1]
            ]
        return sorted(addresses)

    def api_writes(self, service_account: str, namespace: str = "default") -> list[str]:
        """Every write that a service account has tried so far, as `verb path`."""
        user = f"system:serviceaccount:{namespace}:{service_account}"
        whole_lines = self.audit_log.read_text().split("\n")[:-1]
        return [
            f"{event['verb']} {event['requestURI']}"
            for event in map(json.loads, whole_lines)
            if event["user"].get("username") == user
        ]
