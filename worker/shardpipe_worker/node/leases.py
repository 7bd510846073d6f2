"""Leases: the deployments and attempts that each gateway still wants on this worker. No I/O.

An attempt is one sending of a request. A gateway renews its lease by repeating a `Sync` message.
"""

import math
from dataclasses import dataclass, field

from shardpipe_worker.losses import Losses
from shardpipe_worker.transport.messages import Load, RequestContext, Sync

_BUSY_SECONDS = 1.5  # A gateway shares the credit for this long after it had attempts.
_RECENT_SECONDS = 5.0  # A gateway silent for longer no longer affects the others.
_EXPIRY_SECONDS = 60.0  # A gateway silent for longer loses its lease.


@dataclass
class _Lease:
    renewed_at: float
    busy_at: float = -math.inf  # When a `Sync` last listed an attempt in flight.
    sync: Sync | None = None  # The latest. Until the first, every attempt is wanted.
    loads: dict[str, Load] = field(default_factory=dict)  # By deployment id.


class Leases:
    def __init__(self) -> None:
        self._leases: dict[str, _Lease] = {}  # By gateway.

    def add(self, gateway: str, load: Load, now: float) -> None:
        self._touch(gateway, now).loads[load.deployment.id] = load

    def renew(self, gateway: str, sync: Sync, now: float) -> None:
        lease = self._touch(gateway, now)
        lease.sync = sync
        lease.loads = {key: load for key, load in lease.loads.items() if key in sync.deployments}
        if sync.attempts:
            lease.busy_at = now
        for name, other in list(self._leases.items()):
            if now - other.renewed_at >= _EXPIRY_SECONDS:
                del self._leases[name]

    def gateways(self) -> list[str]:
        return list(self._leases)

    def deployments(self) -> set[str]:
        return {name for lease in self._leases.values() for name in lease.loads}

    def wants(self, context: RequestContext) -> bool:
        lease = self._leases.get(context.gateway)
        return lease is not None and (lease.sync is None or lease.sync.wants(context.attempt))

    def credit_share(self, gateway: str, now: float) -> float:
        """The gateway's fraction of this node's credit: an equal share with the busy others."""
        others = self._recent_others(gateway, now)
        return 1 / (1 + sum(now - other.busy_at < _BUSY_SECONDS for other in others))

    def losses_of_others(self, gateway: str, generation: int, now: float) -> Losses:
        losses = Losses()
        for load in self._loads_of_others(gateway, now):
            if load.deployment.generation == generation:
                losses = losses.merged(load.losses)
        return losses

    def newer_than(self, gateway: str, generation: int, now: float) -> set[str]:
        """Other gateways' deployments of a later generation, which `gateway` must not evict."""
        loads = self._loads_of_others(gateway, now)
        return {load.deployment.id for load in loads if load.deployment.generation > generation}

    def _loads_of_others(self, gateway: str, now: float) -> list[Load]:
        return [load for each in self._recent_others(gateway, now) for load in each.loads.values()]

    def _touch(self, gateway: str, now: float) -> _Lease:
        lease = self._leases.setdefault(gateway, _Lease(now))
        lease.renewed_at = now
        return lease

    def _recent_others(self, gateway: str, now: float) -> list[_Lease]:
        return [
            lease
            for name, lease in self._leases.items()
            if name != gateway and now - lease.renewed_at < _RECENT_SECONDS
        ]
