"""Picking the replicas for a request, among those that have room for it. No I/O."""

import math
from dataclasses import dataclass

from shardpipe.api.plan import input_tensor_id
from shardpipe.arrays import Arrays, size_bytes
from shardpipe.units import KIB
from shardpipe_worker.gateway.dispatch.credits import Credits
from shardpipe_worker.gateway.dispatch.slowdown import SlowdownTracker
from shardpipe_worker.routes import Route, RoutingTable
from shardpipe_worker.transport.messages import Deployment

_MESSAGE_BYTES = KIB
"""What any request costs a worker, so that tiny ones are limited too."""

_SMALLEST_QUEUE_BYTES = 64 * KIB
_KEPT_BUSY = 2
"""One request to compute, and the next on its way."""


@dataclass(frozen=True)
class Choice:
    route: Route
    estimates: dict[str, int]
    """Bytes by worker's address."""
    scale: float
    """The request's size against a typical one."""


class Router:
    def __init__(self, deployment: Deployment) -> None:
        self.deployment = deployment
        self.routes = RoutingTable(deployment.plan)
        self.paces = SlowdownTracker(deployment)
        self._workers = [
            [{deployment.addresses[node] for node in replica.nodes} for replica in stage.replicas]
            for stage in deployment.plan.stages
        ]
        self._typical = {tensor.type.name: tensor for tensor in deployment.plan.inputs}
        self._queue_bytes = {
            deployment.addresses[node.name]: _SMALLEST_QUEUE_BYTES + node.credit_bytes
            for node in deployment.plan.nodes
        }

    def choose(
        self, inputs: Arrays, credit: Credits, fixed: Route | None = None, source: str | None = None
    ) -> Choice | None:
        """In each stage, the best replica that has room. None if a stage has none."""
        own = self.deployment.plan.node_sets.get(source or "", ())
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
            order = self._by_finish(position, credit, own) if fixed is None else [fixed[position]]
            for index in order:
                after = estimates.copy()
                for node, cost in zip(stage.replicas[index].nodes, costs, strict=True):
                    worker = self.deployment.addresses[node]
                    after[worker] = after.get(worker, 0) + cost
                workers = self._workers[position][index]
                if all(credit.affords(w, after[w], self._queue_bytes[w]) for w in workers):
                    route.append(index)
                    estimates = after
                    break
            else:
                return None
        return Choice(tuple(route), estimates, scale)

    def _by_finish(self, position: int, credit: Credits, own: tuple[str, ...]) -> list[int]:
        """The replica that would finish first, then those that would otherwise run out of work.

        Any other would answer later than the first does once that has room again. A request with
        nodes of its `own` keeps to those.
        """
        replicas = self.deployment.plan.stages[position].replicas
        if len(replicas) == 1:
            return [0]
        ranked = []
        for index, workers in enumerate(self._workers[position]):
            if own and replicas[index].nodes[0] not in own:
                continue
            queued = max(map(credit.queued, workers))
            seconds = replicas[index].seconds + max(map(self.paces.late_seconds, workers))
            ranked.append(((1 + queued) * seconds, index, queued))
        (_, best, _), *others = sorted(ranked)
        return [best, *(index for _, index, queued in others if queued < _KEPT_BUSY)]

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
            input_tensor_id(name): max(
                0, size_bytes(array) - int(self._typical[name].size_bytes * scale)
            )
            for name, array in inputs.items()
        }
