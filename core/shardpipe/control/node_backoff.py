"""Exponential backoff for lost nodes, so that a flapping node rarely disturbs the plan. No I/O."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from shardpipe.api.control import GatewayState, Rollout

FIRST_WAIT_SECONDS = 2.0  # How long a lost node has to stay alive. Each further loss triples it.
LONGEST_WAIT_SECONDS = 300.0
RESET_AFTER_SECONDS = 600.0  # A node that works for this long has its failures forgotten.


@dataclass
class _NodeFailures:
    count: int
    changed_at: float
    """When the node last failed, or last left backoff."""
    reason: str | None  # None once the node has left backoff.
    alive_since: float | None = None

    @property
    def wait_seconds(self) -> float:
        return min(FIRST_WAIT_SECONDS * 3.0 ** min(self.count - 1, 10), LONGEST_WAIT_SECONDS)


class NodeBackoff:
    def __init__(self) -> None:
        self._failures: dict[str, _NodeFailures] = {}
        self._counted_in: dict[str, int] = {}
        """By node: the generation of its last loss. Gateways repeat a loss, which counts once."""

    def observe_gateways(
        self,
        pushed: Rollout | None,
        workers: Mapping[str, str],
        gateways: Iterable[GatewayState],
        now: float,
    ) -> None:
        """Record the losses that gateways report, and how long each node has been alive."""
        generation, addresses = (pushed.generation, pushed.workers) if pushed else (0, {})
        # A gateway that missed a rollout was cut off itself, and would report every node lost.
        gateways = [gateway for gateway in gateways if gateway.received == generation]
        for node, address in workers.items():
            # What gateways know of an earlier worker on the node says nothing about this one.
            is_same = addresses.get(node) == address
            views = [one.workers[node] for one in gateways if is_same and node in one.workers]
            reason = next((view.lost for view in views if view.lost), None)
            if reason and self._counted_in.get(node) != generation:
                self._counted_in[node] = generation
                self.record_failure(node, reason, now)
            self.observe(node, all(view.alive for view in views), now)

    def record_failure(self, node: str, reason: str, now: float) -> None:
        """Put a node in backoff. This does nothing to a node that is in backoff already."""
        last = self._failures.get(node)
        if last and last.reason:
            return
        earlier = last.count if last and now - last.changed_at < RESET_AFTER_SECONDS else 0
        self._failures[node] = _NodeFailures(earlier + 1, now, reason)

    def observe(self, node: str, alive: bool, now: float) -> None:
        """End the backoff of a node that has been alive for the whole of its wait."""
        failures = self._failures.get(node)
        if failures is None or failures.reason is None:
            return
        if not alive:
            failures.alive_since = None
        elif failures.alive_since is None:
            failures.alive_since = now
        elif now - failures.alive_since >= failures.wait_seconds:
            failures.reason, failures.changed_at = None, now

    def reasons(self) -> dict[str, str]:
        """The nodes that are in backoff, each with the reason."""
        return {
            node: failures.reason
            + (f"; lost {failures.count} times, so held back" if failures.count > 1 else "")
            for node, failures in self._failures.items()
            if failures.reason
        }
