"""Keeps every core awake, so that a lone capped process is as fast as one among many.

A core that sleeps between a process's quotas wakes slow and with cold caches. That would cost the
baseline a fifth of its speed, and shardpipe, whose boards keep the cores busy, far less.
"""

import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

import psutil

from benchmarks.cgroup import CpuCgroup
from shardpipe.system.process import usable_cores

_SPIN = ("setpriv", "--pdeathsig=KILL", "nice", "-n", "19", "sh", "-c", "while :; do :; done")


@contextmanager
def cores_awake() -> Iterator[None]:
    """Run one idle-priority busy loop on each core while the block lasts."""
    with closing(CpuCgroup()) as group, ExitStack() as loops:
        group.set_idle_priority()
        for _ in range(usable_cores()):
            loop = loops.enter_context(subprocess.Popen(_SPIN))
            loops.callback(loop.kill)
            group.add(loop.pid)
        yield


def machine_busy() -> float:
    """The CPU utilization of all cores since the last call, without the busy loops."""
    times = psutil.cpu_times_percent()
    return float(1 - (times.idle + times.iowait + times.nice) / 100)
