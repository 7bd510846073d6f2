"""Putting one stage on groups: proposing split assignments, and fitting them to the memory.

Fitting decides each member's share of the split layers, and which member runs each unsplit layer.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from statistics import fmean
from typing import NamedTuple

import numpy as np

from shardpipe.api.cluster import Link
from shardpipe.memory_model import CODE_BYTES, SESSION_BYTES
from shardpipe.planner.constants import handling_seconds
from shardpipe.planner.cost.problem import Problem
from shardpipe.planner.model.cluster_index import quantised
from shardpipe.planner.model.layer_chain import Floats
from shardpipe.planner.model.layout import Placement
from shardpipe.planner.model.shard_candidates import Segments
from shardpipe.planner.search.tensor_parallel.group_profile import GroupProfile, Replicas
from shardpipe.planner.search.tensor_parallel.split_selection import (
    UNSPLIT,
    SplitAssignment,
    SplitOptions,
    TradeOff,
    split_options,
)
from shardpipe.splits.split import Segment

_IMBALANCES = (1, 1.05, 1.1, 1.2, 1.4, 2, math.inf)
"""The factors by which a member's time may exceed its share, tried until the weights fit."""
_OVERLAP_COPIES = 3
"""Computing during a halo exchange holds weights twice. It is allowed only with free memory for
this many copies of them, so that it does not displace prepacking."""
_MEMORY_PRICES = (0.1, 0.3, 1, 3, 10, 1000)  # The values of `TradeOff.memory_price` to try.
_PROHIBITIVE_LINK_PRICE = 1e4
"""This leaves all layers unsplit, so that only independent layers run in parallel."""
_FIT_ATTEMPTS = 3
_CERTAIN_EXCHANGE_FRACTION = 0.5
"""The part of the exchanges' estimated memory to reserve. A rewrite may merge some exchanges."""
_REWRITE_EFFORT = 4
"""The fixed effort of a rewrite. The unit of effort is rewriting one layer for one member."""


class Proposal(NamedTuple):
    """A split assignment for given nodes, with rough times for one replica."""

    assignment: SplitAssignment
    replicas: Replicas
    latency_seconds: float
    period_seconds: float  # The time between two requests at full load.


