"""The search for the best layout that reloads: one stage, on one group or on several alike."""

import math
from collections.abc import Iterator, Sequence
from functools import cache, partial

from msgspec.structs import replace

from shardpipe.api.cluster import Node
from shardpipe.planner.cost.estimate import Estimate, estimate, needed_bytes
from shardpipe.planner.cost.objective import Objective
from shardpipe.planner.model.cluster_index import ClusterIndex, levelled
from shardpipe.planner.model.layout import Layout, Placement
from shardpipe.planner.model.shard_candidates import RewriteCache
from shardpipe.planner.search.driver import least_period
from shardpipe.planner.search.offload.assignment import in_runs, side_by_side
from shardpipe.planner.search.offload.chunks import rounds_of
from shardpipe.planner.search.offload.schedule import OffloadSchedule, make_rota, segments_of
from shardpipe.planner.search.offload.units import Unit, units_of
from shardpipe.splits.slicing import WEIGHT_SPLITS
from shardpipe.units import KIB, MIB

MOST_SHARING = 8
_SHARINGS = (MOST_SHARING, 4, 2, 1)
_WIDTHS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_ROOM_LEVELS = 3
_TURNS_IN_ROOM = (7, 14, 28)
"""Smaller turns leave more room for what stays, but each costs a call and a session."""
_LARGEST_TURN_BYTES = 32 * MIB
_SMALLEST_TURN_BYTES = 64 * KIB
_WORTHWHILE = 0.85
"""Reloading occupies the disk, whose speed is the least certain figure, so a trifle won't pay."""
_NEARLY = 1.05


def best_with_reload(
    workshop: RewriteCache, machines: ClusterIndex, goal: Objective, rival: Estimate | None
) -> Estimate | None:
    """None if nothing fits, or nothing is clearly better than `rival`."""
    if rival is None:
        return _Search(workshop, machines, goal, math.inf).run()
    rank = goal.rank(rival)
    limit_seconds = math.inf if rank.demands.excess_latency_seconds else _WORTHWHILE * rank.seconds
    chain = workshop.chain
    holds_all = needed_bytes(chain.run(0, len(chain))) <= min(machines.room_bytes)
    if holds_all or least_period(chain, machines, goal) >= limit_seconds:
        return None
    found = _Search(workshop, machines, goal, limit_seconds).run()
    if found is None or not _rota(found.layout).reloads:
        return None
    own = goal.rank(found)
    return found if (own.demands, own.seconds) < (rank.demands, limit_seconds) else None


def judge_rota(workshop: RewriteCache, machines: ClusterIndex, layout: Layout) -> Estimate | None:
    lone = estimate(workshop, machines, layout)
    return lone and _rota(layout).at_full_load(lone, machines)


def _rota(layout: Layout) -> OffloadSchedule:
    (stage,) = layout
    assert isinstance(stage.rota, OffloadSchedule)
    return stage.rota


