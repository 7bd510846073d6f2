"""The namespace and mount system calls that Python 3.11 lacks."""

import ctypes
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

CLONE_NEWNS = 0x00020000
CLONE_NEWUTS = 0x04000000
CLONE_NEWPID = 0x20000000
CLONE_NEWNET = 0x40000000

MS_RDONLY = 0x1
MS_REMOUNT = 0x20
MS_BIND = 0x1000
MS_REC = 0x4000
MS_PRIVATE = 0x40000

_libc = ctypes.CDLL(None, use_errno=True)


def _check(result: int, what: str) -> None:
    if result:
        number = ctypes.get_errno()
        raise OSError(number, f"{what}: {os.strerror(number)}")


def unshare(flags: int) -> None:
    _check(_libc.unshare(flags), "unshare")


def mount(source: Path | str, target: Path, flags: int = 0, filesystem: str = "") -> None:
    names = map(os.fsencode, (source, target, filesystem))
    _check(_libc.mount(*names, ctypes.c_ulong(flags), None), f"mount {source} on {target}")


def unshared(flags: int, function: Callable[[], T]) -> T:
    """Call a function in new namespaces, on a thread that ends with it."""

    def call() -> T:
        unshare(flags)
        return function()

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(call).result()


def visible_pid() -> int:
    """This process's number in /proc, which differs from getpid() inside a PID namespace."""
    return int(Path("/proc/self").readlink().name)


@contextmanager
def in_network(namespace: Path) -> Iterator[None]:
    """Move the calling thread, and no other, into a network namespace for a while."""
    with Path("/proc/thread-self/ns/net").open() as home, namespace.open() as away:
        _check(_libc.setns(away.fileno(), CLONE_NEWNET), "setns")
        try:
            yield
        finally:
            _check(_libc.setns(home.fileno(), CLONE_NEWNET), "setns")
