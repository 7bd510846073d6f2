"""Credit-based flow control: a worker's credit is the bytes that its queue may hold. No I/O.

A request is charged to its whole route when it is sent, and each worker's Ack returns its part.
So no worker ever waits for another's queue, and joins or cycles between nodes can't deadlock.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

_OVERRUN_DECAY = 0.9  # `overrun_ratio` rises at once, and falls by this factor with each Ack.


@dataclass
class _Account:
    share: float = 1.0  # This gateway's part of the queue, which busy gateways divide equally.
    overrun_ratio: float = 1.0
    """How far recent requests exceeded their estimates, as when sizes depend on values."""
    spent_bytes: float = 0  # The sum of the charges.
    charges: dict[int, tuple[int, float]] = field(default_factory=dict)
    """By attempt: the estimate, and what was charged for it."""


class Credits:
    """One account for each worker, by its address."""

    def __init__(self) -> None:
        self._accounts: defaultdict[str, _Account] = defaultdict(_Account)

    def affords(self, worker: str, estimate_bytes: int, queue_bytes: int) -> bool:
        """An empty queue takes a request of any size, or a large one could never be sent."""
        account = self._accounts[worker]
        after_bytes = account.spent_bytes + estimate_bytes * account.overrun_ratio
        return not account.charges or after_bytes <= queue_bytes * account.share

    def queued(self, worker: str) -> int:
        return len(self._accounts[worker].charges)

    def spend(self, attempt: int, estimates: Mapping[str, int]) -> None:
        for worker, estimate_bytes in estimates.items():
            account = self._accounts[worker]
            charged_bytes = estimate_bytes * account.overrun_ratio
            account.charges[attempt] = estimate_bytes, charged_bytes
            account.spent_bytes += charged_bytes

    def settle(self, worker: str, attempt: int, actual_bytes: int) -> None:
        """On an Ack, refund the attempt's charge and learn how far its estimate was exceeded."""
        account = self._accounts[worker]
        if attempt in account.charges:
            estimate_bytes, charged_bytes = account.charges.pop(attempt)
            account.spent_bytes -= charged_bytes
            ratio = actual_bytes / max(estimate_bytes, 1)
            account.overrun_ratio = max(1.0, ratio, account.overrun_ratio * _OVERRUN_DECAY)

    def reconcile(self, worker: str, share: float, is_wanted: Callable[[int], bool]) -> None:
        """After a sync, adopt the share, and refund the attempts that the worker has dropped."""
        account = self._accounts[worker]
        account.share = share
        account.charges = {k: charge for k, charge in account.charges.items() if is_wanted(k)}
        account.spent_bytes = sum(charged for _, charged in account.charges.values())

    def close(self, worker: str) -> None:
        self._accounts.pop(worker, None)
