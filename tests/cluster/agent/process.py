"""One run of a container's command: start it, look into it, signal it."""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from tests.cluster import linux
from tests.cluster.agent.api import Object
from tests.cluster.agent.environment import NotStartableError, environment, expand
from tests.cluster.agent.machine import Machine

# What an image would say, where the pod doesn't.
_IMAGE_USER = 65532
_IMAGE_ENVIRONMENT = {"PATH": f"{Path(sys.executable).parent}:/usr/sbin:/usr/bin:/bin", "HOME": "/"}


@dataclass(frozen=True)
class Sandbox:
    """What the containers of a pod share."""

    machine: Machine
    pod: Object  # with its addresses in its status
    folder: Path
    network: Path
    volumes: dict[str, Path]


class Process:
    def __init__(self, sandbox: Sandbox, spec: Object, log: Path) -> None:
        if "command" not in spec:
            raise NotStartableError("the test cluster has no images, so `command` is needed")
        self._folder = sandbox.folder / spec["name"]
        self._message = self._folder / "termination-message"
        self._orders = self._make_orders(sandbox, spec)
        shutil.rmtree(self._folder, ignore_errors=True)
        self._folder.mkdir(parents=True)
        self._message.touch()
        self._message.chmod(0o666)
        log.parent.mkdir(parents=True, exist_ok=True)
        with linux.in_network(sandbox.network), log.open("ab") as output:
            self.child = linux.unshared(
                linux.CLONE_NEWPID,
                lambda: subprocess.Popen(
                    [sys.executable, "-m", "tests.cluster.agent.sandbox"],
                    stdin=subprocess.PIPE,
                    stdout=output,
                    stderr=output,
                ),
            )
        with suppress(BrokenPipeError), self.child.stdin as stdin:
            stdin.write(json.dumps(self._orders).encode())

    def _make_orders(self, sandbox: Sandbox, spec: Object) -> Object:
        pod = sandbox.pod
        variables = environment(sandbox.machine, pod, spec)
        security = pod["spec"]["securityContext"] | spec.get("securityContext", {})
        user = security.get("runAsUser", _IMAGE_USER)
        if user == 0 and security.get("runAsNonRoot"):
            raise NotStartableError("container's runAsUser breaks non-root policy")
        groups = [*security.get("supplementalGroups", ()), security.get("fsGroup")]
        # Volumes that the kubelet fills are read-only, whatever their mount says.
        filled = {name for name, path in sandbox.volumes.items() if (path / "..data").exists()}
        volumes = [(spec["terminationMessagePath"], str(self._message), False)]
        for mount in spec.get("volumeMounts", ()):
            source = sandbox.volumes[mount["name"]] / mount.get("subPath", "")
            if not source.exists():
                source.mkdir(parents=True)
                shutil.copymode(sandbox.volumes[mount["name"]], source)
            read_only = mount.get("readOnly", False) or mount["name"] in filled
            volumes.append((mount["mountPath"], str(source), read_only))
        hostname = pod["spec"].get("hostname", pod["metadata"]["name"])
        return {
            "command": [expand(word, variables) for word in spec["command"] + spec.get("args", [])],
            "environment": _IMAGE_ENVIRONMENT | {"HOSTNAME": hostname} | variables,
            "directory": spec.get("workingDir", "/"),
            "hostname": hostname,
            "user": user,
            "group": security.get("runAsGroup", _IMAGE_USER if user == _IMAGE_USER else 0),
            "groups": [group for group in groups if group is not None],
            "read_only": security.get("readOnlyRootFilesystem", False),
            "volumes": volumes,
            "root": str(self._folder / "root"),
            "pid_file": str(self._folder / "pid"),
        }

    def execute(self, command: Sequence[str], timeout_seconds: float) -> bool:
        """Run another command in the container, and say whether it succeeded."""
        if not (pid := self._visible_pid()):
            return False
        enter = f"-t {pid} -m -n -p -u -r -w -S {self._orders['user']} -G {self._orders['group']}"
        try:
            done = subprocess.run(
                [shutil.which("nsenter"), *enter.split(), *command],
                env=self._orders["environment"],
                capture_output=True,
                timeout=timeout_seconds,
            )
        except subprocess.TimeoutExpired:
            return False
        return done.returncode == 0

    def resident_bytes(self) -> int:
        """The resident memory of all processes that the container's own /proc lists."""
        pages = 0
        if pid := self._visible_pid():
            with suppress(OSError):  # a process ended meanwhile; the next look will do
                for usage in Path(f"/proc/{pid}/root/proc").glob("[0-9]*/statm"):
                    pages += int(usage.read_text().split()[1])
        return pages * os.sysconf("SC_PAGE_SIZE")

    def termination_message(self) -> str:
        return self._message.read_text(errors="replace")[-4096:]

    def _visible_pid(self) -> int | None:
        """None until the process has moved into its own root, and after its end."""
        with suppress(OSError, ValueError):
            pid = int((self._folder / "pid").read_text())
            if Path(f"/proc/{pid}/root").samefile(self._folder / "root"):
                return pid
        return None
