"""Adding one member's copy of a phase to a draft, padded only at the true edges."""

from collections import defaultdict
from collections.abc import Container, Sequence

from shardpipe.api.graph_edits import Region
from shardpipe.api.graph_metadata import Attribute, TensorInfo
from shardpipe.splits.graph_builder import GraphBuilder, part_of
from shardpipe.splits.sharding_propagation import ELEMENTWISE
from shardpipe.splits.spatial.grid import Grid
from shardpipe.splits.spatial.halo_ranges import Box
from shardpipe.splits.spatial.overlap import bands_around, head, interior
from shardpipe.splits.spatial.rules import Rule, stated_pads
from shardpipe.splits.spatial.run import Run, cover
from shardpipe.splits.tiles import Tile, Tiles


def add_run(
    draft: GraphBuilder,
    run: Run,
    grid: Grid,
    phases: Sequence[range],
    overlapped: Container[range],
    members: Sequence[int],
) -> None:
    """For tensors whose spatial sizes are the same for every request."""
    for phase in phases:
        rules = run.rules[phase.start : phase.stop]
        cells = zip(members, run.owned(phase, grid), strict=True)
        parts = [Part(draft, rules, grid, member, owned) for member, owned in cells if owned]
        given = [
            {n: draft.fetch_directly(n, p.member, grid.region(b)) for n, b in p.inputs.items()}
            for p in parts
        ]
        if phase in overlapped:
            for part in parts:
                part.start_early(head(run, phase), members.index(part.member))
        tiles = defaultdict[str, list[Tile]](list)
        with draft.phase():
            for part, inputs in zip(parts, given, strict=True):
                for name, made in part.add(inputs).items():
                    tiles[name].append(Tile(grid.region(part.owned[name]), part.member, made))
        draft.spreads |= {name: Tiles(tuple(found)) for name, found in tiles.items()}


class Part:
    """What one member does in one phase."""

    def __init__(
        self,
        draft: GraphBuilder,
        rules: Sequence[Rule],
        grid: Grid,
        member: int,
        owned: dict[str, Box],
    ) -> None:
        self._draft, self._grid, self.member, self.owned = draft, grid, member, owned
        self._boxes = cover(rules, owned, grid.axes)
        self._rules = [rule for rule in rules if rule.result in self._boxes]
        made = {rule.result for rule in rules}
        self.inputs = {name: box for name, box in self._boxes.items() if name not in made}
        self._names: dict[tuple[str, Box], str] = {}
        self._head: Sequence[Rule] = ()
        self._interior: Box = ()

    def start_early(self, rules: Sequence[Rule], cell: int) -> None:
        """Add the interior of the phase's head, if it has one here."""
        first, axes = rules[0], self._grid.axes
        ((name, shape),) = first.operands.items()
        box = self._boxes.get(rules[-1].result)
        if box and (inner := interior(first, box, self._grid.boxes(shape)[cell], axes)):
            read = first.reads(name, inner, axes)
            self._names[name, read] = self._draft.fetch(name, self.member, self._grid.region(read))
            self._head, self._interior = rules, inner
            self._compute(rules, inner)

    def add(self, given: dict[str, str]) -> dict[str, str]:
        """From the names of its `inputs` to the names of the boxes that it owns."""
        self._names |= {(name, self._boxes[name]): local for name, local in given.items()}
        if self._head:
            self._finish_head(self._boxes[self._head[-1].result], depth=0)
        for rule in self._rules[len(self._head) :]:
            self._compute([rule], self._boxes[rule.result])
        return {name: self._view(name, box) for name, box in self.owned.items()}

    def _finish_head(self, box: Box, depth: int) -> str:
        """Compute the rim, and join it to the interior one axis at a time."""
        key = self._head[-1].result, box
        if key not in self._names:
            names = [
                self._finish_head(band, depth + 1)
                if band[depth] == self._interior[depth]
                else self._compute(self._head, band)
                for band in bands_around(self._interior, box, depth)
            ]
            self._names[key] = self._draft.concat(names, self.member, self._grid.axes[depth])
        return self._names[key]

    def _compute(self, rules: Sequence[Rule], box: Box) -> str:
        for rule in rules:
            self._names[rule.result, box] = self._copy(rule, box)
        return self._names[rules[-1].result, box]

    def _copy(self, rule: Rule, box: Box) -> str:
        draft, axes = self._draft, self._grid.axes
        views = {name: self._view(name, rule.reads(name, box, axes)) for name in rule.operands}
        inputs = [views.get(n) or self._constant(rule, n, box) for n in rule.operator.inputs]
        attributes: dict[str, Attribute | None] = {}
        if rule.operator.kind == "Pad":
            before, after = rule.padding(box, axes)
            whole = stated_pads(draft.metadata, rule.operator)
            assert whole
            pads = (0, whole[1], *before, 0, whole[len(rule.shape) + 1], *after)
            if len(inputs) == 1:
                attributes = {"pads": pads}
            else:
                inputs = [inputs[0], draft.numbers(pads), *inputs[2:3]]
        elif rule.windows:
            before, after = rule.padding(box, axes)
            attributes = {"auto_pad": None, "pads": before + after}
        result = part_of(draft.metadata.tensors[rule.result], self._grid.region(box))
        if rule.is_free:
            result = as_planned(result)
        return draft.copy(
            rule.index, self.member, inputs, result, attributes, rule.share(box, axes)
        )

    def _constant(self, rule: Rule, name: str, box: Box) -> str:
        if not name or rule.operator.kind not in ELEMENTWISE:
            return name
        shape = self._draft.metadata.tensors[name].shape
        region = self._grid.region(box)
        along = tuple(r for r in region if -r[0] <= len(shape) and shape[r[0]] > 1)
        return self._draft.fetch(name, self.member, along)

    def _view(self, name: str, box: Box) -> str:
        if (name, box) not in self._names:
            held = self._boxes[name]
            region: Region = tuple(
                (axis, rows.start - origin.start, rows.stop - origin.start)
                for axis, rows, origin in zip(self._grid.axes, box, held, strict=True)
            )
            self._names[name, box] = self._draft.slice(self._names[name, held], region)
        return self._names[name, box]


def as_planned(tensor: TensorInfo) -> TensorInfo:
    """On a member that sees the planned spatial sizes only, and otherwise an empty batch."""
    fixed = (False, tensor.is_fixed(1), *(True for _ in tensor.shape[2:]))
    return TensorInfo(tensor.datatype, tensor.shape, fixed)
