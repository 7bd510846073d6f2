"""Choosing a request's route: in each stage, the replica that would finish it first. No I/O."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from shardpipe.api.plan import input_tensor_id
from shardpipe.arrays import Arrays, size_bytes
from shardpipe.units import KIB
from shardpipe_worker.gateway.dispatch.credits import Credits
from shardpipe_worker.routes import Route, RoutingTable
from shardpipe_worker.transport.messages import Deployment

_SAMPLE_WEIGHT = 0.25  # Of a new sample in the moving average. The first four count equally.
_MIN_SAMPLES = 4
_FRESH_SECONDS = 15.0
"""Older samples are ignored, so that a node which the router avoided is tried again."""

_MEASURABLE_SECONDS = 0.002  # A shorter time says more about the scheduler than about the node.
_MIN_SHARE = 0.5
"""A request that needs less than this share of a node's mean time says little about its speed."""
_MIN_COST_BYTES = KIB
"""The least credit that a request costs, so that tiny requests are limited too."""
_SMALLEST_QUEUE_BYTES = 64 * KIB
_BUSY_QUEUE_LENGTH = 2
"""The queue length that keeps a replica busy: one request running, and the next in transit."""


@dataclass
class _Average:
    expected_seconds: float  # The node's planned time for a typical request.
    branch_seconds: Mapping[str, float]  # The planned time that each branch adds.
    slowdown: float = 1.0  # Measured time divided by planned time.
    samples: int = 0
    seen_at: float = -math.inf


class SlowdownTracker:
    """Each node's slowdown against the plan: a moving average of the times in its Acks."""

    def __init__(self, deployment: Deployment, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._averages = {
            deployment.addresses[node.name]: _Average(node.seconds, node.branch_seconds)
            for node in deployment.plan.nodes
            # With offloading, the time depends on the page cache and the queue, not on speed.
            if node.seconds >= _MEASURABLE_SECONDS and not node.offloaded_bytes
        }

    def observe(
        self, worker: str, seconds: float, scale: float, branches: Mapping[str, float] | None = None
    ) -> None:
        """Add a sample for a request that is `scale` times the typical size.

        It is compared with the planned time of its `branches`, so that a change in branch rates
        does not look like a change in speed.
        """
        average = self._averages.get(worker)
        if average is None or scale <= 0 or seconds <= 0:
            return
        planned_seconds = average.expected_seconds
        if branches and average.branch_seconds:
            planned_seconds = sum(average.branch_seconds.get(b, 0) * w for b, w in branches.items())
            if planned_seconds < max(_MEASURABLE_SECONDS, _MIN_SHARE * average.expected_seconds):
                return
        average.samples = average.samples + 1 if self._fresh_average(worker) else 1
        average.seen_at = self._clock()
        slowdown = seconds / (planned_seconds * scale)
        average.slowdown += (slowdown - average.slowdown) * max(_SAMPLE_WEIGHT, 1 / average.samples)

    def extra_seconds(self, worker: str) -> float:
        """How much longer than planned a typical request now takes. May be negative."""
        average = self._fresh_average(worker)
        return average.expected_seconds * (average.slowdown - 1) if average else 0

    def slowdown(self, worker: str) -> float | None:
        """The ratio of measured to planned time. None without enough recent samples."""
        average = self._fresh_average(worker)
        return average.slowdown if average and average.samples >= _MIN_SAMPLES else None

    def _fresh_average(self, worker: str) -> _Average | None:
        average = self._averages.get(worker)
        return average if average and self._clock() - average.seen_at < _FRESH_SECONDS else None


@dataclass(frozen=True)
class RouteChoice:
    route: Route
    estimates: dict[str, int]
    """The credit that the request costs, in bytes, by worker address."""
    scale: float  # The request's size as a multiple of a typical request's.


class Router:
    """Routes requests over one deployment. The gateway identifies a deployment by its router."""

    def __init__(self, deployment: Deployment) -> None:
        self.deployment = deployment
        self.routes = RoutingTable(deployment.plan)
        self.slowdowns = SlowdownTracker(deployment)
        self._workers = [  # The addresses of each replica, by stage and then replica.
            [{deployment.addresses[node] for node in replica.nodes} for replica in stage.replicas]
            for stage in deployment.plan.stages
        ]
        self._typical = {tensor.type.name: tensor for tensor in deployment.plan.inputs}
        self._queue_bytes = {
            deployment.addresses[node.name]: _SMALLEST_QUEUE_BYTES + node.credit_bytes
            for node in deployment.plan.nodes
        }

    def choose(
        self,
        inputs: Arrays,
        credit: Credits,
        fixed: Route | None = None,
        affinity: str | None = None,
    ) -> RouteChoice | None:
        """Pick the best replica with enough credit in each stage. None if a stage has none."""
        node_set = self.deployment.plan.node_sets.get(affinity or "", ())
        scale, extra_bytes = self._compare_to_typical(inputs)
        route: list[int] = []
        estimates: dict[str, int] = {}
        for position, stage in enumerate(self.deployment.plan.stages):
            costs = [  # The credit that each shard needs, in bytes.
                _MIN_COST_BYTES
                + int(shard.message_bytes * scale)
                + sum(extra_bytes.get(tensor_id, 0) for tensor_id in shard.inputs.values())
                for shard in stage.shards
            ]
            order = (
                self._candidates(position, credit, node_set) if fixed is None else [fixed[position]]
            )
            for index in order:
                after = estimates.copy()  # The charges so far, plus those of this replica.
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
        return RouteChoice(tuple(route), estimates, scale)

    def _candidates(self, position: int, credit: Credits, node_set: tuple[str, ...]) -> list[int]:
        """The replica that would finish first, and then those that are about to run out of work.

        Other busy replicas are left out, since waiting for the first is quicker. If `node_set` is
        not empty, only replicas on those nodes count.
        """
        replicas = self.deployment.plan.stages[position].replicas
        if len(replicas) == 1:
            return [0]
        ranked = []
        for index, workers in enumerate(self._workers[position]):
            if node_set and replicas[index].nodes[0] not in node_set:
                continue
            queued = max(map(credit.queued, workers))
            seconds = replicas[index].seconds + max(map(self.slowdowns.extra_seconds, workers))
            finish_seconds = (1 + queued) * seconds
            ranked.append((finish_seconds, index, queued))
        (_, best, _), *others = sorted(ranked)
        return [best, *(index for _, index, queued in others if queued < _BUSY_QUEUE_LENGTH)]

    def _compare_to_typical(self, inputs: Arrays) -> tuple[float, dict[str, int]]:
        """The ratio of elements to a typical request, and each input's bytes beyond that ratio.

        Those bytes are charged only where the input is read: a larger JPEG decodes to no more.
        """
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
