"""The namespace and mount system calls that Python 3.11 lacks."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

CLONE_NEWNET = 0x40000000

_libc = ctypes.CDLL(None, use_errno=True)


def _check(result: int, what: str) -> None:
    if result:
        number = ctypes.get_errno()
        raise OSError(number, f"{what}: {os.strerror(number)}")


@contextmanager
def in_network(namespace: Path) -> Iterator[None]:
    """Move the calling thread, and no other, into a network namespace for a while."""
    with Path("/proc/thread-self/ns/net").open() as home, namespace.open() as away:
        _check(_libc.setns(away.fileno(), CLONE_NEWNET), "setns")
        try:
            yield
        finally:
            _check(_libc.setns(home.fileno(), CLONE_NEWNET), "setns")
