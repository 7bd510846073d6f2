"""When a node that was lost may be used again: later each time, so that flapping costs little."""

from dataclasses import dataclass

FIRST_WAIT_SECONDS = 2.0
LONGEST_WAIT_SECONDS = 300.0
FORGIVEN_AFTER_SECONDS = 600.0


@dataclass
class _Record:
    strikes: int
    struck_at: float
    reason: str | None
    """None once the wait is served."""
    alive_since: float | None = None

    @property
    def wait_seconds(self) -> float:
        return min(FIRST_WAIT_SECONDS * 3.0 ** min(self.strikes - 1, 10), LONGEST_WAIT_SECONDS)


class NodeBackoff:
    def __init__(self) -> None:
        self._records: dict[str, _Record] = {}

    def strike(self, node: str, reason: str, now: float) -> None:
        """Hold a node back. Striking one that is held already changes nothing."""
        record = self._records.get(node)
        if record and record.reason:
            return
        earlier = (
            record.strikes if record and now - record.struck_at < FORGIVEN_AFTER_SECONDS else 0
        )
        self._records[node] = _Record(earlier + 1, now, reason)

    def observe(self, node: str, alive: bool, now: float) -> None:
        """Release a node that has been alive for the whole of its wait."""
        record = self._records.get(node)
        if record is None or record.reason is None:
            return
        if not alive:
            record.alive_since = None
        elif record.alive_since is None:
            record.alive_since = now
        elif now - record.alive_since >= record.wait_seconds:
            record.reason, record.struck_at = None, now

    def held(self) -> dict[str, str]:
        """The reason for each node that is held back."""
        return {
            node: record.reason
            + (f"; lost {record.strikes} times, so held back" if record.strikes > 1 else "")
            for node, record in self._records.items()
            if record.reason
        }
