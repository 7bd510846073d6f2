"""Loading something, running it a few times, and noting the time and memory that this takes."""

import statistics
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass

from shardpipe.arrays import Arrays
from shardpipe.errors import InputError
from shardpipe.profile.memory_meter import Budget, Growth
from shardpipe.profile.stopwatch import Stopwatch

_ENOUGH_SECONDS = 0.5
"""A run as long as this is timed well enough by itself."""


class RejectedSampleError(InputError):
    """What loaded would not run on the sample. Another sample may do."""


@dataclass(frozen=True)
class Trial:
    outputs: Arrays
    seconds: float
    """The fastest run, by the `Stopwatch`."""
    usual_seconds: float
    """The median run, not counting a first one, which pages everything in."""
    loaded_bytes: int
    """Resident after loading. Mapped weights are not, until a run touches them."""
    load_peak_bytes: int
    run_peak_bytes: int
    """Both peaks count from before loading."""


def run_trial(
    load: Callable[[], Callable[[Arrays], Arrays]],
    inputs: Arrays,
    runs: int,
    threads: int,
    budget: Budget,
) -> Trial:
    """Raises OutOfMemoryError rather than pass the budget."""
    with budget.enforced():
        growth = Growth()
        program = load()
        loaded_bytes, load_peak_bytes = growth.now_bytes(), growth.peak_bytes()
        growth = Growth()
        times: list[float] = []
        outputs: Arrays = {}
        while len(times) < runs and sum(times) < _ENOUGH_SECONDS:
            outputs = {}
            stopwatch = Stopwatch(threads)
            try:
                outputs = program(inputs)
            except InputError as error:
                raise RejectedSampleError(str(error)) from error
            times.append(stopwatch.seconds())
        run_peak_bytes = loaded_bytes + growth.peak_bytes()
        del program
        # One output would keep the whole of its session's arena alive.
        outputs = {name: copy(value) for name, value in outputs.items()}
    usual_seconds = statistics.median(times[1:] or times)
    return Trial(outputs, min(times), usual_seconds, loaded_bytes, load_peak_bytes, run_peak_bytes)
