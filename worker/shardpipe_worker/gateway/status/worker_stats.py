"""Each worker's recent statistics, and its utilization over the last seconds. No I/O."""

import time
from collections import deque
from collections.abc import Callable

from shardpipe.diagram.scene import NodeReading
from shardpipe_worker.transport.messages import WorkerStats

_WINDOW_SECONDS = 5.0


class WorkerStatsHistory:
    """Keyed by worker address. Workers do the counting, so it covers all gateways' requests."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._recent: dict[str, deque[tuple[float, WorkerStats]]] = {}

    def observe(self, worker: str, stats: WorkerStats) -> None:
        recent, now = self._recent.setdefault(worker, deque()), self._clock()
        recent.append((now, stats))
        while len(recent) > 2 and now - recent[1][0] >= _WINDOW_SECONDS:
            recent.popleft()

    def forget(self, worker: str) -> None:
        self._recent.pop(worker, None)

    def reading(self, worker: str) -> NodeReading | None:
        if not (recent := self._recent.get(worker)):
            return None
        (then, first), (now, last) = recent[0], recent[-1]
        load = (last.busy_seconds - first.busy_seconds) / (now - then) if now > then else 0
        return NodeReading(
            min(1, load), last.busy_seconds, last.queued_requests, last.resident_bytes
        )