class _Search:
    def __init__(
        self, workshop: RewriteCache, machines: ClusterIndex, goal: Objective, limit_seconds: float
    ) -> None:
        """What can't beat `limit_seconds` is not tried."""
        self._workshop, self._chain = workshop, workshop.chain
        self._machines, self._goal, self._limit_seconds = machines, goal, limit_seconds
        self._named = sorted(goal.splits.intersection(WEIGHT_SPLITS))
        self._weight_bytes = sum(sum(step.weights.values()) for step in self._chain.steps)
        self._units = cache(partial(units_of, workshop))

    def run(self) -> Estimate | None:
        best = None
        for slots in self._groupings() if self._weight_bytes else ():
            if self._least_seconds(slots) >= self._limit_seconds:
                continue
            for found in self._on(slots):
                best = min(best or found, found, key=self._goal.rank)
                if not self._goal.splits and self._goal.max_latency_seconds == math.inf:
                    self._limit_seconds = min(self._limit_seconds, self._goal.rank(best).seconds)
        return best

    def _groupings(self) -> Iterator[list[list[int]]]:
        """Each has, for each member of a group, its node in every replica."""
        machines, goal, seen = self._machines, self._goal, []
        rooms = levelled([max(0, room_bytes) for room_bytes in machines.room_bytes])
        levels = sorted(set(rooms))
        stride = math.ceil(len(levels) / _ROOM_LEVELS)
        for level in dict.fromkeys([*levels[::stride], levels[-1]]):
            nodes = [n for n in machines.by_speed if rooms[n] >= level][: goal.max_nodes]
            widths = {min(width, len(nodes)) for width in _WIDTHS}
            for width in sorted(widths | {min(len(nodes), 5), min(len(nodes), 7)}, reverse=True):
                count = len(nodes) // width if goal.may_replicate else 1
                slots = [nodes[slot * count : (slot + 1) * count] for slot in range(width)]
                # Most models are heavy in time at one end, and in weights at the other.
                is_even = len({machines.kinds[slot[0]] for slot in slots}) == 1
                for order in [slots] if is_even else [slots, slots[::-1]]:
                    if order not in seen:
                        seen.append(order)
                        yield order

    def _least_seconds(self, slots: Sequence[Sequence[int]]) -> float:
        """Were all of the nodes' time spent computing, and all their disks' on what can't stay."""
        nodes = [self._weakest(slot) for slot in slots]
        is_lone = self._goal.objective == "latency"
        work = float(self._chain.least_seconds.sum()) * self._chain.speed
        read_bytes = sum(unit.read_bytes for unit in self._units(2**62, (), 1))
        read_bytes -= sum(node.memory_bytes - node.base_bytes for node in nodes)
        reading = read_bytes / sum(node.disk_bytes_per_second for node in nodes)
        if is_lone:
            return max(work / sum(node.speed for node in nodes), reading)
        speed = sum(self._machines.nodes[node].speed for slot in slots for node in slot)
        return max(work / speed, reading / MOST_SHARING / len(slots[0]))

    def _weakest(self, slot: Sequence[int]) -> Node:
        """Replicas have the same shards, so these have to suit a node with the least of all."""
        nodes = [self._machines.nodes[node] for node in slot]
        return replace(
            min(nodes, key=lambda node: node.memory_bytes - node.base_bytes),
            speed=min(node.speed for node in nodes),
            disk_bytes_per_second=min(node.disk_bytes_per_second for node in nodes),
        )

    def _on(self, slots: Sequence[Sequence[int]]) -> list[Estimate]:
        """With the largest turns that fit."""
        nodes = [self._weakest(slot) for slot in slots]
        room_bytes = min(node.memory_bytes - node.base_bytes for node in nodes)
        most_bytes = _LARGEST_TURN_BYTES
        if self._goal.splits:  # So that even a small model has turns for every node to take.
            most_bytes = min(most_bytes, self._weight_bytes // (2 * len(nodes)))
        sizes = (
            max(_SMALLEST_TURN_BYTES, min(room_bytes // n, most_bytes)) for n in _TURNS_IN_ROOM
        )
        for turn_bytes in dict.fromkeys(sizes):
            units = self._units(turn_bytes, tuple(self._named), len(nodes) if self._named else 1)
            if self._goal.objective == "latency" and self._is_too_serial(units, nodes):
                continue
            options = (self._dealt(units, h, slots, turn_bytes) for h in self._homes(units, nodes))
            if found := list(filter(None, options)):
                return found
        return []

    def _is_too_serial(self, units: Sequence[Unit], nodes: Sequence[Node]) -> bool:
        """Members work on a lone request at the same time only where a layer is in slices."""
        work = sum(unit.seconds for unit in units if not unit.piece) * self._chain.speed
        return work / max(node.speed for node in nodes) >= self._limit_seconds

    def _homes(self, units: Sequence[Unit], nodes: Sequence[Node]) -> Iterator[list[int]]:
        if len(units) < len(nodes):
            return
        sharing = 1 if self._goal.objective == "latency" else MOST_SHARING
        homes = in_runs(units, nodes, self._chain.speed, sharing)
        shared = side_by_side(units, homes, nodes, self._named or WEIGHT_SPLITS)
        yield shared
        if shared != homes and not self._named:
            yield homes

    def _dealt(
        self,
        units: Sequence[Unit],
        homes: Sequence[int],
        slots: Sequence[Sequence[int]],
        turn_bytes: int,
    ) -> Estimate | None:
        """With the most sharing that costs little: it takes room from what could stay."""
        chain, goal, options = self._chain, self._goal, []
        nodes = [self._weakest(slot) for slot in slots]
        members = tuple(node for replica in zip(*slots, strict=True) for node in replica)
        rounds = rounds_of(chain, units, homes, turn_bytes)
        segments = segments_of(chain, units, homes, self._named)
        stage = Placement(0, len(chain), members, segments=segments)
        for sharing in _SHARINGS:
            rota = make_rota(
                chain, rounds, nodes, sharing, turn_bytes, must_reload=bool(goal.splits)
            )
            found = rota and judge_rota(
                self._workshop, self._machines, (stage._replace(rota=rota),)
            )
            options += [(goal.rank(found), found)] if found else []
        if not options:
            return None
        best = min(rank for rank, _ in options)
        limit = best.demands, _NEARLY * best.seconds
        return next(found for rank, found in options if (rank.demands, rank.seconds) <= limit)
