"""Processes: the cores and memory that this one may use, and a child's exit status in words."""

import math
import os
import signal
from contextlib import suppress
from pathlib import Path

import psutil


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.ceil(min(cores or 1, cpu_quota())))


def cpu_quota() -> float:
    """The tightest cgroup CPU quota in cores, or infinity if there is none."""
    quotas = [math.inf]
    for group in _cgroups("cpu"):
        limit = _read_integers(group / "cpu.max") or (
            _read_integers(group / "cpu.cfs_quota_us") + _read_integers(group / "cpu.cfs_period_us")
        )
        if len(limit) == 2 and limit[0] > 0:  # [quota, period]. In cgroup v1, no quota is -1.
            quotas.append(limit[0] / limit[1])
    return min(quotas)


def available_memory_bytes() -> int:
    limits = [
        limit
        for group in _cgroups("memory")
        for name in ("memory.max", "memory.limit_in_bytes")
        for limit in _read_integers(group / name)
    ]
    return min([int(psutil.virtual_memory().available), *limits])


def _read_integers(file: Path) -> list[int]:
    """The integers in a cgroup file. Empty if the file is missing or says "max"."""
    try:
        return [int(word) for word in file.read_text().split()]
    except (OSError, ValueError):
        return []


def _cgroups(controller: str) -> list[Path]:
    """This process's cgroup and its ancestors, under cgroup v1 or v2."""
    groups: list[Path] = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                leaf = Path(path.lstrip("/"))
                groups += [Path("/sys/fs/cgroup", controllers, p) for p in (leaf, *leaf.parents)]
    return groups


def describe_exit(return_code: int) -> str:
    if return_code >= 0:
        return f"exited with code {return_code}"
    if return_code == -signal.SIGKILL:
        return "was killed by SIGKILL, which is also what running out of memory does"
    names = {number.value: number.name for number in signal.Signals}
    return f"was killed by {names.get(-return_code, f'signal {-return_code}')}"
