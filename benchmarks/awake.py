"""Keeping every core awake, so that a lone capped process gets as much done as one among many.

A core that sleeps between a process's quotas wakes slow and with cold caches. That would cost the
baseline a fifth of its speed, and shardpipe, whose boards keep the cores busy, far less.
"""

import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

import psutil

from benchmarks.quota import Quota
from shardpipe.system.resources import usable_cores

_SPIN = ("setpriv", "--pdeathsig=KILL", "nice", "-n", "19", "sh", "-c", "while :; do :; done")


@contextmanager
def cores_awake() -> Iterator[None]:
    """By loops that run only when nothing else wants to."""
    with closing(Quota()) as group, ExitStack() as loops:
        group.give_way()
        for _ in range(usable_cores()):
            loop = loops.enter_context(subprocess.Popen(_SPIN))
            loops.callback(loop.kill)
            group.add(loop.pid)
        yield


def machine_busy() -> float:
    """The share of all cores' time since the last call, not counting those loops."""
    times = psutil.cpu_times_percent()
    return float(1 - (times.idle + times.iowait + times.nice) / 100)
