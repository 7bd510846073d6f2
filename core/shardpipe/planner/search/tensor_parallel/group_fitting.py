"""Staffing a stage with groups: the schemes worth trying, and fitting each to the members' room."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from shardpipe.memory_model import CODE_BYTES, SESSION_BYTES
from shardpipe.planner.cost.estimate import place
from shardpipe.planner.cost.objective import Objective
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.planner.model.layer_chain import Floats
from shardpipe.planner.model.layout import Placement
from shardpipe.planner.model.shard_candidates import RewriteCache, Segments
from shardpipe.planner.search.tensor_parallel.group_profile import GroupProfile
from shardpipe.planner.search.tensor_parallel.layer_assignment import assign_layers, tidied
from shardpipe.planner.search.tensor_parallel.split_selection import (
    WHOLE,
    CostWeights,
    SplitAssignment,
)
from shardpipe.splits.split import Segment

Replicas = Sequence[tuple[int, ...]]

_MEMORY_PRICES = (0.1, 0.3, 1, 3, 10, 1000)
_NEVER_SENDING = 1e4
"""A link weight that leaves all layers whole, for branches alone."""
_REFITS = 3
_SURE_SHARE = 0.5
"""Of the memory that exchanges are roughly said to take: a rewrite may merge some of them."""
_REWRITE_EFFORT = 4
"""What a rewrite costs beyond its layers, in the same unit: one layer on one member."""


class Proposal(NamedTuple):
    """A scheme for certain nodes, with its rough figures for one replica."""

    scheme: SplitAssignment
    replicas: Replicas
    latency_seconds: float
    period_seconds: float


class GroupFitter:
    def __init__(self, workshop: RewriteCache, machines: ClusterIndex, goal: Objective) -> None:
        self.ways = workshop.ways(goal.layer_splits)
        self.effort = 0
        """Spent on rewrites so far. Unlike a time, it is the same on any machine."""
        self._workshop, self._machines, self._goal = workshop, machines, goal
        self._rewritten: set[Segments] = set()
        self._schemes: dict[tuple[int, int, GroupProfile], list[SplitAssignment]] = {}

    def crew(self, replicas: Replicas) -> GroupProfile:
        balances = self._goal.objective == "throughput" and not self._goal.splits
        return GroupProfile.of(self._machines, replicas, self.ways.chain.speed, balances)

    def replicas(self, nodes: Sequence[int], width: int) -> Replicas:
        """Dealt round by speed, so that the groups are alike and one set of shards suits all."""
        machines, count = self._machines, len(nodes) // width
        ranked = sorted(nodes, key=machines.by_speed.index)
        return [tuple(ranked[start::count]) for start in range(count)]

    def schemes(self, first: int, stop: int, crew: GroupProfile) -> list[SplitAssignment]:
        if (first, stop, crew) not in self._schemes:
            insist = bool(self._goal.splits)
            found = self.ways.schemes(first, stop, crew, self._tastes(first, stop, crew), insist)
            unique = {(s.ways.tobytes(), s.is_dealt and crew.balances): s for s in found}
            self._schemes[first, stop, crew] = list(unique.values())
        return self._schemes[first, stop, crew]

    def proposals(self, first: int, stop: int, replicas: Replicas) -> list[Proposal]:
        crew, found = self.crew(replicas), []
        seconds, weights = self.ways.seconds[first:stop], self.ways.weight_bytes[first:stop]
        is_forked = self.ways.chain.is_forked[first:stop]
        for scheme in self.schemes(first, stop, crew):
            is_whole = scheme.ways == WHOLE
            if is_whole.all() and not is_forked.any():
                continue  # Plain stages do that.
            cpu, link = float(scheme.cpu_seconds.sum()), float(scheme.link_seconds.sum())
            # Whole layers were counted on the leader, but may spill over, overlap or be dealt out.
            room_bytes = _room(crew, scheme) - scheme.held_bytes[~is_whole].sum()
            homes = np.searchsorted(room_bytes.clip(0).cumsum()[:-1], weights[is_whole].cumsum())
            alone = seconds[is_whole] / np.array(crew.speeds)[homes]
            cpu -= seconds[is_whole].sum() / crew.speeds[0]
            latency = cpu + link + alone.sum() - alone[is_forked[is_whole]].sum() / 2
            shared = seconds[is_whole].sum() / sum(crew.speeds)
            period = max(cpu + (shared if scheme.is_dealt and crew.balances else alone.sum()), link)
            found.append(Proposal(scheme, replicas, float(latency), float(period)))
        return found

    def may_fit(self, proposal: Proposal) -> bool:
        """Without a rewrite, and so without a promise."""
        crew = self.crew(proposal.replicas)
        return (
            assign_layers(self.ways, proposal.scheme, crew, _room(crew, proposal.scheme).tolist())
            is not None
        )

    def fit(self, proposal: Proposal) -> Placement | None:
        """A deal knows only weights, so it is repeated with what else its members came to hold."""
        crew = self.crew(proposal.replicas)
        room_bytes = _room(crew, proposal.scheme)
        for _ in range(_REFITS):
            dealt = assign_layers(self.ways, proposal.scheme, crew, room_bytes.tolist())
            if dealt is None:
                return None
            segments, weight_bytes = dealt
            stage, kept = self.place(segments, proposal.replicas)
            duties = self._workshop.run(stage.segments, stage.packed).duties
            if all(d.needed_bytes <= crew.room_bytes[m] for m, d in zip(kept, duties, strict=True)):
                if len(kept) > 1:
                    return stage
                return place(self.ways.chain, self._machines, *stage[:3])
            for member, duty in zip(kept, duties, strict=True):
                other_bytes = min(duty.needed_bytes, 2 * room_bytes[member]) - weight_bytes[member]
                left_bytes = 0.99 * crew.room_bytes[member] - other_bytes
                room_bytes[member] = min(room_bytes[member], left_bytes)
        return None

    def place(self, segments: Sequence[Segment], replicas: Replicas) -> tuple[Placement, list[int]]:
        """Without the members that have no work; and the positions of those that have."""
        tidy, kept = tidied(segments, self.ways.chain.offsets)
        nodes = tuple(replica[member] for replica in replicas for member in kept)
        room_bytes = [min(self._machines.room_bytes[r[m]] for r in replicas) for m in kept]
        self.effort += 1 if tidy in self._rewritten else _effort(tidy)
        self._rewritten.add(tidy)
        packed = self._workshop.packing(tidy, room_bytes)
        return Placement(tidy[0].first, tidy[-1].stop, nodes, packed, tidy), kept

    def _tastes(self, first: int, stop: int, crew: GroupProfile) -> list[CostWeights]:
        usual = 1.0 if self._goal.objective == "latency" else 0.3
        tastes = [CostWeights(1.0), CostWeights(0.3), CostWeights(0.0), CostWeights(3.0)]
        is_tight = 2 * self.ways.weight_bytes[first:stop].sum() > min(crew.room_bytes)
        if is_tight:
            tastes += [CostWeights(usual, price) for price in _MEMORY_PRICES]
            tastes += [CostWeights(usual, price, 1) for price in _MEMORY_PRICES[1:-2]]
        if is_tight or crew.balances:
            tastes += [CostWeights(usual, p, share) for share in (1, 0.5, 0.2) for p in (0, 10)]
        return [*tastes, CostWeights(_NEVER_SENDING)]


def _room(crew: GroupProfile, scheme: SplitAssignment) -> Floats:
    """For weights."""
    other_bytes = CODE_BYTES + SESSION_BYTES + _SURE_SHARE * scheme.passing_bytes.sum()
    return np.array([room_bytes - other_bytes for room_bytes in crew.room_bytes])


def _effort(segments: Segments) -> int:
    shared = sum((s.stop - s.first) * len(s.members) for s in segments if s.split)
    whole = sum(s.stop - s.first for s in segments if not s.split)
    return _REWRITE_EFFORT + shared + whole // (2 if shared else 8)
