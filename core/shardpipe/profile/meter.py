"""Measures and limits this process's resident memory, and the cost of a trial run.

Only Linux can reset a process's peak or limit its heap. Elsewhere, the peak is reported as the
current resident size, and no limit is enforced.
"""

import re
import resource
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import dataclass
from pathlib import Path

import psutil

from shardpipe.arrays import Arrays
from shardpipe.errors import InputError
from shardpipe.runtime.errors import OutOfMemoryError
from shardpipe.runtime.heap import trim_heap
from shardpipe.runtime.programs.registry import LoadedProgram
from shardpipe.units import KIB, MIB

_STATUS = Path("/proc/self/status")
_RESET_PEAK = "5"  # Writing this to clear_refs resets VmHWM, the peak resident size.
_CODE_RESERVE_BYTES = 4 * MIB  # Kept free for code not yet paged in, which RLIMIT_DATA ignores.
_ENOUGH_SECONDS = 0.5  # A trial stops early after this much run time: its figure is stable.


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
    stack_bytes: int = 0  # The memory that a session's threads reserve but never touch.

    def free_bytes(self) -> int:
        trim_heap()
        return max(0, self.memory_bytes - resident_bytes() - _CODE_RESERVE_BYTES)

    @contextmanager
    def enforced(self) -> Iterator[None]:
        """Make allocations beyond the budget fail, since a graph's needs can't be known ahead."""
        before = soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
        free_bytes = self.free_bytes()
        if used_bytes := writable_bytes():
            # RLIMIT_DATA counts writable memory even if untouched, so start from that figure.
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


class RejectedSampleError(InputError):
    """The program loaded, but rejected the sample input. Another sample may work."""


class CpuTimer:
    """Measures CPU time, which neither a CPU quota nor other load on the machine inflates."""

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._thread_start = time.thread_time()
        self._process_start = time.process_time()

    def seconds(self) -> float:
        """Return the calling thread's time, or the mean of all threads if that is larger."""
        thread_seconds = time.thread_time() - self._thread_start
        return max(thread_seconds, (time.process_time() - self._process_start) / self._threads)


@dataclass(frozen=True)
class Trial:
    outputs: Arrays
    seconds: float  # The CPU time of the fastest run.
    median_seconds: float  # The median CPU time, without the first run, which pages everything in.
    loaded_bytes: int
    """The resident memory after loading. Mapped weights count only once a run touches them."""
    load_peak_bytes: int
    run_peak_bytes: int
    """Both peaks are relative to the resident memory before loading."""


def run_trial(
    load: Callable[[], LoadedProgram], inputs: Arrays, runs: int, threads: int, budget: Budget
) -> Trial:
    """Load and run a program. Raises OutOfMemoryError instead of exceeding the budget."""
    with budget.enforced():
        growth = Growth()
        program = load()
        loaded_bytes, load_peak_bytes = growth.now_bytes(), growth.peak_bytes()
        growth = Growth()
        times: list[float] = []
        outputs: Arrays = {}
        while len(times) < runs and sum(times) < _ENOUGH_SECONDS:
            outputs = {}  # Free the last run's outputs, or they would add to the peak.
            timer = CpuTimer(threads)
            try:
                outputs = program(inputs)
            except InputError as error:
                raise RejectedSampleError(str(error)) from error
            times.append(timer.seconds())
        run_peak_bytes = loaded_bytes + growth.peak_bytes()
        del program
        # Copy, since an output would keep its session's whole arena alive.
        outputs = {name: copy(value) for name, value in outputs.items()}
    median_seconds = statistics.median(times[1:] or times)
    return Trial(outputs, min(times), median_seconds, loaded_bytes, load_peak_bytes, run_peak_bytes)
