"""A layout is what the search decides: where the chain is cut, and which nodes hold each stage."""

from collections.abc import Iterable
from typing import NamedTuple

from shardpipe.planner.model.layer_chain import SpanCosts
from shardpipe.planner.model.shard_candidates import GroupShards, RewriteCache, Segments


class Placement(NamedTuple):
    """One stage: the layers start..stop-1 and their nodes. A replica is one node, or a group."""

    start: int
    stop: int
    nodes: tuple[int, ...]
    """Ascending for single-node replicas. For groups, each replica's members in order."""
    packed: frozenset[int] = frozenset()
    """What is prepacked on every replica: step indices, or for a group its candidates' indices."""
    segments: Segments = ()
    """How a group divides the layers among its members. Empty for single-node replicas."""
    schedule: GroupShards | None = None
    """The shards of an offloaded stage, for which `segments` is only a description for readers."""

    @property
    def width(self) -> int:
        """The number of nodes in one replica."""
        return 1 + max(max(s.members) for s in self.segments) if self.segments else 1

    @property
    def replicas(self) -> list[tuple[int, ...]]:
        width = self.width
        return [self.nodes[start : start + width] for start in range(0, len(self.nodes), width)]

    def replica_costs(self, rewrites: RewriteCache) -> SpanCosts | GroupShards:
        if self.segments:
            return self.schedule or rewrites.group(self.segments, self.packed)
        return rewrites.chain.span_costs(self.start, self.stop, self.packed)

    def with_nodes(self, nodes: Iterable[int]) -> "Placement":
        return self._replace(nodes=tuple(nodes if self.segments else sorted(nodes)))


Layout = tuple[Placement, ...]


def used_nodes(layout: Layout) -> list[int]:
    return [node for stage in layout for node in stage.nodes]


def has_groups(layout: Layout) -> bool:
    return any(stage.segments for stage in layout)


def is_offloaded(layout: Layout) -> bool:
    return any(stage.schedule for stage in layout)


def with_stage(layout: Layout, index: int, stage: Placement) -> Layout:
    return (*layout[:index], stage, *layout[index + 1 :])
