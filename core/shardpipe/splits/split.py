"""The `Split` protocol, and the `Segment` that tells a group of nodes to use a split."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Literal, NamedTuple, Protocol

from shardpipe.api.cluster import Link
from shardpipe.api.graph_edits import GraphEdit
from shardpipe.api.graph_metadata import GraphMetadata
from shardpipe.splits.graph_builder import GraphBuilder

_TOLERATED_IMBALANCE = 1.05
_GIGABIT = Link(bytes_per_second=117e6, latency_seconds=3e-4)


class Segment(NamedTuple):
    """The layers start..stop-1 of a step, and which members of a group run them."""

    start: int
    stop: int
    members: tuple[int, ...]
    """The first is the leader, which runs the layers that aren't split and holds whole tensors."""
    split: str | None = None
    """A key of the registry. None runs the whole segment on the leader."""
    shares: tuple[float, ...] = (1.0,)
    """Each member's share of the work, in any unit."""
    link: Link = _GIGABIT
    speed: float = 15.0
    """A member's link and the members' mean speed, to weigh sending against computing."""
    may_overlap: bool = False
    """Whether members can afford to hold weights twice, so as to compute while they wait."""


ShardingKind = Literal["leader", "everywhere", "channels", "strips", "sums"]
"""Where a tensor is: whole on the leader or on all members, in tiles, or as partial sums."""


@dataclass(frozen=True)
class SplitEffect:
    """What a split does to one layer, in figures that hold for any members and shares."""

    max_parts: int
    """Members beyond this many get nothing of the layer."""
    takes: ShardingKind
    gives: ShardingKind
    """How the layer's input has to be sharded, and how its output is."""
    leads: bool = True
    """False if the layer only keeps the sharding that an earlier layer made, as a pool does."""
    parallel: float = 1.0
    """The fraction of the layer's time that is divided. The leader has the rest."""
    divides_weights: bool = True
    """False if every member holds all of the layer's weights."""
    halo_bytes: int = 0
    """The halo that a member gets from each of two neighbours, if its input is already tiled."""
    halo_work: float = 0.0
    """The fraction of the layer's time that a member recomputes for each of two halos."""
    copied_bytes: int = 0
    """The size of the weights whose slices have to be written to disk before they are loaded."""


class Split(Protocol):
    """One way to divide a layer among the members of a group.

    To add a split, subclass this in a new file, list it in `registry.SPLITS`, and add its name to
    `api.spec.SplitName`. To divide one axis of a weight, subclass `weights.base.WeightSplit`, as
    `weights/dense.py` does. The planner searches with `effect`, then calls `rewrite` for
    the best candidates. Both must be deterministic, since plan ids depend on them.
    """

    name: str
    """The name in `spec.splits`. Variants of one split share it."""
    applies_to: str
    """Completes the error "needs a ...", for a pipeline with no layer that suits the split."""
    can_slice: bool = False
    """Whether offloading may run the members' shards in series, to fit an oversized layer."""

    @abstractmethod
    def effect(self, metadata: GraphMetadata, operators: range) -> SplitEffect | None:
        """Describes the split of one layer, whose tensors are all in `metadata`, or declines."""

    @abstractmethod
    def rewrite(self, builder: GraphBuilder, operators: range, segment: Segment) -> None:
        """Adds tasks for consecutive layers that have an effect. Results must not change.

        For each member, `builder.fetch` its regions of the inputs and weights, and `builder.copy`
        the operator onto them. Then record the results in `builder.shardings`, as `Tiles`. Pass
        other operators to `builder.keep_operator`. Transfers and merges are added for you.
        """

    def claims(self, metadata: GraphMetadata, operators: range) -> bool:
        """Whether a layer's weights are in this split's own format, which bars other splits."""
        return False

    def finish(self, metadata: GraphMetadata, edits: list[GraphEdit]) -> list[GraphEdit]:
        """Adapts any shard's edits to that format, whichever splits made the shard."""
        return edits


def divide_range(size: int, shares: Sequence[float], grains: Sequence[int] = (1,)) -> list[range]:
    """Divides range(size) in proportion to `shares`. No range is empty if `size` allows.

    The boundaries are multiples of the first of `grains` that balances about as well as any.
    """

    def slowest(ranges: list[range]) -> float:
        return max(len(part) / share for part, share in zip(ranges, shares, strict=True))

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
    boundaries = (min(size, grain * boundary) for boundary in accumulate(counts, initial=0))
    return [range(start, stop) for start, stop in pairwise(boundaries)]
