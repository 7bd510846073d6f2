"""The phases of a span of operators that stays tiled, and what a member computes in each.

Within a phase a member computes everything that its own rows depend on, even what its neighbours
compute too. Between phases they exchange halos.

A phase can start while its halos are in flight. Its head is its first convolution, with whatever is
fused to that. The head's interior reads only the member's own rows, so it runs at once, as a shard
of its own. The rim around it waits for the halos. No row is computed twice, but both shards hold
the head's weights.
"""

from collections.abc import Sequence

from shardpipe.splits.graph_builder import GraphBuilder
from shardpipe.splits.spatial.geometry import Axes, Extent, TileGrid, bounding_extent
from shardpipe.splits.spatial.rules import TilingRule


class TiledSpan:
    """Consecutive operators whose tensors stay tiled, with the live range of each tensor."""

    def __init__(self, builder: GraphBuilder, rules: Sequence[TilingRule]) -> None:
        self.rules = rules
        self.tensors = builder.metadata.tensors
        self.producers = {rule.result: position for position, rule in enumerate(rules)}
        read = dict.fromkeys(name for rule in rules for name in rule.operands)
        self.inputs = [name for name in read if name not in self.producers]
        later = builder.metadata.operators[rules[-1].index + 1 :]
        read_later = {*builder.outputs, *(name for op in later for name in op.inputs)}
        self.outputs = self.producers.keys() & read_later
        self._last_reads = {name: at for at, rule in enumerate(rules) for name in rule.operands}
        self._last_reads |= dict.fromkeys(self.outputs, len(rules))

    def outlives(self, name: str, stop: int) -> bool:
        """Whether a tensor is read after the phase that ends before the rule at `stop`."""
        return self._last_reads.get(name, -1) >= stop

    def owned(self, phase: range, grid: TileGrid) -> list[dict[str, Extent]]:
        """Each tile's non-empty extents of the tensors that outlive a phase."""
        tiles: list[dict[str, Extent]] = [{} for _ in range(grid.tile_count)]
        for rule in self.rules[phase.start : phase.stop]:
            if self.outlives(rule.result, phase.stop):
                for tile, extent in zip(tiles, grid.extents(rule.shape), strict=True):
                    if all(extent):
                        tile[rule.result] = extent
        return tiles

    def head(self, phase: range) -> Sequence[TilingRule]:
        """A phase's head. Empty unless it starts by convolving a tensor that is already tiled."""
        first = self.rules[phase.start]
        if first.operator.kind != "Conv" or first.operator.inputs[0] not in self.producers:
            return ()
        stop = phase.start + 1
        while stop < phase.stop:
            rule, last = self.rules[stop], self.rules[stop - 1].result
            if rule.windows or rule.operands != {last: rule.shape} or self.outlives(last, stop + 1):
                break
            stop += 1
        return self.rules[phase.start : stop]


def propagate_need(rule: TilingRule, needs: dict[str, Extent], axes: Axes) -> Extent | None:
    """Replaces the need for a rule's result by needs for its inputs. Returns what to compute."""
    if rule.result not in needs:
        return None
    extent = rule.anchored(needs.pop(rule.result), axes)
    for name in rule.operands:
        add_need(needs, name, rule.reads(name, extent, axes))
    return extent


def add_need(needs: dict[str, Extent], name: str, extent: Extent) -> None:
    needs[name] = bounding_extent(needs[name], extent) if name in needs else extent


def required_extents(
    rules: Sequence[TilingRule], owned: dict[str, Extent], axes: Axes
) -> dict[str, Extent]:
    """The extent of each tensor that a member reads or computes in a phase, for what it owns."""
    needs = dict(owned)
    computed = {r.result: e for r in reversed(rules) if (e := propagate_need(r, needs, axes))}
    return needs | computed


def bands_around(inner: Extent, extent: Extent, depth: int) -> list[Extent]:
    """Cuts `extent` into up to three bands on one axis: before, along and after `inner`."""
    rows, middle = extent[depth], inner[depth]
    ranges = range(rows.start, middle.start), middle, range(middle.stop, rows.stop)
    return [(*extent[:depth], band, *extent[depth + 1 :]) for band in ranges if band]


def rim(inner: Extent, extent: Extent) -> list[Extent]:
    """The extents that, with `inner`, make up `extent`."""
    return [
        band
        for depth in range(len(extent))
        for band in bands_around(inner, (*inner[:depth], *extent[depth:]), depth)
        if band[depth] != inner[depth]
    ]
