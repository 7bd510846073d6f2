"""Reading and bounding this process's resident memory.

Only Linux can reset a process's peak or bound its heap. Elsewhere a peak reads as no more than
what is resident afterwards, and nothing is bounded.
"""

import re
import resource
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from shardpipe.runtime.errors import OutOfMemoryError
from shardpipe.runtime.heap import trim_heap
from shardpipe.units import KIB, MIB

_STATUS = Path("/proc/self/status")
_RESET_PEAK = "5"
_CODE_BYTES = 4 * MIB
"""Left free for code that is yet to be paged in, which no limit covers."""


def resident_bytes() -> int:
    return _status_bytes(b"VmRSS") or psutil.Process().memory_info().rss


def writable_bytes() -> int:
    """The size of the heap, the thread stacks and the mapped weights, touched or not."""
    return _status_bytes(b"VmData")


class Growth:
    """How far resident memory has risen since this was made. Only the newest knows its peak."""

    def __init__(self) -> None:
        self._knows_peak = False
        with suppress(OSError):
            Path("/proc/self/clear_refs").write_text(_RESET_PEAK)
            self._knows_peak = True
        self._start_bytes = resident_bytes()

    def now_bytes(self) -> int:
        return max(0, resident_bytes() - self._start_bytes)

    def peak_bytes(self) -> int:
        if not self._knows_peak:
            return self.now_bytes()
        return max(0, _status_bytes(b"VmHWM") - self._start_bytes)


class Budget:
    def __init__(self, memory_bytes: int, stack_bytes: int = 0) -> None:
        """`stack_bytes` is what a session's threads reserve and leave untouched."""
        self.memory_bytes = memory_bytes
        self._stack_bytes = stack_bytes

    def room_bytes(self) -> int:
        trim_heap()
        return max(0, self.memory_bytes - resident_bytes() - _CODE_BYTES)

    @contextmanager
    def enforced(self) -> Iterator[None]:
        """Have an allocation fail where it would pass the budget: no graph says what it needs."""
        before = soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
        room_bytes = self.room_bytes()
        if used_bytes := writable_bytes():
            limit = used_bytes + self._stack_bytes + room_bytes
            if soft == resource.RLIM_INFINITY or limit < soft:
                resource.setrlimit(resource.RLIMIT_DATA, (limit, hard))
        try:
            yield
        except MemoryError as error:
            raise OutOfMemoryError("There is not enough memory to go on measuring.") from error
        finally:
            resource.setrlimit(resource.RLIMIT_DATA, before)


def _status_bytes(field: bytes) -> int:
    """0 where the system does not tell."""
    with suppress(OSError):
        if match := re.search(rb"\n%b:\s*(\d+)" % field, _STATUS.read_bytes()):
            return int(match[1]) * KIB
    return 0
