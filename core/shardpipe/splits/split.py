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

_TOLERATED_IMBALANCE = 1.05  # The slowest member may take 5% longer for a preferred grain.
_GIGABIT = Link(bytes_per_second=117e6, latency_seconds=3e-4)


class Segment(NamedTuple):
    """The layers start..stop-1 of a step, and which members of a group run them."""

    start: int
    stop: int
    members: tuple[int, ...]
    """The first is the leader, which runs the layers that aren't split and holds whole tensors."""
    split: str | None = None  # A key of `registry.REWRITES`. None: the leader runs every layer.
    shares: tuple[float, ...] = (1.0,)  # Each member's share of the work, in any unit.
    link: Link = _GIGABIT  # The network link of one member.
    speed: float = 15.0
    """The members' mean `Node.speed`, in GFLOP/s. With `link`, it weighs sending against work."""
    may_overlap: bool = False
    """Whether members can afford to hold weights twice, so as to compute while they wait."""


ShardingKind = Literal["leader", "everywhere", "channels", "strips", "sums"]
"""Where a tensor is: whole on the leader or on all members, in tiles, or as partial sums."""


@dataclass(frozen=True)
class SplitEffect:
    """What a split does to one layer, in figures that hold for any members and shares."""

    max_parts: int  # Members beyond this many get nothing of the layer.
    takes: ShardingKind
    gives: ShardingKind
    """How the layer's input has to be sharded, and how its output is."""
    leads: bool = True
    """Whether a segment can start at this layer. If not, it only continues an earlier split."""
    parallel: float = 1.0  # The fraction of the time that is divided. The leader has the rest.
    divides_weights: bool = True  # False if every member holds all of the layer's weights.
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
    `weights/dense.py` does. A file directly in `splits/` also needs a place in "Layers of
    shardpipe.splits" in pyproject.toml. The planner searches with `effect`, then calls `rewrite`
    for the best candidates. Both must be deterministic, since plan ids depend on them.
    """

    name: str  # The name in `spec.splits`. Variants of one split share it.
    applies_to: str
    """The kind of layer that it divides, such as "convolution". Shown if a pipeline has none."""
    can_slice: bool = False
    """Whether offloading may run the members' shards in series, to fit an oversized layer."""

    @abstractmethod
    def effect(self, metadata: GraphMetadata, operators: range) -> SplitEffect | None:
        """Describes how one layer would be split, or None. All its tensors are in `metadata`."""

    @abstractmethod
    def rewrite(self, builder: GraphBuilder, operators: range, segment: Segment) -> None:
        """Adds to `builder` the tasks that compute `operators` on the members, with equal results.

        `operators` covers consecutive layers, for each of which `effect` returned a value.
        For each member, `builder.fetch` its regions of the inputs and weights, and `builder.copy`
        the operator onto them. Then record the results in `builder.shardings`, as `Tiles`. Pass
        other operators to `builder.keep_operator`. Transfers and merges are added for you.
        """

    def claims(self, metadata: GraphMetadata, operators: range) -> bool:
        """Whether only this split may divide a layer, since only it reads the weights' format."""
        return False

    def finish(self, metadata: GraphMetadata, edits: list[GraphEdit]) -> list[GraphEdit]:
        """Makes claimed layers that run whole use that format. Called on every shard's edits."""
        return edits


def divide_range(size: int, shares: Sequence[float], grains: Sequence[int] = (1,)) -> list[range]:
    """Divides range(size) in proportion to `shares`. No range is empty if `size` allows.

    The boundaries are multiples of a grain: the first of `grains` within 5% of the best balance.
    """

    def slowest_time(ranges: list[range]) -> float:
        return max(len(part) / share for part, share in zip(ranges, shares, strict=True))

    usable = [grain for grain in grains if size >= grain * len(shares)] or [1]
    options = [_divide_in_grains(size, shares, grain) for grain in usable]
    limit = _TOLERATED_IMBALANCE * min(map(slowest_time, options))
    return next(ranges for ranges in options if slowest_time(ranges) <= limit)


def _divide_in_grains(size: int, shares: Sequence[float], grain: int) -> list[range]:
    units, total = -(-size // grain), sum(shares)  # A unit is one grain, or the remainder.
    counts = [max(1, int(units * share / total)) for share in shares]
    members = range(len(shares))
    # Correct the rounding: add to the member that would finish first, or take from the last to
    # finish, sparing those that have only one unit.
    while sum(counts) < units:
        counts[min(members, key=lambda m: (counts[m] + 1) / shares[m])] += 1
    while sum(counts) > units:
        counts[max(members, key=lambda m: (counts[m] > 1, counts[m] / shares[m], m))] -= 1
    boundaries = (min(size, grain * boundary) for boundary in accumulate(counts, initial=0))
    return [range(start, stop) for start, stop in pairwise(boundaries)]
