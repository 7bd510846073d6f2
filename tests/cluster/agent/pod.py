"""A pod's life: its network and volumes, its containers in order, its status, and its deletion."""

import shutil
import sys
import threading
import time
from pathlib import Path

from tests.cluster.agent.api import ApiError, Object, now
from tests.cluster.agent.container import Container, in_background
from tests.cluster.agent.environment import NotStartableError
from tests.cluster.agent.machine import Machine
from tests.cluster.agent.process import Sandbox
from tests.cluster.agent.volumes import Volumes
from tests.cluster.network import Network

_VOLUME_PERIOD_SECONDS = 5
_NODE_NETWORK = Path("/proc/self/ns/net")


class Pod:
    def __init__(self, machine: Machine, manifest: Object) -> None:
        self._machine = machine
        self._manifest = manifest
        metadata, policy = manifest["metadata"], manifest["spec"]["restartPolicy"]
        self._path = f"/api/v1/namespaces/{metadata['namespace']}/pods/{metadata['name']}"
        self._folder = machine.folder / "pods" / metadata["uid"]
        self._logs = machine.log_folder(metadata["namespace"], metadata["name"], metadata["uid"])
        self._volumes = Volumes(machine, self._folder / ".volumes")
        self._changed = threading.Event()
        self._stopping = threading.Event()
        self._abandoned = False
        self._ended = False
        self._placement: Object = {
            "startTime": manifest["status"].get("startTime", now()),
            "hostIP": machine.address,
            "hostIPs": [{"ip": machine.address}],
        }
        self._init = self._containers("initContainer", policy.replace("Always", "OnFailure"))
        self._main = self._containers("container", policy)
        self.update(manifest)
        in_background(self._run)
        in_background(self._keep_reporting)

    def update(self, manifest: Object) -> None:
        self._manifest = manifest
        metadata = manifest["metadata"]
        if "deletionTimestamp" in metadata and not self._stopping.is_set():
            self._stop(metadata["deletionGracePeriodSeconds"])
        self._changed.set()

    def abandon(self) -> None:
        """The pod is gone from the API, perhaps by force."""
        self._abandoned = True
        self._stop(0)
        self._changed.set()

    def _containers(self, kind: str, policy: str) -> list[Container]:
        earlier = {s["name"]: s for s in self._manifest["status"].get(f"{kind}Statuses", ())}
        return [
            Container(spec, policy, earlier.get(spec["name"]), self._changed.set)
            for spec in self._manifest["spec"].get(f"{kind}s", ())
        ]

    def _stop(self, grace_seconds: float) -> None:
        self._stopping.set()
        for container in (*self._init, *self._main):
            in_background(container.stop, grace_seconds)

    def _run(self) -> None:
        if self._manifest["status"]["phase"] not in ("Succeeded", "Failed"):
            while not self._stopping.is_set() and not self._sync_volumes():
                self._stopping.wait(1)
            if not self._stopping.is_set():
                in_background(self._refresh_volumes)
                self._run_in_network()
        self._ended = True
        self._changed.set()

    def _run_in_network(self) -> None:
        network, address = Network(), self._machine.lease_pod_address()
        network.plug_into(_NODE_NETWORK, address)
        self._placement |= {"podIP": str(address.ip), "podIPs": [{"ip": str(address.ip)}]}
        pod = self._manifest | {"status": self._placement}
        sandbox = Sandbox(self._machine, pod, self._folder, network.path, self._volumes.paths)
        for container in self._init:
            container.run(sandbox, self._logs)
            if container.exit_code != 0:
                break
        else:
            for thread in [in_background(c.run, sandbox, self._logs) for c in self._main]:
                thread.join()
        network.unplug()
        network.close()
        self._machine.pod_addresses.discard(address)

    def _sync_volumes(self) -> bool:
        try:
            self._volumes.sync(self._manifest)
        except (NotStartableError, ApiError) as error:
            print(f"{self._path}: {error}", file=sys.stderr)
            return False
        return True

    def _refresh_volumes(self) -> None:
        while not self._stopping.wait(_VOLUME_PERIOD_SECONDS) and not self._ended:
            self._sync_volumes()

    def _keep_reporting(self) -> None:
        while not (self._abandoned and self._ended):
            self._changed.wait()
            self._changed.clear()
            try:
                if not self._abandoned:
                    self._report()
            except ApiError as error:
                print(error, file=sys.stderr)
                time.sleep(1)
                self._changed.set()
        shutil.rmtree(self._folder, ignore_errors=True)

    def _report(self) -> None:
        """Correct the API's view, which the node controller also edits when a node is silent."""
        manifest, ended = self._manifest, self._ended
        api, uid = self._machine.api, manifest["metadata"]["uid"]
        status = self._status(manifest["status"], ended)
        changes = {k: v for k, v in status.items() if v and v != manifest["status"].get(k)}
        if "podIPs" in changes:  # a patch would add to the list
            changes["podIPs"] = [*changes["podIPs"], {"$patch": "replace"}]
        if changes:
            api.request(
                "PATCH", f"{self._path}/status", {"metadata": {"uid": uid}, "status": changes}
            )
        if ended and manifest["metadata"].get("deletionGracePeriodSeconds"):
            options = {"gracePeriodSeconds": 0, "preconditions": {"uid": uid}}
            api.request("DELETE", self._path, options)

    def _status(self, seen: Object, ended: bool) -> Object:
        initialized = all(container.exit_code == 0 for container in self._init)
        ready = all(container.status["ready"] for container in self._main)
        if ended:
            succeeded = all(container.exit_code == 0 for container in self._main)
            phase = "Succeeded" if succeeded else "Failed"
        else:
            ran = all(
                "waiting" not in c.status["state"] or c.status["lastState"] for c in self._main
            )
            phase = "Running" if ran else "Pending"
        facts = {"Initialized": initialized, "ContainersReady": ready, "Ready": ready}
        known = {(c["type"], c["status"]) for c in seen.get("conditions", ())}
        return self._placement | {
            "phase": seen["phase"] if seen["phase"] in ("Succeeded", "Failed") else phase,
            "conditions": [
                {"type": kind, "status": str(holds), "lastTransitionTime": now()}
                for kind, holds in facts.items()
                if (kind, str(holds)) not in known
            ],
            "initContainerStatuses": [container.status for container in self._init],
            "containerStatuses": [container.status for container in self._main],
        }
