"""An approximate, vectorised cost model: the costs of every span between given cuts on every node.

A stage is costed without knowing the adjacent stages. It is assumed to send each tensor once at
the speed of its own port, and to get requests as late as in the best layout so far. Any layout
found with these costs is evaluated again by `estimate`.
"""

from collections.abc import Iterable
from functools import lru_cache, reduce
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from shardpipe.planner.constants import COPIED_REQUESTS, handling_seconds
from shardpipe.planner.cost.estimate import Estimate
from shardpipe.planner.cost.problem import Problem
from shardpipe.planner.model.branch_tree import BranchProbabilities
from shardpipe.planner.model.layer_chain import GATEWAY, ChainTensor, Floats, Indices, LayerChain

Floats32 = npt.NDArray[np.float32]


class StageCosts(NamedTuple):
    """The costs of every span on given nodes. Row 0 is mapped, row 1 prepacked where faster."""

    rate: Floats32  # Requests per second, or minus infinity where the span does not fit.
    latency_seconds: Floats32

    def with_replicas(self, other: "StageCosts") -> "StageCosts":
        latency_seconds = np.maximum(self.latency_seconds, other.latency_seconds)
        return StageCosts(self.rate + other.rate, latency_seconds)


class StageCostTable:
    """Span i runs from `cuts[starts[i]]` to `cuts[stops[i]]`. The spans are sorted by stop."""

    def __init__(
        self,
        problem: Problem,
        cuts: Iterable[int],
        best: Estimate | None,
        max_bytes: float = 0,
        path: BranchProbabilities | None = None,
    ) -> None:
        """Spans that exceed both the largest node and `max_bytes` are left out.

        Latencies are for the branches of `path`, by default the longest path.
        """
        chain, cluster = problem.chain, problem.cluster
        self.cluster = cluster
        self.widths: tuple[int, ...] = (1,)  # The numbers of nodes that a replica can have.
        self.cuts: Indices = np.array(sorted({0, len(chain), *map(chain.skip_gates, cuts)}))
        stops, starts = np.tril_indices(len(self.cuts), -1)
        # The first axis of the arrays: the mean request and, if it differs, one on the given path.
        requests = [chain.tree.rates, path or chain.longest_path][: 1 + chain.tree.is_branched]
        seconds, memory = _time_and_memory(chain, self.cuts[starts], self.cuts[stops], requests)
        # The shortest span to each cut stays even if it is too large, so that each cut has one.
        kept = (memory.min(axis=0) <= max(max_bytes, *cluster.free_bytes)) | (stops == starts + 1)
        self.starts, self.stops = starts[kept], stops[kept]
        self.span_offsets = np.searchsorted(self.stops, np.arange(1, len(self.cuts) + 1))
        """The spans that stop at cut i run from `span_offsets[i - 1]` to `span_offsets[i]`."""
        seconds, memory = seconds[..., kept], memory[:, kept]

        def by_span(rectangles: _Rectangles, request: BranchProbabilities | None) -> Floats:
            return np.asarray(rectangles.sum(self.cuts, request)[self.starts, self.stops])

        *moved, charged = _tensor_rectangles(chain)
        received, sent = (np.array([[by_span(one, r)] for r in requests]) for one in moved)
        message_bytes = by_span(charged, None)
        handling = handling_seconds(2, 0, 1) + handling_seconds(0, 1, 1) * (received + sent)
        work = seconds * chain.speed + handling  # CPU seconds on a node of speed 1.
        upstream = _arrival_seconds(problem, best)[self.cuts[self.starts]]
        max_bandwidth = max(cluster.port(node).bytes_per_second for node in range(len(cluster)))

        self._by_node: list[StageCosts] = []
        for node, speed in enumerate(cluster.speeds):
            port, compute = cluster.port(node), work / speed
            receive, send = received / port.bytes_per_second, sent / port.bytes_per_second
            # The next stage counts the transfer, so this one adds only the delay of a slow port.
            latency = port.latency_seconds + receive + compute + send - sent / max_bandwidth
            queue_bytes = cluster.free_bytes[node] - memory
            slots = np.floor(queue_bytes / np.maximum(message_bytes, 1)) - COPIED_REQUESTS
            busy = np.maximum(compute[0], np.maximum(receive[0], send[0]))
            # Little's law: a queue of `slots` limits the rate by how long each slot is held.
            rate = np.minimum(1 / busy, slots / (upstream + latency[0] + send[0]))
            rate[slots < 1] = -np.inf
            self._by_node.append(StageCosts(rate.astype("f4"), latency[-1].astype("f4")))

    def replica(self, members: tuple[int, ...]) -> StageCosts:
        return self._by_node[members[0]]

    def replicas(self, nodes: tuple[int, ...], width: int) -> StageCosts:
        each = (self.replica(nodes[at : at + width]) for at in range(0, len(nodes), width))
        return reduce(StageCosts.with_replicas, each)


