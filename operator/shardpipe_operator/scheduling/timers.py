"""How long things have been so, by the operator's own clock: those of the nodes may jump."""

from collections.abc import Iterable
from dataclasses import dataclass

FIRST_REST_SECONDS = 5.0
LONGEST_REST_SECONDS = 300.0
FORGIVEN_AFTER_SECONDS = 900.0


class Stopwatch:
    def __init__(self) -> None:
        self._since: dict[str, float] = {}

    def lasting(self, names: Iterable[str], seconds: float, now: float) -> frozenset[str]:
        """Those of `names` that have been in every call for at least `seconds`."""
        self._since = {name: self._since.get(name, now) for name in names}
        return frozenset(name for name, since in self._since.items() if now - since >= seconds)


@dataclass(frozen=True)
class BackoffEntry:
    cause: str
    count: int
    at: float


class Backoff:
    """Doubles the rest after each failure to get a worker running on a node.

    The kubelet does the same for a container that ends. This is for pods that fail as a whole.
    """

    def __init__(self) -> None:
        self._setbacks: dict[str, BackoffEntry] = {}

    def fail(self, node: str, cause: str, now: float) -> None:
        earlier = self.recent(now).get(node)
        self._setbacks[node] = BackoffEntry(cause, earlier.count + 1 if earlier else 1, now)

    def recent(self, now: float) -> dict[str, BackoffEntry]:
        return {
            node: setback
            for node, setback in self._setbacks.items()
            if now - setback.at < FORGIVEN_AFTER_SECONDS
        }

    def resting(self, now: float) -> frozenset[str]:
        return frozenset(
            node
            for node, setback in self._setbacks.items()
            if now - setback.at
            < min(FIRST_REST_SECONDS * 2 ** min(setback.count - 1, 10), LONGEST_REST_SECONDS)
        )
