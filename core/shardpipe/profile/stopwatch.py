"""Timing work as if nothing else ran: neither a CPU quota nor a busy machine inflates CPU time."""

import time


class Stopwatch:
    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._own_start = time.thread_time()
        self._total_start = time.process_time()

    def seconds(self) -> float:
        """The calling thread works throughout a run, unless others took over while it waited."""
        own = time.thread_time() - self._own_start
        return max(own, (time.process_time() - self._total_start) / self._threads)