def _arrival_seconds(problem: Problem, best: Estimate | None) -> Floats:
    """Approximate the time from a request's dispatch until it reaches each cut."""
    chain = problem.chain
    seconds = np.array([layer.mapped.seconds for layer in chain.layers])
    elapsed: Floats = np.cumsum(np.r_[0.0, seconds * chain.rates])
    if best and elapsed[-1]:
        longest = np.cumsum(seconds * chain.layer_probabilities(chain.longest_path))[-1]
        return elapsed * (best.latency_seconds / float(longest))  # Scaled to match `best`.
    return elapsed * (chain.speed / fmean(problem.cluster.speeds))


def _time_and_memory(
    chain: LayerChain, starts: Indices, stops: Indices, requests: list[BranchProbabilities]
) -> tuple[Floats, Floats]:
    """Return seconds by request, row and span, and memory by row and span."""
    seconds, memory = np.zeros((len(requests), 2, len(starts))), np.zeros((2, len(starts)))
    for step, branches in enumerate(chain.step_branches):
        probabilities = np.array([request[branches.run] for request in requests])[:, None, None]
        lows = np.maximum(starts, chain.offsets[step])
        highs = np.minimum(stops, chain.offsets[step + 1])
        modes = chain.step_costs[step, False], chain.step_costs[step, True]
        for low in np.unique(lows[lows < highs]).tolist():
            spans = np.flatnonzero((lows == low) & (highs > low))
            high = highs[spans]
            costs = [[mode.seconds(low, high), mode.memory_bytes(low, high)] for mode in modes]
            mapped, packed = np.array(costs)
            packed = np.where((packed[0] < mapped[0]) & np.isfinite(packed[1]), packed, mapped)
            seconds[..., spans] += probabilities * [mapped[0], packed[0]]
            memory[:, spans] += [mapped[1], packed[1]]
    return seconds, memory + chain.code_bytes


class _Rectangles:
    """Tensors that each count for a rectangle of the (start, stop) plane of spans.

    The entry (after, layer, until, tensor) counts where after < start <= layer < stop <= until.
    """

    def __init__(self, entries: list[tuple[int, int, int, ChainTensor]]) -> None:
        self._bounds = np.array([entry[:3] for entry in entries], np.intp).reshape(-1, 3).T
        self._sizes = np.array([tensor.size_bytes for *_, tensor in entries], float)
        self._branches = [tensor.branch for *_, tensor in entries]

    def sum(self, cuts: Indices, probabilities: BranchProbabilities | None) -> Floats:
        """Return the bytes by start cut and stop cut, as prefix sums of a 2-D difference array."""
        after, layer, until = np.searchsorted(cuts, self._bounds, side="right")
        sizes = self._sizes
        if probabilities and len(probabilities) > 1:
            sizes = sizes * [probabilities[branch] for branch in self._branches]
        differences = np.zeros((len(cuts) + 1, len(cuts) + 1))
        corners = (after, layer, 1), (after, until, -1), (layer, layer, -1), (layer, until, 1)
        for row, column, sign in corners:
            np.add.at(differences, (row, column), sign * sizes)
        return differences.cumsum(axis=0).cumsum(axis=1)


@lru_cache(maxsize=1)
def _tensor_rectangles(chain: LayerChain) -> list[_Rectangles]:
    """Return the tensors that spans receive, send, and are charged credit for."""
    received, sent, charged, end = [], [], [], len(chain)
    for tensor in chain.tensors.values():
        # A span receives a tensor at its first consumer. Each step's shard is charged anew.
        for previous, consumer in pairwise([tensor.producer, *tensor.consumers]):
            received.append((previous, consumer, end, tensor))
            same_shard = chain.step_index(previous) == chain.step_index(consumer)
            if consumer not in chain.gates or tensor.producer == GATEWAY:
                charged.append((previous if same_shard else -1, consumer, end, tensor))
        if tensor.producer != GATEWAY:
            last_use = chain.last_use(tensor)
            sent.append((-1, tensor.producer, last_use, tensor))
            same_shard = chain.step_index(tensor.producer) == chain.step_index(last_use)
            if tensor.producer not in chain.gates:
                charged.append((-1, tensor.producer, last_use if same_shard else end, tensor))
    return [_Rectangles(entries) for entries in (received, sent, charged)]
