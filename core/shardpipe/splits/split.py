"""What a split is, and how a group of nodes is told to use one."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Literal, NamedTuple, Protocol

from shardpipe.api.cluster import Link
from shardpipe.api.graph_metadata import GraphMetadata
from shardpipe.splits.graph_builder import GraphBuilder

_TOLERATED_IMBALANCE = 1.05
_GIGABIT = Link(bytes_per_second=117e6, latency_seconds=3e-4)


class Segment(NamedTuple):
    """The layers first..stop-1 of a step, and which members of a group run them."""

    first: int
    stop: int
    members: tuple[int, ...]
    """The first leads: it runs the layers that aren't split, and holds what has to be whole."""
    split: str | None = None
    """A key of the registry. None runs all of it on the leader."""
    shares: tuple[float, ...] = (1.0,)
    """Of the work, for each member, in any unit."""
    link: Link = _GIGABIT
    speed: float = 15.0
    """What one member can send, and the members' mean speed: to weigh sending against computing."""
    may_overlap: bool = False
    """Whether members have room to hold weights twice, so as to compute while they wait."""


ShardingKind = Literal["leader", "everywhere", "channels", "strips", "sums"]
"""Where a tensor is: whole on the leader or on all, in parts, or as one term on each member."""


@dataclass(frozen=True)
class SplitEffect:
    """What a split does to one layer, in figures that hold for any members and shares."""

    most_parts: int
    """Members beyond this many get nothing of the layer."""
    takes: ShardingKind
    gives: ShardingKind
    leads: bool = True
    """False if it only stays in the parts that an earlier layer made, as a pool does."""
    parallel: float = 1.0
    """The share of its time that is divided. The leader has the rest."""
    divides_weights: bool = True
    """Otherwise every member holds all of them."""
    border_bytes: int = 0
    """What a member gets from each of two neighbours, if its input is in parts already."""
    border_work: float = 0.0
    """The share of the layer's time that a member repeats for each of two neighbours."""
    copied_bytes: int = 0
    """Weights whose slices have to be written to disk before they can be loaded."""


class Split(Protocol):
    @property
    def name(self) -> str:
        """As in `spec.splits`. Variants of one split share it."""

    def division(self, metadata: GraphMetadata, operators: range) -> SplitEffect | None:
        """For one layer, all of whose tensors are in the sketch. None where it doesn't apply."""

    def rewrite(self, draft: GraphBuilder, operators: range, segment: Segment) -> None:
        """Add consecutive layers that have a division, and set the spread of what they make."""


def share_out(size: int, shares: Sequence[float], grains: Sequence[int] = (1,)) -> list[range]:
    """Consecutive ranges, one for each share. None is empty if `size` is enough for that.

    Their borders are multiples of the first of `grains` that is about as even as any.
    """

    def slowest(ranges: list[range]) -> float:
        return max(len(taken) / share for taken, share in zip(ranges, shares, strict=True))

    usable = [grain for grain in grains if size >= grain * len(shares)] or [1]
    options = [_ranges(size, shares, grain) for grain in usable]
    limit = _TOLERATED_IMBALANCE * min(map(slowest, options))
    return next(ranges for ranges in options if slowest(ranges) <= limit)


def _ranges(size: int, shares: Sequence[float], grain: int) -> list[range]:
    units, total = -(-size // grain), sum(shares)
    counts = [max(1, int(units * share / total)) for share in shares]
    members = range(len(shares))
    while sum(counts) < units:
        counts[min(members, key=lambda m: (counts[m] + 1) / shares[m])] += 1
    while sum(counts) > units:
        counts[max(members, key=lambda m: (counts[m] > 1, counts[m] / shares[m], m))] -= 1
    borders = (min(size, grain * border) for border in accumulate(counts, initial=0))
    return [range(start, stop) for start, stop in pairwise(borders)]
