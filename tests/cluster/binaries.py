"""Build the Go programs that tools/ pins: Kubernetes, etcd, Helm."""

import os
import re
import subprocess
import sys
from pathlib import Path

from tests.cluster.cache import cached

_TOOLS = Path(__file__).parent / "tools"
_KUBERNETES = ("kube-apiserver", "kube-controller-manager", "kube-scheduler", "kubectl")
_PROGRAMS = {
    "kubernetes": {name: f"k8s.io/kubernetes/cmd/{name}" for name in _KUBERNETES},
    "etcd": {"etcd": "go.etcd.io/etcd/server/v3"},
    "helm": {"helm": "helm.sh/helm/v4/cmd/helm"},
}


def search_path() -> str:
    """A PATH that has every program, built now if need be, and this Python's scripts."""
    folders = [*map(build, _PROGRAMS), Path(sys.executable).parent, os.environ["PATH"]]
    return os.pathsep.join(map(str, folders))


def build(module: str) -> Path:
    """The folder that holds one module's programs."""
    source = _TOOLS / module
    linker_flags = " ".join(["-s", "-w", *_version_stamps((source / "go.mod").read_text())])

    def make(folder: Path) -> None:
        for name, package in _PROGRAMS[module].items():
            print(f"Building {name}. This is done once, and can take minutes.", file=sys.stderr)
            command = ["go", "build", "-buildvcs=false", f"-ldflags={linker_flags}"]
            subprocess.run(
                [*command, "-o", folder / name, package],
                cwd=source,
                env=os.environ | {"CGO_ENABLED": "0"},
                check=True,
            )

    return cached(module, (source / "go.sum").read_bytes() + linker_flags.encode(), make)


def _version_stamps(go_mod: str) -> list[str]:
    """Unstamped, Kubernetes calls itself v0.0.0, which fails a chart's `kubeVersion`."""
    found = re.search(r"k8s\.io/kubernetes (v(\d+)\.(\d+)\S*)", go_mod)
    if not found:
        return []
    return [
        f"-X k8s.io/{package}/version.{variable}={value}"
        for package in ("component-base", "client-go/pkg")
        for variable, value in zip(
            ("gitVersion", "gitMajor", "gitMinor"), found.groups(), strict=True
        )
    ]
