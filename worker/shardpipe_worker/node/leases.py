"""What each gateway wants of this worker. No I/O."""

import math
from dataclasses import dataclass, field

from shardpipe_worker.losses import Losses
from shardpipe_worker.transport.messages import Load, RequestContext, Sync

_BUSY_SECONDS = 1.5
_PRESENT_SECONDS = 5.0
_EXPIRY_SECONDS = 60.0


@dataclass
class _Gateway:
    heard_at: float
    busy_at: float = -math.inf
    sync: Sync | None = None
    loads: dict[str, Load] = field(default_factory=dict)
    """By deployment."""


class Leases:
    def __init__(self) -> None:
        self._gateways: dict[str, _Gateway] = {}

    def add(self, gateway: str, load: Load, now: float) -> None:
        self._heard(gateway, now).loads[load.deployment.id] = load

    def renew(self, gateway: str, sync: Sync, now: float) -> None:
        entry = self._heard(gateway, now)
        entry.sync = sync
        entry.loads = {name: load for name, load in entry.loads.items() if name in sync.deployments}
        if sync.attempts:
            entry.busy_at = now
        self._gateways = {
            name: other
            for name, other in self._gateways.items()
            if now - other.heard_at < _EXPIRY_SECONDS
        }

    def gateways(self) -> list[str]:
        return list(self._gateways)

    def deployments(self) -> set[str]:
        return {name for entry in self._gateways.values() for name in entry.loads}

    def wants(self, context: RequestContext) -> bool:
        entry = self._gateways.get(context.gateway)
        return entry is not None and (entry.sync is None or entry.sync.wants(context.attempt))

    def credit_share(self, gateway: str, now: float) -> float:
        others = self._others(gateway, now)
        return 1 / (1 + sum(now - other.busy_at < _BUSY_SECONDS for other in others))

    def losses_of_others(self, gateway: str, generation: int, now: float) -> Losses:
        losses = Losses()
        for other in self._others(gateway, now):
            for load in other.loads.values():
                if load.deployment.generation == generation:
                    losses = losses.merged(load.losses)
        return losses

    def outranking(self, gateway: str, generation: int, now: float) -> set[str]:
        """The deployments that a gateway which is behind must not push out."""
        return {
            name
            for other in self._others(gateway, now)
            for name, load in other.loads.items()
            if load.deployment.generation > generation
        }

    def _heard(self, gateway: str, now: float) -> _Gateway:
        entry = self._gateways.setdefault(gateway, _Gateway(now))
        entry.heard_at = now
        return entry

    def _others(self, gateway: str, now: float) -> list[_Gateway]:
        return [
            entry
            for name, entry in self._gateways.items()
            if name != gateway and now - entry.heard_at < _PRESENT_SECONDS
        ]
