"""Telling a request that ends its worker's process from those that were only there. No I/O.

A worker names the request on which it crashes, if it can. Those of a batch that crashed are sent
again one by one. When a worker ends without a word, as for want of memory, all that it had are
suspects: one that has seen two workers end is sent alone, and fails if a third ends under it.
"""

import math
import time
from dataclasses import dataclass

from shardpipe.errors import InputError
from shardpipe_worker.transport.messages import Crash

_RESTART_SECONDS = 30.0
_DEATHS_IN_COMPANY = 2


@dataclass
class CrashCount:
    """Of one request."""

    deaths: int = 0

    @property
    def travels_alone(self) -> bool:
        return self.deaths >= _DEATHS_IN_COMPANY

    def note_crash(self, crash: Crash) -> InputError | None:
        """It was being computed. Returns its error, if the blame is clear."""
        if crash.is_batch:
            self.deaths = _DEATHS_IN_COMPANY
            return None
        return InputError(
            f"ONNX Runtime crashed on this request with {crash.signal}, so it is not sent again. "
            "Check its sizes and values: an input smaller than a kernel is one cause."
        )

    def note_death(self) -> InputError | None:
        """A worker that had it has ended without a word."""
        self.deaths += 1
        if self.deaths <= _DEATHS_IN_COMPANY:
            return None
        return InputError(
            f"{self.deaths} workers ended while they had this request, the last with no other, "
            "so it is not sent again. It may need more memory than the nodes have."
        )


class Restarts:
    """The workers that have reported a crash, and so will be back."""

    def __init__(self) -> None:
        self._ending: set[str] = set()
        self._until = -math.inf

    def expect(self, worker: str) -> None:
        self._ending.add(worker)
        self._until = time.monotonic() + _RESTART_SECONDS

    def explains_end_of(self, worker: str) -> bool:
        was_expected = worker in self._ending
        self._ending.discard(worker)
        return was_expected

    @property
    def are_awaited(self) -> bool:
        return time.monotonic() < self._until