class GroupFitter:
    """Makes cheap proposals for a stage, and turns the chosen ones into placements by rewriting."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.options = problem, split_options(problem)
        self.effort = 0
        """The effort spent on rewrites so far. Unlike a time, it is the same on any machine."""
        self._rewritten: set[Segments] = set()
        self._assignments: dict[tuple[int, int, GroupProfile], list[SplitAssignment]] = {}

    def profile(self, replicas: Replicas) -> GroupProfile:
        cluster, objective = self.problem.cluster, self.problem.objective
        by_member = list(zip(*replicas, strict=True))
        speeds = [fmean(cluster.speeds[node] for node in nodes) for nodes in by_member]
        ports = [cluster.port(node) for nodes in by_member for node in nodes]
        return GroupProfile(
            tuple(speed / self.problem.chain.speed for speed in quantised(speeds)),
            tuple(min(cluster.free_bytes[node] for node in nodes) for nodes in by_member),
            Link(min(p.bytes_per_second for p in ports), max(p.latency_seconds for p in ports)),
            cluster.is_shared,
            self.problem.chain.speed,
            balances=objective.metric == "throughput" and not objective.splits,
        )

    def form_groups(self, nodes: Sequence[int], width: int) -> Replicas:
        """Assign nodes round-robin by speed, so that one set of shards suits all the groups."""
        ranked, count = sorted(nodes, key=self.problem.cluster.by_speed.index), len(nodes) // width
        return [tuple(ranked[start::count]) for start in range(count)]

    def assignments(self, start: int, stop: int, group: GroupProfile) -> list[SplitAssignment]:
        """Return the distinct assignments that different trade-offs of time and memory lead to."""
        if (key := (start, stop, group)) not in self._assignments:
            is_forced = bool(self.problem.objective.splits)
            found = self.options.assign(
                slice(start, stop), group, self._trade_offs(*key), is_forced
            )
            unique = {(a.choices.tobytes(), a.spreads_unsplit and group.balances): a for a in found}
            self._assignments[key] = list(unique.values())
        return self._assignments[key]

    def proposals(self, start: int, stop: int, replicas: Replicas) -> list[Proposal]:
        group, found = self.profile(replicas), []
        seconds, weights = self.options.seconds[start:stop], self.options.weight_bytes[start:stop]
        is_forked = self.problem.chain.is_forked[start:stop]
        for assignment in self.assignments(start, stop, group):
            unsplit = assignment.choices == UNSPLIT
            if unsplit.all() and not is_forked.any():
                continue  # The pipeline search covers this case.
            cpu, link = float(assignment.cpu_seconds.sum()), float(assignment.link_seconds.sum())
            # The assignment puts unsplit layers on the leader. Recount them where they would fit.
            split_bytes = assignment.weight_bytes[~unsplit].sum()
            free_bytes = _weight_budgets(group, assignment) - split_bytes
            members = np.searchsorted(free_bytes.clip(0).cumsum()[:-1], weights[unsplit].cumsum())
            serial = seconds[unsplit] / np.array(group.speeds)[members]
            cpu -= seconds[unsplit].sum() / group.speeds[0]
            # Layers in a fork count half, because its arms can run on different members.
            latency = cpu + link + serial.sum() - serial[is_forked[unsplit]].sum() / 2
            spread = seconds[unsplit].sum() / sum(group.speeds)  # If all members share them evenly.
            is_balanced = assignment.spreads_unsplit and group.balances
            period = max(cpu + (spread if is_balanced else serial.sum()), link)
            found.append(Proposal(assignment, replicas, float(latency), float(period)))
        return found

    def may_fit(self, proposal: Proposal) -> bool:
        """Check the weights alone, which needs no rewrite. `fit` may still fail."""
        group = self.profile(proposal.replicas)
        budgets = _weight_budgets(group, proposal.assignment)
        return _assign_layers(self.options, proposal.assignment, group, budgets) is not None

    def fit(self, proposal: Proposal) -> Placement | None:
        """Assign layers by their weights, rewrite, and retry with lower budgets on an overflow."""
        group = self.profile(proposal.replicas)
        budgets = _weight_budgets(group, proposal.assignment)
        for _ in range(_FIT_ATTEMPTS):
            if not (assigned := _assign_layers(self.options, proposal.assignment, group, budgets)):
                return None
            segments, weight_bytes = assigned
            stage, members = self.place(segments, proposal.replicas)
            memory = self.problem.rewrites.group(stage.segments, stage.packed).memory
            needs = {m: used.needed_bytes for m, used in zip(members, memory, strict=True)}
            if all(needs[member] <= group.free_bytes[member] for member in members):
                return stage if len(members) > 1 else self.problem.place(*stage[:3])
            # Leave the weights what the rest did not take. The cap keeps an infinite need finite.
            for member in members:
                other_bytes = min(needs[member], 2 * budgets[member]) - weight_bytes[member]
                left_bytes = 0.99 * group.free_bytes[member] - other_bytes
                budgets[member] = min(budgets[member], left_bytes)
        return None

    def place(self, segments: Sequence[Segment], replicas: Replicas) -> tuple[Placement, list[int]]:
        """Return the stage without its idle members, and the positions of the remaining ones."""
        segments, members = _normalised(segments, self.problem.chain.offsets)
        nodes = tuple(replica[member] for replica in replicas for member in members)
        free_bytes = [min(self.problem.cluster.free_bytes[r[m]] for r in replicas) for m in members]
        self.effort += 1 if segments in self._rewritten else _rewrite_effort(segments)
        self._rewritten.add(segments)
        packed = self.problem.rewrites.choose_prepacked(segments, free_bytes)
        return Placement(segments[0].start, segments[-1].stop, nodes, packed, segments), members

    def _trade_offs(self, start: int, stop: int, group: GroupProfile) -> list[TradeOff]:
        """Return the prices to try. Memory has one only if it is tight, or members balance load."""
        link = 1.0 if self.problem.objective.metric == "latency" else 0.3
        trade_offs = [TradeOff(1.0), TradeOff(0.3), TradeOff(0.0), TradeOff(3.0)]
        is_tight = 2 * self.options.weight_bytes[start:stop].sum() > min(group.free_bytes)
        if is_tight:
            trade_offs += [TradeOff(link, price) for price in _MEMORY_PRICES]
            trade_offs += [TradeOff(link, price, 1) for price in _MEMORY_PRICES[1:-2]]
        if is_tight or group.balances:
            trade_offs += [TradeOff(link, p, limit) for limit in (1, 0.5, 0.2) for p in (0, 10)]
        return [*trade_offs, TradeOff(_PROHIBITIVE_LINK_PRICE)]


def _weight_budgets(group: GroupProfile, assignment: SplitAssignment) -> Floats:
    """Return the memory that each member has left for weights."""
    exchange_bytes = _CERTAIN_EXCHANGE_FRACTION * assignment.exchange_bytes.sum()
    other_bytes = CODE_BYTES + SESSION_BYTES + exchange_bytes
    return np.array([free_bytes - other_bytes for free_bytes in group.free_bytes])


def _rewrite_effort(segments: Segments) -> int:
    """An unsplit layer counts a half, or an eighth if no layer is split and none is rewritten."""
    split_parts = sum((s.stop - s.start) * len(s.members) for s in segments if s.split)
    unsplit_layers = sum(s.stop - s.start for s in segments if not s.split)
    return _REWRITE_EFFORT + split_parts + unsplit_layers // (2 if split_parts else 8)


def _assign_layers(
    options: SplitOptions, assignment: SplitAssignment, group: GroupProfile, budgets: Floats
) -> tuple[Segments, Floats] | None:
    """Return the segments and each member's weight bytes, or None if they exceed `budgets`."""
    count, choices = len(group.speeds), assignment.choices
    layers = assignment.start + np.arange(len(choices))
    unsplit, divided = choices == UNSPLIT, options.divides_weights[layers, choices]
    weights = options.weight_bytes[layers]
    # A spatial split does not divide the weights, so every member holds a copy.
    replicated_bytes, divided_bytes = weights[~unsplit & ~divided].sum(), weights[divided].sum()
    free_bytes = budgets - replicated_bytes
    if free_bytes.min() < 0 or free_bytes.sum() < weights[unsplit].sum() + divided_bytes:
        return None

    # Unsplit layers are placed first, because divided weights can fill whatever memory remains.
    whole = layers[unsplit].tolist()
    reserved = divided_bytes * _shares(group, free_bytes, divided_bytes)
    balances = assignment.spreads_unsplit and group.balances
    owners = _next_fit(options, whole, group, free_bytes - reserved, balances)
    if owners is None:
        owners = _next_fit(options, whole, group, free_bytes, balances)  # Without the reserve.
    if owners is None:
        return None
    held = np.bincount(list(owners.values()), weights[unsplit], count)
    shares = _shares(group, free_bytes - held, divided_bytes)
    if not balances:
        owners |= _spread_forks(options, owners, group, free_bytes - held - shares * divided_bytes)
        held = np.bincount(list(owners.values()), weights[unsplit], count)

    def segment_key(layer: int) -> tuple[int, int, int]:
        choice = choices[layer - assignment.start]
        return options.chain.step_index(layer), choice, owners.get(layer, 0)

    held = held + replicated_bytes + shares * divided_bytes
    may_overlap = bool((budgets - held).min() >= _OVERLAP_COPIES * replicated_bytes)
    segments = []
    for (_, choice, owner), consecutive in groupby(layers.tolist(), segment_key):
        start, *rest = consecutive
        members = [owner] if choice == UNSPLIT else range(count)
        divides = options.divides_weights[start, choice]
        stop, key = start + 1 + len(rest), options.keys[choice]
        segment = group.segment(start, stop, key, members, shares.tolist() if divides else ())
        is_spatial = segment.split is not None and not divides
        segments.append(segment._replace(may_overlap=may_overlap and is_spatial))
    return tuple(segments), held


