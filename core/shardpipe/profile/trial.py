"""A trial: load a program, run it a few times, and record the time and memory that it takes."""

import statistics
import time
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass

from shardpipe.arrays import Arrays
from shardpipe.errors import InputError
from shardpipe.profile.memory_meter import Budget, Growth
from shardpipe.runtime.programs.registry import LoadedProgram

_ENOUGH_SECONDS = 0.5
"""A trial stops early after this much run time, which is enough for a stable figure."""


class RejectedSampleError(InputError):
    """The program loaded, but rejected the sample input. Another sample may work."""


class CpuTimer:
    """Measures CPU time, which neither a CPU quota nor other load on the machine inflates."""

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._thread_start = time.thread_time()
        self._process_start = time.process_time()

    def seconds(self) -> float:
        """Return the calling thread's time, or the mean of all threads if the caller waited."""
        thread_seconds = time.thread_time() - self._thread_start
        return max(thread_seconds, (time.process_time() - self._process_start) / self._threads)


@dataclass(frozen=True)
class Trial:
    outputs: Arrays
    seconds: float
    """The CPU time of the fastest run."""
    median_seconds: float
    """The median CPU time, without the first run, which pages everything in."""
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
            outputs = {}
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
