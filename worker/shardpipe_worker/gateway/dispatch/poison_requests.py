"""Finding poison requests, which would crash every worker that they are replayed on. No I/O.

A worker reports the request that it crashes on, if it can. The requests of a crashed batch are
replayed one by one. If a worker exits with no report, as after an OOM kill, all of its requests
are suspects. A request that was on two such workers runs alone, and fails if a third exits.
"""

import math
import time
from dataclasses import dataclass

from shardpipe.errors import InputError
from shardpipe_worker.transport.messages import Crash

_RESTART_SECONDS = 30.0  # How long after a crash report the worker is expected back.
_EXITS_BEFORE_ISOLATION = 2


@dataclass
class CrashCount:
    """How many workers have exited while they had one request."""

    exits: int = 0

    @property
    def is_isolated(self) -> bool:
        return self.exits >= _EXITS_BEFORE_ISOLATION

    def record_crash(self, crash: Crash) -> InputError | None:
        """Record a crash while this request ran. Returns its error if it ran alone."""
        if crash.is_batch:
            self.exits = _EXITS_BEFORE_ISOLATION
            return None
        return InputError(
            f"ONNX Runtime crashed on this request with {crash.signal}, so it is not sent again. "
            "Check its sizes and values: an input smaller than a kernel is one cause."
        )

    def record_exit(self) -> InputError | None:
        """Record an exit with no crash report. Returns the error once this request is to blame."""
        self.exits += 1
        if self.exits <= _EXITS_BEFORE_ISOLATION:
            return None
        return InputError(
            f"{self.exits} workers ended while they had this request, the last with no other, "
            "so it is not sent again. It may need more memory than the nodes have."
        )


class ExpectedRestarts:
    """The workers that have reported a crash, and so will restart."""

    def __init__(self) -> None:
        self._exiting: set[str] = set()
        self._expected_until = -math.inf

    def expect(self, worker: str) -> None:
        self._exiting.add(worker)
        self._expected_until = time.monotonic() + _RESTART_SECONDS

    def explains_exit(self, worker: str) -> bool:
        """Whether the worker reported a crash before this exit. A report explains one exit."""
        was_expected = worker in self._exiting
        self._exiting.discard(worker)
        return was_expected

    @property
    def is_expected(self) -> bool:
        return time.monotonic() < self._expected_until