def _normalised(segments: Sequence[Segment], step_starts: list[int]) -> tuple[Segments, list[int]]:
    """Merge equal adjacent segments and renumber the members. Also return their old numbers."""
    members = sorted({member for segment in segments for member in segment.members})
    merged: list[Segment] = []
    for segment in segments:
        segment = segment._replace(members=tuple(map(members.index, segment.members)))
        if merged and merged[-1][2:] == segment[2:] and segment.start not in step_starts:
            segment = segment._replace(start=merged.pop().start)
        merged.append(segment)
    return tuple(merged), members


def _shares(group: GroupProfile, free_bytes: Floats, divided_bytes: float) -> Floats:
    """Divide the weights by water-filling: in proportion to speed, capped by each free memory."""
    speeds, caps = np.array(group.speeds), np.maximum(free_bytes, 1) / max(divided_bytes, 1)
    shares, share_left, speed_left = np.zeros(len(speeds)), 1.0, speeds.sum()
    for member in np.argsort(caps / speeds):  # Those that reach their cap first go first.
        shares[member] = min(caps[member], share_left * speeds[member] / speed_left)
        share_left, speed_left = share_left - shares[member], speed_left - speeds[member]
    return shares


def _next_fit(
    options: SplitOptions, layers: list[int], group: GroupProfile, budgets: Floats, balances: bool
) -> dict[int, int] | None:
    """Give each member consecutive layers until its memory or its share of the time is used up.

    A layer stays if half of its time is within the share. Returns each layer's member, or None.
    """
    seconds, weights = options.seconds[layers].tolist(), options.weight_bytes[layers].tolist()
    total_seconds, shares = sum(seconds), group.shares
    for imbalance in _IMBALANCES if balances else (math.inf,):
        owners, member = {}, 0
        free_bytes, time = budgets[0], shares[0] * total_seconds * imbalance
        for layer, layer_time, size_bytes in zip(layers, seconds, weights, strict=True):
            while member + 1 < len(shares) and (size_bytes > free_bytes or layer_time / 2 > time):
                member += 1
                free_bytes, time = budgets[member], shares[member] * total_seconds * imbalance
            if size_bytes > free_bytes:
                break
            owners[layer], free_bytes, time = member, free_bytes - size_bytes, time - layer_time
        else:
            return owners
    return None


