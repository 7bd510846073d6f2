"""What the search decides: where the chain is cut, and which nodes hold each stage."""

from typing import NamedTuple


class Placement(NamedTuple):
    """One stage: the layers first..stop-1 of the chain, with one replica on each of `nodes`."""

    first: int
    stop: int
    nodes: tuple[int, ...]
    """Indices into the cluster's nodes, ascending."""
    packed: frozenset[int] = frozenset()
    """The steps whose shard is packed. Replicas run the same shards, so this holds for all."""


Layout = tuple[Placement, ...]


def used_nodes(layout: Layout) -> list[int]:
    return [node for stage in layout for node in stage.nodes]
