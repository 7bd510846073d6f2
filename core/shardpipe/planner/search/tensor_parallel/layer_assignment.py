"""Turning a split assignment into segments: the shares of split layers, and who runs the rest."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from shardpipe.planner.constants import handling_seconds
from shardpipe.planner.model.layer_chain import Floats
from shardpipe.planner.model.shard_candidates import Segments
from shardpipe.planner.search.tensor_parallel.group_profile import GroupProfile
from shardpipe.planner.search.tensor_parallel.split_selection import (
    UNSPLIT,
    SplitAssignment,
    SplitOptions,
)
from shardpipe.splits.split import Segment

_IMBALANCES = (1, 1.05, 1.1, 1.2, 1.4, 2, math.inf)
"""The factors by which a member's time may exceed its share, tried until the weights fit."""
_OVERLAP_COPIES = 3
"""The free memory that overlap needs in order not to displace prepacking, in copies of weights."""


def assign_layers(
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
        owners = _next_fit(options, whole, group, free_bytes, balances)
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


def normalised(segments: Sequence[Segment], step_starts: list[int]) -> tuple[Segments, list[int]]:
    """Merge equal adjacent segments and renumber the members. Also return their old numbers."""
    members = sorted({member for segment in segments for member in segment.members})
    merged: list[Segment] = []
    for segment in segments:
        segment = segment._replace(members=tuple(map(members.index, segment.members)))
        if merged and merged[-1][2:] == segment[2:] and segment.first not in step_starts:
            segment = segment._replace(first=merged.pop().first)
        merged.append(segment)
    return tuple(merged), members


def _shares(group: GroupProfile, free_bytes: Floats, divided_bytes: float) -> Floats:
    """Divide the weights by water-filling: in proportion to speed, capped by each free memory."""
    speeds, caps = np.array(group.speeds), np.maximum(free_bytes, 1) / max(divided_bytes, 1)
    shares, share_left, speed_left = np.zeros(len(speeds)), 1.0, speeds.sum()
    for member in np.argsort(caps / speeds):
        shares[member] = min(caps[member], share_left * speeds[member] / speed_left)
        share_left, speed_left = share_left - shares[member], speed_left - speeds[member]
    return shares


def _next_fit(
    options: SplitOptions, layers: list[int], group: GroupProfile, budgets: Floats, balances: bool
) -> dict[int, int] | None:
    """Give each member consecutive layers until its memory or its share of the time is used up."""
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
