"""The cores and memory that this process may use, which in a container is less than it sees."""

import math
import os
from contextlib import suppress
from pathlib import Path

import psutil


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.ceil(min(cores or 1, cpu_quota())))


def cpu_quota() -> float:
    """In cores. Infinite if there is none."""
    quotas = [math.inf]
    for group in _cgroups("cpu"):
        limit = _numbers(group / "cpu.max") or (
            _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        )
        if len(limit) == 2 and limit[0] > 0:
            quotas.append(limit[0] / limit[1])
    return min(quotas)


def available_memory_bytes() -> int:
    limits = [
        limit
        for group in _cgroups("memory")
        for name in ("memory.max", "memory.limit_in_bytes")
        for limit in _numbers(group / name)
    ]
    return min([int(psutil.virtual_memory().available), *limits])


def _numbers(file: Path) -> list[int]:
    """None at all if the file is missing, or says "max"."""
    try:
        return [int(word) for word in file.read_text().split()]
    except (OSError, ValueError):
        return []


def _cgroups(controller: str) -> list[Path]:
    """This process's cgroup and those above it, in either version of the hierarchy."""
    groups: list[Path] = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                groups += [Path("/sys/fs/cgroup", controllers, p) for p in (own, *own.parents)]
    return groups
