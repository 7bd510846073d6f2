"""Picking the replicas for a request, among those that have room for it. No I/O."""

import math
from dataclasses import dataclass

from shardpipe.api.plan import input_wire
from shardpipe.arrays import Arrays, size_bytes
from shardpipe.units import KIB
from shardpipe_worker.gateway.credits import Credits
from shardpipe_worker.routes import Route, Routes
from shardpipe_worker.transport.messages import Deployment

_MESSAGE_BYTES = KIB
"""What any request costs a worker, so that tiny ones are limited too."""

_SMALLEST_QUEUE_BYTES = 64 * KIB


@dataclass(frozen=True)
class Choice:
    route: Route
    estimates: dict[str, int]
    """Bytes by worker's address."""


class Router:
    def __init__(self, deployment: Deployment) -> None:
        self.deployment = deployment
        self.routes = Routes(deployment.plan)
        self._typical = {tensor.type.name: tensor for tensor in deployment.plan.inputs}
        self._queue_bytes = {
            deployment.addresses[node.name]: _SMALLEST_QUEUE_BYTES + node.credit_bytes
            for node in deployment.plan.nodes
        }

    def choose(self, inputs: Arrays, credit: Credits, fixed: Route | None = None) -> Choice | None:
        """In each stage, the replica that would finish first. None if a stage has no room."""
        scale, extra_bytes = self._compare_to_typical(inputs)
        route: list[int] = []
        estimates: dict[str, int] = {}
        for position, stage in enumerate(self.deployment.plan.stages):
            costs = [
                _MESSAGE_BYTES
                + int(shard.message_bytes * scale)
                + sum(extra_bytes.get(wire, 0) for wire in shard.inputs.values())
                for shard in stage.shards
            ]
            options = []
            for index, replica in enumerate(stage.replicas):
                workers = [self.deployment.addresses[node] for node in replica.nodes]
                after = estimates.copy()
                for worker, cost in zip(workers, costs, strict=True):
                    after[worker] = after.get(worker, 0) + cost
                if (fixed is None or fixed[position] == index) and all(
                    credit.affords(worker, after[worker], self._queue_bytes[worker])
                    for worker in workers
                ):
                    finish = (1 + max(map(credit.queued, workers))) * replica.seconds
                    options.append((finish, index, after))
            if not options:
                return None
            _, index, estimates = min(options)
            route.append(index)
        return Choice(tuple(route), estimates)

    def _compare_to_typical(self, inputs: Arrays) -> tuple[float, dict[str, int]]:
        """The ratio of elements, and the bytes beyond it: a large photo makes no larger tensor."""
        scale = max(
            (
                array.size / max(1, math.prod(self._typical[name].typical_shape))
                for name, array in inputs.items()
            ),
            default=1.0,
        )
        return scale, {
            input_wire(name): max(
                0, size_bytes(array) - int(self._typical[name].size_bytes * scale)
            )
            for name, array in inputs.items()
        }
