"""From a scheme to segments: each member's share of split layers, and who runs the whole ones."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from shardpipe.planner.constants import handling_seconds
from shardpipe.planner.model.layer_chain import Floats
from shardpipe.planner.model.shard_candidates import Segments
from shardpipe.planner.search.tensor_parallel.group_profile import GroupProfile
from shardpipe.planner.search.tensor_parallel.split_selection import (
    WHOLE,
    SplitAssignment,
    SplitOptions,
)
from shardpipe.splits.split import Segment

_LENIENCE = (1, 1.05, 1.1, 1.2, 1.4, 2, math.inf)
"""How far a member's time may exceed its share, where memory forbids an even deal."""
_OVERLAP_COPIES = 3
"""The spare room, in copies of the strips' weights, from which overlap crowds out no packing."""


def assign_layers(
    ways: SplitOptions, scheme: SplitAssignment, crew: GroupProfile, room_bytes: Sequence[float]
) -> tuple[Segments, Floats] | None:
    """The segments, and the weights that they put on each member. None if there is no room."""
    count, layers = len(crew.speeds), scheme.first + np.arange(len(scheme.ways))
    is_whole, weights = scheme.ways == WHOLE, ways.weight_bytes[layers]
    is_divided = ways.divides_weights[layers, scheme.ways]
    common_bytes, divided_bytes = weights[~is_whole & ~is_divided].sum(), weights[is_divided].sum()
    free_bytes = np.array(room_bytes) - common_bytes
    if free_bytes.min() < 0 or free_bytes.sum() < weights[is_whole].sum() + divided_bytes:
        return None

    # Whole layers go first, since divided weights can fill whatever room they leave.
    whole = layers[is_whole].tolist()
    reserved = divided_bytes * _shares(crew, free_bytes, divided_bytes)
    balances = scheme.is_dealt and crew.balances
    homes = _homes(ways, whole, crew, free_bytes - reserved, balances)
    if homes is None and (homes := _homes(ways, whole, crew, free_bytes, balances)) is None:
        return None
    held = np.bincount(list(homes.values()), weights[is_whole], count)
    shares = _shares(crew, free_bytes - held, divided_bytes)
    if not balances:
        homes |= _branch_homes(ways, homes, crew, free_bytes - held - shares * divided_bytes)
        held = np.bincount(list(homes.values()), weights[is_whole], count)

    def kind(layer: int) -> tuple[int, int, int]:
        return ways.chain.step_of(layer), scheme.ways[layer - scheme.first], homes.get(layer, 0)

    held = held + common_bytes + shares * divided_bytes
    may_overlap = bool((room_bytes - held).min() >= _OVERLAP_COPIES * common_bytes)
    segments = []
    for (_, way, home), run in groupby(layers.tolist(), kind):
        first, *rest = run
        members = [home] if way == WHOLE else range(count)
        by_room = shares.tolist() if ways.divides_weights[first, way] else ()
        segment = crew.segment(first, first + 1 + len(rest), ways.keys[way], members, by_room)
        is_in_strips = segment.split is not None and not ways.divides_weights[first, way]
        segments.append(segment._replace(may_overlap=may_overlap and is_in_strips))
    return tuple(segments), held


def _shares(crew: GroupProfile, free_bytes: Floats, divided_bytes: float) -> Floats:
    """By speed, but no member gets more than it has room for."""
    speeds, limits = np.array(crew.speeds), np.maximum(free_bytes, 1) / max(divided_bytes, 1)
    shares, left, unserved = np.zeros(len(speeds)), 1.0, speeds.sum()
    for member in np.argsort(limits / speeds):
        shares[member] = min(limits[member], left * speeds[member] / unserved)
        left, unserved = left - shares[member], unserved - speeds[member]
    return shares


def _homes(
    ways: SplitOptions, layers: list[int], crew: GroupProfile, free_bytes: Floats, balances: bool
) -> dict[int, int] | None:
    """Members take consecutive layers in turn, until their memory or their share of time is up."""
    seconds, weights = ways.seconds[layers].tolist(), ways.weight_bytes[layers].tolist()
    total_seconds, shares = sum(seconds), crew.shares
    for lenience in _LENIENCE if balances else (math.inf,):
        homes, member = {}, 0
        room, time = free_bytes[0], shares[0] * total_seconds * lenience
        for layer, layer_seconds, size_bytes in zip(layers, seconds, weights, strict=True):
            while member + 1 < len(shares) and (size_bytes > room or layer_seconds / 2 > time):
                member += 1
                room, time = free_bytes[member], shares[member] * total_seconds * lenience
            if size_bytes > room:
                break
            homes[layer], room, time = member, room - size_bytes, time - layer_seconds
        else:
            return homes
    return None


def _branch_homes(
    ways: SplitOptions, homes: dict[int, int], crew: GroupProfile, free_bytes: Floats
) -> Iterator[tuple[int, int]]:
    """Branches of whole layers, longest first, each on the member that finishes it soonest."""
    for fork in ways.chain.forks:
        branches = [branch for branch in fork if all(layer in homes for layer in branch)]
        if len(branches) < 2:
            continue
        home, finished = homes[branches[0].start], [0.0] * len(crew.speeds)
        for branch in sorted(branches, key=lambda branch: -ways.seconds[branch].sum()):
            seconds, size_bytes = ways.seconds[branch].sum(), ways.weight_bytes[branch].sum()
            moved_bytes = ways.read_bytes[branch.start] + ways.made_bytes[branch.stop - 1]
            trip = moved_bytes / crew.link.bytes_per_second + 2 * crew.link.latency_seconds
            trip += 2 * handling_seconds(2, moved_bytes, crew.summary_speed) / crew.speeds[home]
            ends = {
                member: finished[member] + seconds / speed + trip * (member != home)
                for member, speed in enumerate(crew.speeds)
                if member == home or size_bytes <= free_bytes[member]
            }
            member = min(ends, key=ends.__getitem__)
            finished[member] = ends[member]
            if member != home:
                free_bytes[member] -= size_bytes
                yield from ((layer, member) for layer in branch)


def tidied(segments: Sequence[Segment], step_starts: Sequence[int]) -> tuple[Segments, list[int]]:
    """With like neighbours joined and members renumbered; and the old numbers of those left."""
    kept = sorted({member for segment in segments for member in segment.members})
    joined: list[Segment] = []
    for segment in segments:
        segment = segment._replace(members=tuple(map(kept.index, segment.members)))
        if joined and joined[-1][2:] == segment[2:] and segment.first not in step_starts:
            segment = segment._replace(first=joined.pop().first)
        joined.append(segment)
    return tuple(joined), kept
