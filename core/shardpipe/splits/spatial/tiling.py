"""Adding each member's copy of a phase to the graph, padded only at the feature map's edges."""

from collections import defaultdict
from collections.abc import Sequence

from shardpipe.api.graph_metadata import Attribute, TensorInfo
from shardpipe.splits.graph_builder import GraphBuilder
from shardpipe.splits.sharding import ELEMENTWISE, Tile, Tiles
from shardpipe.splits.spatial.exchanges import ExchangeSchedule
from shardpipe.splits.spatial.geometry import Extent, TileGrid
from shardpipe.splits.spatial.phases import TiledSpan, bands_around, required_extents
from shardpipe.splits.spatial.rules import TilingRule, constant_pads


def add_span(
    builder: GraphBuilder, span: TiledSpan, schedule: ExchangeSchedule, members: Sequence[int]
) -> None:
    """Adds a span whose spatial sizes are the same for every request."""
    grid = schedule.grid
    for phase in schedule.phases:
        rules = span.rules[phase.start : phase.stop]
        owners = zip(members, span.owned(phase, grid), strict=True)
        parts = [MemberPhase(builder, rules, grid, m, owned) for m, owned in owners if owned]
        fetched = [
            {n: builder.fetch_cropped(n, p.member, grid.region(b)) for n, b in p.inputs.items()}
            for p in parts
        ]
        if phase in schedule.overlapped:
            for part in parts:
                part.start_early(span.head(phase), members.index(part.member))
        tiles = defaultdict[str, list[Tile]](list)
        with builder.phase():
            for part, inputs in zip(parts, fetched, strict=True):
                for name, produced in part.add(inputs).items():
                    tiles[name].append(Tile(grid.region(part.owned[name]), part.member, produced))
        builder.shardings |= {name: Tiles(tuple(group)) for name, group in tiles.items()}


class MemberPhase:
    """One member's tasks in a phase, which compute the `owned` extent of each result."""

    def __init__(
        self,
        builder: GraphBuilder,
        rules: Sequence[TilingRule],
        grid: TileGrid,
        member: int,
        owned: dict[str, Extent],
    ) -> None:
        self._builder, self._grid, self.member, self.owned = builder, grid, member, owned
        self._extents = required_extents(rules, owned, grid.axes)
        self._rules = [rule for rule in rules if rule.result in self._extents]
        produced = {rule.result for rule in rules}
        self.inputs = {n: extent for n, extent in self._extents.items() if n not in produced}
        self._names: dict[tuple[str, Extent], str] = {}  # Local names, by source name and extent.
        self._head: Sequence[TilingRule] = ()  # The first Conv and its fusions, if started early.
        self._interior: Extent = ()  # The part of the head's result that needs no halo.

    def start_early(self, rules: Sequence[TilingRule], tile: int) -> None:
        """Adds the interior of the phase's head, if this tile has one."""
        first, axes = rules[0], self._grid.axes
        ((name, shape),) = first.operands.items()
        extent = self._extents.get(rules[-1].result)
        if extent and (inner := first.interior(extent, self._grid.extents(shape)[tile], axes)):
            read = first.reads(name, inner, axes)
            region = self._grid.region(read)
            self._names[name, read] = self._builder.fetch(name, self.member, region)
            self._head, self._interior = rules, inner
            self._compute(rules, inner)

    def add(self, fetched: dict[str, str]) -> dict[str, str]:
        """Adds the operators, given the local names of `inputs`. Returns those of `owned`."""
        self._names |= {(name, self._extents[name]): local for name, local in fetched.items()}
        if self._head:
            self._finish_head(self._extents[self._head[-1].result], depth=0)
        for rule in self._rules[len(self._head) :]:
            self._compute([rule], self._extents[rule.result])
        return {name: self._view(name, extent) for name, extent in self.owned.items()}

    def _finish_head(self, extent: Extent, depth: int) -> str:
        """Computes the rim, and joins it to the interior one axis at a time."""
        key = self._head[-1].result, extent
        if key not in self._names:
            names = [
                self._finish_head(band, depth + 1)
                if band[depth] == self._interior[depth]
                else self._compute(self._head, band)
                for band in bands_around(self._interior, extent, depth)
            ]
            self._names[key] = self._builder.concat(names, self.member, self._grid.axes[depth])
        return self._names[key]

    def _compute(self, rules: Sequence[TilingRule], extent: Extent) -> str:
        for rule in rules:
            self._names[rule.result, extent] = self._copy(rule, extent)
        return self._names[rules[-1].result, extent]

    def _copy(self, rule: TilingRule, extent: Extent) -> str:
        builder, axes = self._builder, self._grid.axes
        views = {name: self._view(name, rule.reads(name, extent, axes)) for name in rule.operands}
        inputs = [views.get(n) or self._constant(rule, n, extent) for n in rule.operator.inputs]
        attributes: dict[str, Attribute | None] = {}
        if rule.operator.kind == "Pad":
            before, after = rule.padding(extent, axes)
            whole = constant_pads(builder.metadata, rule.operator)
            assert whole
            pads = (0, whole[1], *before, 0, whole[len(rule.shape) + 1], *after)
            if len(inputs) == 1:
                attributes = {"pads": pads}
            else:
                inputs = [inputs[0], builder.literal(pads), *inputs[2:3]]
        elif rule.windows:
            before, after = rule.padding(extent, axes)
            attributes = {"auto_pad": None, "pads": before + after}
        region, share = self._grid.region(extent), rule.share(extent, axes)
        name = builder.copy(rule.index, self.member, inputs, region, attributes, share)
        if rule.is_dynamic:
            builder.tensors[name] = as_planned(builder.tensors[name])
        return name

    def _constant(self, rule: TilingRule, name: str, extent: Extent) -> str:
        if not name or rule.operator.kind not in ELEMENTWISE:
            return name
        shape = self._builder.metadata.tensors[name].shape
        region = self._grid.region(extent)
        along = tuple(r for r in region if -r[0] <= len(shape) and shape[r[0]] > 1)
        return self._builder.fetch(name, self.member, along)

    def _view(self, name: str, extent: Extent) -> str:
        if (name, extent) not in self._names:
            held = self._extents[name]
            region = tuple(
                (axis, rows.start - origin.start, rows.stop - origin.start)
                for axis, rows, origin in zip(self._grid.axes, extent, held, strict=True)
            )
            self._names[name, extent] = self._builder.slice(self._names[name, held], region)
        return self._names[name, extent]


def as_planned(tensor: TensorInfo) -> TensorInfo:
    """A tensor's type on a member that only sees the planned spatial sizes or an empty batch."""
    fixed = (False, tensor.is_fixed(1), *(True for _ in tensor.shape[2:]))
    return TensorInfo(tensor.datatype, tensor.shape, fixed)
