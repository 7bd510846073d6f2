"""The search for the best offloaded layout: a single stage, on one group or on several replicas.

It enumerates group widths, chunk sizes, unit assignments and the requests that share each load,
and skips the options whose lower bound can't beat the best layout so far.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache, partial

from msgspec.structs import replace

from shardpipe.api.cluster import Node
from shardpipe.planner.cost.estimate import Estimate
from shardpipe.planner.cost.problem import Problem
from shardpipe.planner.model.cluster_index import node_free_bytes, quantised
from shardpipe.planner.model.layout import Placement
from shardpipe.planner.search.offload.chunks import chunked_shards
from shardpipe.planner.search.offload.schedule import make_schedule
from shardpipe.planner.search.offload.units import (
    WorkUnit,
    assign_contiguous,
    describe_assignment,
    spread_slices,
    work_units,
)
from shardpipe.splits.slicing import WEIGHT_SPLITS
from shardpipe.units import KIB, MIB

_MAX_REQUESTS_PER_LOAD = 8
_SHARED_LOADS = (_MAX_REQUESTS_PER_LOAD, 4, 2, 1)
"""The numbers of queued requests that may share each load of a chunk."""
_SHARING_TOLERANCE = 1.05
"""Prefer more requests per load, though they take memory, up to this factor of the best time."""
_WIDTHS = (1, 2, 3, 4, 5, 6, 7, 8, 12, 16, 24, 32)  # The group sizes to try.
_MEMORY_LEVELS = 3  # About this many minimum memories are tried, to leave out small nodes.
_CHUNKS_PER_MEMORY = (7, 14, 28)
"""Smaller chunks leave more memory for resident weights, but each costs a call and a session."""
_MAX_CHUNK_BYTES = 32 * MIB
_MIN_CHUNK_BYTES = 64 * KIB

_Grouping = list[list[int]]  # For each member of a group, its node in every replica.


class OffloadSearch:
    def __init__(self, problem: Problem, limit_seconds: float) -> None:
        """Options that can't beat `limit_seconds` are skipped."""
        self._problem, self._chain, self._limit_seconds = problem, problem.chain, limit_seconds
        self._cluster, self._objective = problem.cluster, problem.objective
        self._forced = tuple(sorted(self._objective.splits.intersection(WEIGHT_SPLITS)))
        self._weight_bytes = sum(sum(step.weights.values()) for step in self._chain.steps)
        self._units = cache(partial(work_units, problem.rewrites))

    def run(self) -> Estimate | None:
        objective, best = self._objective, None
        for grouping in self._groupings() if self._weight_bytes else ():
            if self._lower_bound_seconds(grouping) >= self._limit_seconds:
                continue
            best = self._problem.best([best, *self._with_largest_chunks(grouping)])
            if best and not objective.splits and objective.max_latency_seconds == math.inf:
                self._limit_seconds = min(self._limit_seconds, objective.rank(best).seconds)
        return best

    def _groupings(self) -> Iterator[_Grouping]:
        """Yield groups of several widths, from the nodes above each of a few memory levels."""
        cluster, objective, seen = self._cluster, self._objective, []
        memory = quantised([max(0, free_bytes) for free_bytes in cluster.free_bytes])
        levels = sorted(set(memory))
        stride = math.ceil(len(levels) / _MEMORY_LEVELS)
        for level in dict.fromkeys([*levels[::stride], levels[-1]]):
            nodes = [n for n in cluster.by_speed if memory[n] >= level][: objective.max_nodes]
            for width in sorted({min(width, len(nodes)) for width in _WIDTHS}, reverse=True):
                count = len(nodes) // width if objective.may_replicate else 1
                grouping = [nodes[m * count : (m + 1) * count] for m in range(width)]
                # Most models compute most at one end and store most at the other: try both ways.
                is_uniform = len({cluster.kinds[copies[0]] for copies in grouping}) == 1
                for order in [grouping] if is_uniform else [grouping, grouping[::-1]]:
                    if order not in seen:
                        seen.append(order)
                        yield order

    def _lower_bound_seconds(self, grouping: _Grouping) -> float:
        """Assume that all CPUs only compute, and all disks only read what can't be resident."""
        nodes = self._weakest_nodes(grouping)
        work = float(self._chain.min_seconds.sum()) * self._chain.speed
        read_bytes = sum(unit.read_bytes for unit in self._units(2**62, (), 1))  # Nothing sliced.
        read_bytes -= sum(map(node_free_bytes, nodes))
        reading = read_bytes / sum(node.disk_bytes_per_second for node in nodes)
        if self._objective.metric == "latency":
            return max(work / sum(node.speed for node in nodes), reading)
        speed = sum(self._cluster.speeds[node] for copies in grouping for node in copies)
        return max(work / speed, reading / _MAX_REQUESTS_PER_LOAD / len(grouping[0]))

    def _weakest_nodes(self, grouping: _Grouping) -> list[Node]:
        """Return each member's least memory and speeds, as all replicas run the same shards."""
        return [
            replace(
                min(nodes, key=node_free_bytes),
                speed=min(node.speed for node in nodes),
                disk_bytes_per_second=min(node.disk_bytes_per_second for node in nodes),
            )
            for nodes in ([self._cluster.nodes[node] for node in copies] for copies in grouping)
        ]

    def _with_largest_chunks(self, grouping: _Grouping) -> list[Estimate]:
        """Return the layouts for the largest chunk size at which any fits."""
        nodes, max_bytes = self._weakest_nodes(grouping), _MAX_CHUNK_BYTES
        free_bytes = min(map(node_free_bytes, nodes))
        if self._objective.splits:  # Even a small model must then have chunks for every node.
            max_bytes = min(max_bytes, self._weight_bytes // (2 * len(nodes)))
        sizes = (max(_MIN_CHUNK_BYTES, min(free_bytes // n, max_bytes)) for n in _CHUNKS_PER_MEMORY)
        for chunk_bytes in dict.fromkeys(sizes):
            units = self._units(chunk_bytes, self._forced, len(nodes) if self._forced else 1)
            if self._objective.metric == "latency" and self._is_too_serial(units, nodes):
                continue
            assignments = self._assignments(units, nodes)
            results = (self._evaluate(units, a, grouping, chunk_bytes) for a in assignments)
            if found := list(filter(None, results)):
                return found
        return []

    def _is_too_serial(self, units: Sequence[WorkUnit], nodes: Sequence[Node]) -> bool:
        """Return whether the unsliced layers, which run in series, alone reach the time limit."""
        work = sum(unit.seconds for unit in units if not unit.shard) * self._chain.speed
        return work / max(node.speed for node in nodes) >= self._limit_seconds

    def _assignments(self, units: Sequence[WorkUnit], nodes: Sequence[Node]) -> list[list[int]]:
        if len(units) < len(nodes):
            return []
        requests = 1 if self._objective.metric == "latency" else _MAX_REQUESTS_PER_LOAD
        contiguous = assign_contiguous(units, nodes, self._chain.speed, requests)
        spread = spread_slices(units, contiguous, nodes, self._forced or WEIGHT_SPLITS)
        return [spread] if spread == contiguous or self._forced else [spread, contiguous]

    def _evaluate(
        self, units: Sequence[WorkUnit], owners: list[int], grouping: _Grouping, chunk_bytes: int
    ) -> Estimate | None:
        """Estimate an assignment, with the most requests per load within 5% of the best time."""
        problem, chain, rank = self._problem, self._chain, self._objective.rank
        nodes = self._weakest_nodes(grouping)
        shards = chunked_shards(chain, units, owners, chunk_bytes)
        members = tuple(node for replica in zip(*grouping, strict=True) for node in replica)
        segments = describe_assignment(chain, units, owners, self._forced)
        stage = Placement(0, len(chain), members, segments=segments)
        schedules = (make_schedule(problem, shards, nodes, n, chunk_bytes) for n in _SHARED_LOADS)
        found = [result for s in schedules if s and (result := s.evaluate(problem, stage))]
        if not found:
            return None
        violations, seconds, *_ = min(map(rank, found))
        return next(r for r in found if rank(r)[:2] <= (violations, _SHARING_TOLERANCE * seconds))
