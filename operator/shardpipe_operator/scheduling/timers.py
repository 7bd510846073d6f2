"""Debouncing and backoff, timed by the operator's monotonic clock, since nodes' clocks may jump."""

from collections.abc import Iterable
from dataclasses import dataclass

_INITIAL_BACKOFF_SECONDS = 5.0
_MAX_BACKOFF_SECONDS = 300.0
_BACKOFF_RESET_SECONDS = 900.0  # After this long without a failure, the backoff starts over.


class Debouncer:
    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._since: dict[str, float] = {}

    def update(self, names: Iterable[str], now: float) -> frozenset[str]:
        """Return the `names` that have been passed to every call for at least `seconds`."""
        self._since = {name: self._since.get(name, now) for name in names}
        return frozenset(name for name in self._since if now - self._since[name] >= self._seconds)


@dataclass(frozen=True)
class PodFailure:
    cause: str
    at: float
    backoff_seconds: float


class PodBackoff:
    """Exponential backoff, by node, for evicted or rejected pods, which no kubelet restarts."""

    def __init__(self) -> None:
        self._failures: dict[str, PodFailure] = {}

    def record_failure(self, node: str, cause: str, now: float) -> None:
        last = self._failures.get(node)
        seconds = _INITIAL_BACKOFF_SECONDS
        if last and now - last.at < _BACKOFF_RESET_SECONDS:
            seconds = min(2 * last.backoff_seconds, _MAX_BACKOFF_SECONDS)
        self._failures[node] = PodFailure(cause, now, seconds)

    def backing_off(self, now: float) -> dict[str, str]:
        """Return the cause of the last failure on each node where it is too early to retry."""
        failures = self._failures.items()
        return {node: last.cause for node, last in failures if now - last.at < last.backoff_seconds}