def _spread_forks(
    options: SplitOptions, owners: dict[int, int], group: GroupProfile, free_bytes: Floats
) -> Iterator[tuple[int, int]]:
    """Yield new owners for the unsplit arms of forks: longest first, by earliest finish time."""
    for fork in options.chain.forks:
        arms = [arm for arm in fork if all(layer in owners for layer in arm)]
        if len(arms) < 2:
            continue
        owner, busy_until = owners[arms[0].start], [0.0] * len(group.speeds)
        for arm in sorted(arms, key=lambda arm: -options.seconds[arm].sum()):
            seconds, size_bytes = options.seconds[arm].sum(), options.weight_bytes[arm].sum()
            moved_bytes = options.input_bytes[arm.start] + options.output_bytes[arm.stop - 1]
            # An arm on another member costs a round trip: the links, and both ends' CPU time.
            trip = moved_bytes / group.link.bytes_per_second + 2 * group.link.latency_seconds
            trip += 2 * handling_seconds(2, moved_bytes, group.summary_speed) / group.speeds[owner]
            ends = {
                member: busy_until[member] + seconds / speed + trip * (member != owner)
                for member, speed in enumerate(group.speeds)
                if member == owner or size_bytes <= free_bytes[member]
            }
            member = min(ends, key=ends.__getitem__)
            busy_until[member] = ends[member]
            if member != owner:
                free_bytes[member] -= size_bytes
                yield from ((layer, member) for layer in arm)
