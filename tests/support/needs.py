"""What tests need from the machine: how to detect each need, and how to get it.

A test names its needs with `@pytest.mark.needs(...)`, and is skipped if one is missing.
"""

import ctypes
import functools
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

CHECKOUT = Path(__file__).parents[2]


@dataclass(frozen=True)
class Need:
    description: str
    """Names what is needed and, in brackets, how to get it."""
    is_met: Callable[[], object]
    requires: tuple[str, ...] = ()
    """Other needs. `is_met` is called only if these are met."""


def _program(name: str, how: str) -> Need:
    return Need(f"`{name}` ({how})", lambda: shutil.which(name))


def _succeeds(*command: str | Path) -> bool:
    return subprocess.run(command, capture_output=True).returncode == 0


def _has_go() -> bool:
    """Go 1.21 and later download the toolchain that a go.mod asks for."""
    printed = shutil.which("go") and subprocess.getoutput("go version")
    version = re.search(r"go1\.(\d+)", printed or "")
    return bool(version) and int(version[1]) >= 21


def _has_library(name: str) -> bool:
    try:
        ctypes.CDLL(name)
    except OSError:
        return False
    return True


def _has_fonts() -> bool:
    return sys.platform != "linux" or any(Path("/usr/share/fonts").rglob("LiberationSans*"))


def _can_make_cpu_cgroup() -> bool:
    from benchmarks.cgroup import CpuCgroup
    from shardpipe.errors import InputError

    try:
        CpuCgroup().close()
    except (InputError, OSError, KeyError):
        return False
    return True


_DEBIAN_PACKAGES = {
    "buildah": "buildah",
    "chromium": "chromium",
    "curl": "curl",
    "debootstrap": "debootstrap",
    "git": "git",
    "ip": "iproute2",
    "nft": "nftables",
    "nsenter": "util-linux",
    "openssl": "openssl",
    "setpriv": "util-linux",
    "tc": "iproute2",
    "unshare": "util-linux",
}

NEEDS = {
    **{name: _program(name, f"apt install {deb}") for name, deb in _DEBIAN_PACKAGES.items()},
    "docker": _program("docker", "https://docs.docker.com/engine/install"),
    "kind": _program("kind", "https://kind.sigs.k8s.io"),
    "kubectl": _program("kubectl", "https://kubernetes.io/docs/tasks/tools"),
    "promtool": _program("promtool", "run .ci/install-system, or apt install prometheus"),
    "go": Need("Go 1.21 or newer (https://go.dev/dl)", _has_go),
    "libb64": Need("libb64 (apt install libb64-0d)", lambda: _has_library("libb64.so.0d")),
    "fonts": Need("the Liberation fonts (apt install fonts-liberation)", _has_fonts),
    "git-checkout": Need(
        "a Git checkout of this user's (use git clone)",
        lambda: _succeeds("git", "-C", CHECKOUT, "ls-files", "--error-unmatch", "Makefile"),
        requires=("git",),
    ),
    "linux": Need("Linux (use a virtual machine)", lambda: sys.platform == "linux"),
    "root": Need("root (use sudo)", lambda: os.geteuid() == 0),
    "namespaces": Need(
        "permission to create namespaces (use --privileged in a container)",
        lambda: _succeeds("unshare", "--net", "--pid", "--fork", "--mount-proc", "true"),
        requires=("linux", "root", "unshare"),
    ),
    "cgroups": Need(
        "a writable CPU cgroup (run under `systemd-run --scope -p Delegate=yes`)",
        _can_make_cpu_cgroup,
        requires=("linux", "root"),
    ),
}

EMULATED_BOARDS = ("namespaces", "cgroups", "ip", "nft", "setpriv", "tc")
"""The needs of the benchmarks' emulated boards."""


def with_requirements(names: Iterable[str]) -> set[str]:
    """The named needs, and all that they require in turn."""
    return {found for name in names for found in (name, *with_requirements(NEEDS[name].requires))}


def missing(*names: str) -> str:
    """A description of the named needs that this machine does not meet. Empty if it meets all."""
    return ", ".join(dict.fromkeys(text for name in names for text in _unmet(name)))


@functools.cache
def _unmet(name: str) -> tuple[str, ...]:
    need = NEEDS[name]
    unmet = tuple(text for required in need.requires for text in _unmet(required))
    return unmet or (() if need.is_met() else (need.description,))
