"""What the search decides: where the chain is cut, and which nodes hold each stage."""

from collections.abc import Iterable
from typing import NamedTuple

from shardpipe.planner.model.shard_candidates import GroupRun
from shardpipe.splits.split import Segment


class Placement(NamedTuple):
    """One stage: the layers first..stop-1 of the chain. A replica is a node, or a group."""

    first: int
    stop: int
    nodes: tuple[int, ...]
    """Indices into the cluster's nodes: ascending, or the members of one group after another."""
    packed: frozenset[int] = frozenset()
    """The steps whose shard is packed; in a group, the parts. It holds for all replicas."""
    segments: tuple[Segment, ...] = ()
    """How each group shares the layers, which go by their index in the chain."""
    rota: GroupRun | None = None
    """If its groups reload: their shards, which the segments then only describe."""

    @property
    def width(self) -> int:
        """The nodes of one replica."""
        return 1 + max(max(s.members) for s in self.segments) if self.segments else 1

    @property
    def replicas(self) -> list[tuple[int, ...]]:
        width = self.width
        return [self.nodes[start : start + width] for start in range(0, len(self.nodes), width)]

    def on(self, nodes: Iterable[int]) -> "Placement":
        return self._replace(nodes=tuple(nodes if self.segments else sorted(nodes)))


Layout = tuple[Placement, ...]


def used_nodes(layout: Layout) -> list[int]:
    return [node for stage in layout for node in stage.nodes]


def has_groups(layout: Layout) -> bool:
    return any(stage.segments for stage in layout)


def reloads(layout: Layout) -> bool:
    return any(stage.rota for stage in layout)


def with_stage(layout: Layout, index: int, stage: Placement) -> Layout:
    return (*layout[:index], stage, *layout[index + 1 :])
