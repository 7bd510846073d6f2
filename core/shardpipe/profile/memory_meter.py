"""Measures and limits this process's resident memory.

Only Linux can reset a process's peak or limit its heap. Elsewhere, the peak is reported as the
current resident size, and no limit is enforced.
"""

import re
import resource
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from shardpipe.runtime.errors import OutOfMemoryError
from shardpipe.runtime.heap import trim_heap
from shardpipe.units import KIB, MIB

_STATUS = Path("/proc/self/status")
_RESET_PEAK = "5"
_CODE_RESERVE_BYTES = 4 * MIB
"""Kept free for code that has not been paged in yet, which RLIMIT_DATA does not cover."""


def resident_bytes() -> int:
    return _status_bytes(b"VmRSS") or psutil.Process().memory_info().rss


def writable_bytes() -> int:
    """Return the size of the heap, the thread stacks and the mapped weights, touched or not."""
    return _status_bytes(b"VmData")


class Growth:
    """The growth of resident memory since construction. A newer instance resets the peak."""

    def __init__(self) -> None:
        self._has_peak = False
        with suppress(OSError):
            Path("/proc/self/clear_refs").write_text(_RESET_PEAK)
            self._has_peak = True
        self._start_bytes = resident_bytes()

    def now_bytes(self) -> int:
        return max(0, resident_bytes() - self._start_bytes)

    def peak_bytes(self) -> int:
        if not self._has_peak:
            return self.now_bytes()
        return max(0, _status_bytes(b"VmHWM") - self._start_bytes)


@dataclass(frozen=True)
class Budget:
    """A limit on this process's resident memory."""

    memory_bytes: int
    stack_bytes: int = 0
    """The memory that a session's threads reserve but never touch."""

    def free_bytes(self) -> int:
        trim_heap()
        return max(0, self.memory_bytes - resident_bytes() - _CODE_RESERVE_BYTES)

    @contextmanager
    def enforced(self) -> Iterator[None]:
        """Make allocations beyond the budget fail, since a graph's needs can't be known ahead."""
        before = soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
        free_bytes = self.free_bytes()
        if used_bytes := writable_bytes():
            limit = used_bytes + self.stack_bytes + free_bytes
            if soft == resource.RLIM_INFINITY or limit < soft:
                resource.setrlimit(resource.RLIMIT_DATA, (limit, hard))
        try:
            yield
        except MemoryError as error:
            raise OutOfMemoryError("There is not enough memory to go on measuring.") from error
        finally:
            resource.setrlimit(resource.RLIMIT_DATA, before)


def _status_bytes(field: bytes) -> int:
    """Read a size from /proc/self/status. Returns 0 if it is not available."""
    with suppress(OSError):
        if match := re.search(rb"\n%b:\s*(\d+)" % field, _STATUS.read_bytes()):
            return int(match[1]) * KIB
    return 0
