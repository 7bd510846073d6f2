"""A CPU cgroup below this process's own, in either version of the hierarchy."""

import errno
import itertools
import os
import time
from contextlib import suppress
from pathlib import Path

import psutil

from shardpipe.errors import InputError

PERIOD_MICROSECONDS = 10_000
"""The CFS period is short, so that a capped process is evenly slow and not bursty."""
SMALLEST_CORES = 0.1
"""The kernel accepts no quota below a millisecond."""

_PREFIX = "shardpipe-bench"
_EMPTYING_SECONDS = 10
_numbers = itertools.count()


class CpuCgroup:
    def __init__(self) -> None:
        parent, self._unified = _own_group()
        _remove_abandoned(parent)
        self.folder = parent / f"{_PREFIX}-{os.getpid()}-{next(_numbers)}"
        try:
            self.folder.mkdir()
            if self._unified:
                # The parent holds processes itself, and so may only have threaded children.
                (self.folder / "cgroup.type").write_text("threaded")
                (parent / "cgroup.subtree_control").write_text("+cpu")
            else:
                (self.folder / "cpu.cfs_period_us").write_text(str(PERIOD_MICROSECONDS))
        except OSError as error:
            self.close()
            raise InputError(
                f"Can't make a CPU cgroup in {parent}: {error.strerror}. Run as root, and with "
                "systemd under `systemd-run --scope -p Delegate=yes`."
            ) from error

    def add(self, pid: int) -> None:
        (self.folder / "cgroup.procs").write_text(str(pid))

    def limit(self, cores: float | None) -> None:
        """Cap the group at this many cores. None lifts the cap."""
        quota = cores and round(cores * PERIOD_MICROSECONDS)
        if self._unified:
            (self.folder / "cpu.max").write_text(f"{quota or 'max'} {PERIOD_MICROSECONDS}")
        else:
            (self.folder / "cpu.cfs_quota_us").write_text(str(quota or -1))

    def set_idle_priority(self) -> None:
        """Give the group only the CPU time that no other process wants. Needs Linux 5.15."""
        (self.folder / "cpu.idle").write_text("1")

    def close(self) -> None:
        """Remove the group, after waiting for processes that are still exiting."""
        deadline = time.monotonic() + _EMPTYING_SECONDS
        while self.folder.exists():
            try:
                self.folder.rmdir()
            except OSError as error:
                if error.errno != errno.EBUSY or time.monotonic() > deadline:
                    raise
                time.sleep(0.02)


def _own_group() -> tuple[Path, bool]:
    """The folder of this process's CPU cgroup, and whether the hierarchy is cgroup v2."""
    lines = Path("/proc/self/cgroup").read_text().splitlines()
    paths = dict(line.split(":", 2)[1:] for line in lines)
    controllers = next((names for names in paths if "cpu" in names.split(",")), "")
    return Path("/sys/fs/cgroup", controllers, paths[controllers].lstrip("/")), not controllers


def _remove_abandoned(parent: Path) -> None:
    """Remove the groups of killed benchmarks. The kernel refuses for a group in use."""
    for folder in parent.glob(f"{_PREFIX}-*-*"):
        if not psutil.pid_exists(int(folder.name.split("-")[-2])):
            with suppress(OSError):
                folder.rmdir()
