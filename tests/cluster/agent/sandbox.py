"""Become a container: build a root file system, drop root, and execute the pod's command.

This runs as process 1 of a new PID namespace, with its settings as JSON on stdin. In place of an
image, the root shows the host's /usr and this Python with its packages, read-only.
"""

import json
import os
import signal
import socket
import sys
from pathlib import Path

from tests.cluster import linux

_SYSTEM = "/bin /lib /lib64 /sbin /usr /sys /etc/alternatives /etc/ld.so.cache /etc/ssl /etc/passwd"
_DEVICES = "/dev/null /dev/zero /dev/random /dev/urandom"
_START_ERROR = 128


def _bind(source: Path, target: Path) -> None:
    if source.is_dir():
        target.mkdir(parents=True, exist_ok=True)
    elif not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        target.touch()
    linux.mount(source, target, linux.MS_BIND)


def _build_root(root: Path, volumes: list[tuple[str, str, bool]], read_only: bool) -> None:
    linux.mount("", Path("/"), linux.MS_REC | linux.MS_PRIVATE)
    root.mkdir()
    _bind(root, root)
    for folder in ("proc", "tmp", "dev/shm", "run", "var", "etc"):
        (root / folder).mkdir(parents=True)
    (root / "tmp").chmod(0o1777)
    (root / "var/run").symlink_to("../run")
    (root / "dev/fd").symlink_to("/proc/self/fd")
    (root / "etc/hosts").write_text(f"127.0.0.1 localhost {socket.gethostname()}\n")
    linux.mount("proc", root / "proc", filesystem="proc")
    linux.mount("shm", root / "dev/shm", filesystem="tmpfs")
    # sys.path[0] is the checkout, which a pod has no need to see.
    image = {*_SYSTEM.split(), sys.base_prefix, sys.prefix, *sys.path[1:]}
    mounts = [
        *((path, path, True) for path in image if Path(path).exists()),
        *((path, path, False) for path in _DEVICES.split()),
        *map(tuple, volumes),
    ]
    sealed = [root] if read_only else []
    for inside, source, is_read_only in sorted(mounts):  # a folder before what is in it
        target = root / inside.lstrip("/")
        _bind(Path(source), target)
        sealed += [target] if is_read_only else []
    for target in sealed:
        linux.mount("", target, linux.MS_REMOUNT | linux.MS_BIND | linux.MS_RDONLY)


def main() -> None:
    config = json.load(sys.stdin)
    Path(config["pid_file"]).write_text(str(linux.visible_pid()))
    linux.unshare(linux.CLONE_NEWNS | linux.CLONE_NEWUTS)
    socket.sethostname(config["hostname"][:63])
    os.umask(0o022)
    _build_root(Path(config["root"]), config["volumes"], config["read_only"])
    os.chroot(config["root"])
    os.chdir(config["directory"])
    os.setgroups(config["groups"])
    os.setgid(config["group"])
    os.setuid(config["user"])
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    os.execvpe(config["command"][0], config["command"], config["environment"])


if __name__ == "__main__":
    try:
        main()
    except OSError as error:
        print(f"The container could not start: {error}", file=sys.stderr)
        sys.exit(_START_ERROR)
