"""The spatial split for a model whose requests may have another height or width than planned.

The leader has the first strip and runs the source operators unchanged, so it can take an input of
any size. It discards the rows that their padding corrupts. A request of another size runs whole on
the leader, while the other members get an empty batch. No weight is held twice, and there is no
control flow: one flag, computed from the inputs' shapes, selects the ends of slices.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from shardpipe.api.graph_edits import Region
from shardpipe.api.graph_metadata import TensorInfo
from shardpipe.api.tensor import Datatype
from shardpipe.splits.graph_builder import TO_THE_END, GraphBuilder, region_info, static_info
from shardpipe.splits.spatial.geometry import Extent, TileGrid
from shardpipe.splits.spatial.phases import TiledSpan, required_extents
from shardpipe.splits.spatial.rules import TilingRule
from shardpipe.splits.spatial.tiling import MemberPhase, as_planned

_FLOAT, _INT64 = 1, 7  # ONNX's numbers for these element types.


class GuardedSpan:
    """Adds a span's phases to the graph, guarded by a check of the input sizes."""

    def __init__(
        self, builder: GraphBuilder, span: TiledSpan, grid: TileGrid, members: Sequence[int]
    ) -> None:
        self._builder, self._span, self._grid, self._members = builder, span, grid, members
        self._leader = members[0]
        (self._axis,) = grid.axes
        whole = {name: builder.fetch(name, self._leader) for name in span.inputs}
        self._strips = {
            name: [(range(span.tensors[name].shape[self._axis]), local)]
            for name, local in whole.items()
        }
        """Each tensor's strips, as rows and a name. The first strip is the leader's."""
        self._is_planned = self._compare_sizes(list(whole.values()))

    def add(self, phases: Sequence[range]) -> None:
        for phase in phases:
            self._add_phase(phase)
        for name in sorted(self._span.outputs):
            whole = self._top_rows(name, self._span.tensors[name].shape[self._axis])
            self._builder.shardings[name] = _Gathered(whole)

    def _add_phase(self, phase: range) -> None:
        rules = self._span.rules[phase.start : phase.stop]
        (_, first), *rest = zip(self._members, self._span.owned(phase, self._grid), strict=True)
        heights = self._heights(rules, first)
        tops = {n: self._top_rows(n, rows) for n, rows in heights.items() if n in self._strips}
        tiles = [MemberPhase(self._builder, rules, self._grid, m, own) for m, own in rest if own]
        fetched = [
            {name: self._fetch(name, tile.member, rows) for name, (rows,) in tile.inputs.items()}
            for tile in tiles
        ]
        with self._builder.phase():
            produced = self._add_leader(rules, heights, tops)
            for name, (rows,) in first.items():
                self._strips[name] = [(rows, self._cropped(name, produced[name], len(rows)))]
            for tile, inputs in zip(tiles, fetched, strict=True):
                for name, local in tile.add(inputs).items():
                    self._strips[name].append((tile.owned[name][0], local))

    def _add_leader(
        self, rules: Sequence[TilingRule], heights: dict[str, int], tops: dict[str, str]
    ) -> dict[str, str]:
        """Adds the leader's copies of a phase's operators, and returns their results' names."""
        builder, names = self._builder, dict(tops)
        for rule in rules:
            if height := heights.get(rule.result):
                inputs = [names.get(name, name) for name in rule.operator.inputs]
                share = rule.share((range(height),), self._grid.axes)
                produced = builder.copy(rule.index, self._leader, inputs, share=share)
                builder.tensors[produced] = self._dynamic_info(rule.result, height)
                names[rule.result] = self._reserve(produced, rule.result)
        return names

    def _heights(self, rules: Sequence[TilingRule], owned: dict[str, Extent]) -> dict[str, int]:
        """The fewest rows of each tensor from which unchanged operators compute the owned rows.

        An input may only lose whole strides, or automatic padding and rounding would change.
        """
        needed = required_extents(rules, owned, self._grid.axes)
        sizes = {name: self._span.tensors[name].shape[self._axis] for name in needed}
        trim = {name: sizes[name] - rows.stop for name, (rows,) in needed.items()}
        before = None
        while trim != before:  # `trim` is the rows to drop from the end. Shrink it until stable.
            before = dict(trim)
            for rule in rules:
                if rule.result in trim:
                    stride = rule.windows[self._axis].stride if rule.windows else 1
                    steps = min(trim[rule.result], *(trim[n] // stride for n in rule.operands))
                    trim |= dict.fromkeys(rule.operands, steps * stride) | {rule.result: steps}
        return {name: size - trim[name] for name, size in sizes.items()}

    def _fetch(self, name: str, member: int, rows: range) -> str:
        """Brings rows of a tensor to a member other than the leader."""
        (first, top), *rest = self._strips[name]
        found = self._slices(rest, rows)
        if rows.start < first.stop:
            upper = range(rows.start, min(rows.stop, first.stop))
            found.insert(0, self._leader_rows(name, top, upper))
        return self._builder.concat(found, member, self._axis)

    def _slices(self, strips: Sequence[tuple[range, str]], rows: range) -> list[str]:
        found = []
        for held, local in strips:
            start, stop = max(rows.start, held.start), min(rows.stop, held.stop)
            if start < stop:
                region = ((self._axis, start - held.start, stop - held.start),)
                found.append(self._builder.slice(local, region))
        return found

    def _top_rows(self, name: str, height: int) -> str:
        """Gathers a tensor's first rows on the leader, or all rows if the size is unplanned."""
        builder = self._builder
        (first, top), *rest = self._strips[name]
        if height <= len(first):
            return self._cropped(name, top, height)
        below = builder.concat(self._slices(rest, range(height)), self._leader, self._axis)
        # An empty batch of planned rows becomes a full batch of no rows, as wide as the top.
        # To Reshape, 0 means the size that the axis has.
        rows = self._dynamic_info(name, height - len(first))
        unbatched = TensorInfo(rows.datatype, rows.shape, (False,) * len(rows.shape))
        below = self._first_rows(below, self._select(planned=[TO_THE_END], other=[0]), unbatched)
        rank = len(rows.shape)
        others = builder.literal([int(axis != self._axis) for axis in range(-rank, 0)])
        shape = self._shape_op("Mul", [self._shape_op("Shape", [top], rank), others], rank)
        below = builder.add("Reshape", self._leader, [below, shape], rows)
        return self._reserve(builder.concat([top, below], self._leader, self._axis), name)

    def _cropped(self, name: str, local: str, height: int) -> str:
        """Keeps a tensor's first `height` rows, or all rows if the size is unplanned."""
        if self._builder.tensors[local].shape[self._axis] == height:
            return local
        ends = self._select(planned=[height], other=[TO_THE_END])
        return self._reserve(self._first_rows(local, ends, self._dynamic_info(name, height)), name)

    def _first_rows(self, local: str, ends: str, result: TensorInfo) -> str:
        start = self._builder.literal([0])
        axis = self._builder.literal([self._axis + len(result.shape)])
        return self._builder.add("Slice", self._leader, [local, start, ends, axis], result)

    def _leader_rows(self, name: str, top: str, rows: range) -> str:
        """Slices the leader's rows for another member: an empty batch if the size is unplanned."""
        builder = self._builder
        ends = self._select(planned=[TO_THE_END, rows.stop], other=[0, rows.stop])
        result = as_planned(self._dynamic_info(name, len(rows)))
        starts, axes = [0, rows.start], [0, self._axis + len(result.shape)]
        unfixed = TensorInfo(result.datatype, result.shape, (False,) * len(result.shape))
        inputs = [top, builder.literal(starts), ends, builder.literal(axes)]
        sliced = builder.add("Slice", self._leader, inputs, unfixed)
        shape = builder.literal([0, 0, *result.shape[2:]])
        return builder.add("Reshape", self._leader, [sliced, shape], result)

    def _compare_sizes(self, names: Sequence[str]) -> str:
        """Adds a scalar that is 1 if all these tensors have their planned spatial sizes."""
        builder = self._builder
        found, planned = [], list[int]()
        for name in names:
            shape = builder.tensors[name].shape
            sizes = self._shape_op("Shape", [name], len(shape))
            found.append(builder.slice(sizes, ((-1, 2, len(shape)),)))
            planned += shape[2:]
        inputs = [builder.concat(found, self._leader, -1), builder.literal(planned)]
        equal = self._shape_op("Equal", inputs, len(planned), dtype="BOOL")
        # Old versions of the runtime reduce no integers.
        equal = self._shape_op("Cast", [equal], len(planned), dtype="FP32", to=_FLOAT)
        least = self._shape_op("ReduceMin", [equal], dtype="FP32", keepdims=0)
        return self._shape_op("Cast", [least], to=_INT64)

    def _select(self, planned: list[int], other: list[int]) -> str:
        """Adds a vector that equals `planned` for a request of the planned size, else `other`."""
        table = self._builder.literal(other + planned, shape=(2, len(planned)))
        return self._shape_op("Gather", [table, self._is_planned], len(planned))

    def _shape_op(
        self, kind: str, inputs: Sequence[str], *shape: int, dtype: Datatype = "INT64", **attrs: int
    ) -> str:
        return self._builder.add(kind, self._leader, inputs, static_info(dtype, shape), **attrs)

    def _dynamic_info(self, name: str, height: int) -> TensorInfo:
        whole = self._span.tensors[name]
        shape = region_info(whole, ((self._axis, 0, height),)).shape
        fixed = tuple(axis < 2 and whole.is_fixed(axis) for axis in range(len(shape)))
        return TensorInfo(whole.datatype, shape, fixed)

    def _reserve(self, local: str, name: str) -> str:
        """Budgets for the whole tensor, which the leader holds if the size is unplanned."""
        self._builder.max_bytes[local] = self._span.tensors[name].size_bytes
        return local


@dataclass(frozen=True)
class _Gathered:
    """A tensor that is whole again, under another name."""

    name: str

    def fetch(self, builder: GraphBuilder, member: int, region: Region) -> str:
        return builder.slice(self.name, region)
