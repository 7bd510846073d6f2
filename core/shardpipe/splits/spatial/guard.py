"""Strips for a model that accepts other spatial sizes than the planned ones.

The leader has the first strip, and runs the source's operators unchanged, so it can take an input
of any size. It cuts off the rows that their padding spoils. A request of another size goes through
it whole, while the other members get an empty batch. No weight is held twice, and nothing is
decided outside the graph: one number, computed from the inputs' shapes, picks the ends of slices.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from shardpipe.api.graph_edits import Region
from shardpipe.api.graph_metadata import TensorInfo
from shardpipe.api.tensor import Datatype
from shardpipe.splits.graph_builder import GraphBuilder, part_of
from shardpipe.splits.spatial.grid import Grid
from shardpipe.splits.spatial.halo_ranges import Box
from shardpipe.splits.spatial.rules import Rule
from shardpipe.splits.spatial.run import Run, cover
from shardpipe.splits.spatial.tiling import Part, as_planned

_ALL = 2**31 - 1
_FLOAT, _INT64 = 1, 7
"""ONNX's numbers for these element types."""


class GuardedRun:
    def __init__(self, draft: GraphBuilder, run: Run, grid: Grid, members: Sequence[int]) -> None:
        self._draft, self._run, self._grid, self._members = draft, run, grid, members
        self._leader = members[0]
        (self._axis,) = grid.axes
        whole = {name: draft.fetch(name, self._leader) for name in run.inputs}
        self._strips = {
            name: [(range(run.tensors[name].shape[self._axis]), local)]
            for name, local in whole.items()
        }
        """Rows and their names. The first are the leader's."""
        self._is_planned = self._compare_sizes(list(whole.values()))

    def add(self, phases: Sequence[range]) -> None:
        for phase in phases:
            self._add_phase(phase)
        for name in sorted(self._run.outputs):
            whole = self._top(name, self._run.tensors[name].shape[self._axis])
            self._draft.spreads[name] = _Renamed(whole)

    def _add_phase(self, phase: range) -> None:
        rules = self._run.rules[phase.start : phase.stop]
        (_, first), *rest = zip(self._members, self._run.owned(phase, self._grid), strict=True)
        heights = self._heights(rules, first)
        tops = {name: self._top(name, n) for name, n in heights.items() if name in self._strips}
        parts = [Part(self._draft, rules, self._grid, m, owned) for m, owned in rest if owned]
        given = [
            {name: self._fetch(name, part.member, rows) for name, (rows,) in part.inputs.items()}
            for part in parts
        ]
        with self._draft.phase():
            made = self._lead(rules, heights, tops)
            for name, (rows,) in first.items():
                self._strips[name] = [(rows, self._cropped(name, made[name], len(rows)))]
            for part, inputs in zip(parts, given, strict=True):
                for name, local in part.add(inputs).items():
                    self._strips[name].append((part.owned[name][0], local))

    def _lead(
        self, rules: Sequence[Rule], heights: dict[str, int], tops: dict[str, str]
    ) -> dict[str, str]:
        draft, names = self._draft, dict(tops)
        for rule in rules:
            if height := heights.get(rule.result):
                inputs = [names.get(name, name) for name in rule.operator.inputs]
                share = rule.share((range(height),), self._grid.axes)
                result = self._of_any_size(rule.result, height)
                made = draft.copy(rule.index, self._leader, inputs, result, share=share)
                names[rule.result] = self._reserved(made, rule.result)
        return names

    def _heights(self, rules: Sequence[Rule], owned: dict[str, Box]) -> dict[str, int]:
        """The fewest rows of each tensor with which unchanged operators make the owned ones.

        An input may only lose whole strides, or automatic padding and rounding would change.
        """
        sizes = {}
        lost = {}
        for name, (rows,) in cover(rules, owned, self._grid.axes).items():
            sizes[name] = self._run.tensors[name].shape[self._axis]
            lost[name] = sizes[name] - rows.stop
        before = None
        while lost != before:
            before = dict(lost)
            for rule in rules:
                if rule.result in lost:
                    stride = rule.windows[self._axis].stride if rule.windows else 1
                    steps = min(lost[rule.result], *(lost[n] // stride for n in rule.operands))
                    lost |= dict.fromkeys(rule.operands, steps * stride) | {rule.result: steps}
        return {name: size - lost[name] for name, size in sizes.items()}

    def _fetch(self, name: str, member: int, rows: range) -> str:
        """For a member other than the leader."""
        (first, top), *rest = self._strips[name]
        found = self._slices(rest, rows)
        if rows.start < first.stop:
            found.insert(0, self._lent(name, top, range(rows.start, min(rows.stop, first.stop))))
        return self._draft.concat(found, member, self._axis)

    def _slices(self, strips: Sequence[tuple[range, str]], rows: range) -> list[str]:
        found = []
        for held, local in strips:
            start, stop = max(rows.start, held.start), min(rows.stop, held.stop)
            if start < stop:
                region = ((self._axis, start - held.start, stop - held.start),)
                found.append(self._draft.slice(local, region))
        return found

    def _top(self, name: str, height: int) -> str:
        """On the leader: the first rows of a tensor, or all of one of another size."""
        draft = self._draft
        (first, top), *rest = self._strips[name]
        if height <= len(first):
            return self._cropped(name, top, height)
        below = draft.concat(self._slices(rest, range(height)), self._leader, self._axis)
        # An empty batch of planned rows becomes a full batch of no rows, as wide as the top.
        # To Reshape, 0 means the size that the axis has.
        rows = self._of_any_size(name, height - len(first))
        unbatched = TensorInfo(rows.datatype, rows.shape, (False,) * len(rows.shape))
        below = self._first_rows(below, self._either(planned=[_ALL], other=[0]), unbatched)
        rank = len(rows.shape)
        others = draft.numbers([int(axis != self._axis) for axis in range(-rank, 0)])
        shape = self._small("Mul", [self._small("Shape", [top], (rank,)), others], (rank,))
        below = draft.add("Reshape", self._leader, [below, shape], rows)
        return self._reserved(draft.concat([top, below], self._leader, self._axis), name)

    def _cropped(self, name: str, local: str, height: int) -> str:
        if self._draft.tensors[local].shape[self._axis] == height:
            return local
        ends = self._either(planned=[height], other=[_ALL])
        return self._reserved(self._first_rows(local, ends, self._of_any_size(name, height)), name)

    def _first_rows(self, local: str, ends: str, result: TensorInfo) -> str:
        start, axis = (
            self._draft.numbers([0]),
            self._draft.numbers([self._axis + len(result.shape)]),
        )
        return self._draft.add("Slice", self._leader, [local, start, ends, axis], result)

    def _lent(self, name: str, top: str, rows: range) -> str:
        """Rows of the leader's for another member, or an empty batch of them."""
        draft = self._draft
        ends = self._either(planned=[_ALL, rows.stop], other=[0, rows.stop])
        result = as_planned(self._of_any_size(name, len(rows)))
        starts, axes = [0, rows.start], [0, self._axis + len(result.shape)]
        loose = TensorInfo(result.datatype, result.shape, (False,) * len(result.shape))
        inputs = [top, draft.numbers(starts), ends, draft.numbers(axes)]
        sliced = draft.add("Slice", self._leader, inputs, loose)
        shape = draft.numbers([0, 0, *result.shape[2:]])
        return draft.add("Reshape", self._leader, [sliced, shape], result)

    def _compare_sizes(self, names: Sequence[str]) -> str:
        """A scalar: 1 if all of them have their planned spatial sizes, else 0."""
        draft = self._draft
        found, planned = [], list[int]()
        for name in names:
            shape = draft.tensors[name].shape
            sizes = self._small("Shape", [name], (len(shape),))
            found.append(draft.slice(sizes, ((-1, 2, len(shape)),)))
            planned += shape[2:]
        inputs = [draft.concat(found, self._leader, -1), draft.numbers(planned)]
        equal = self._small("Equal", inputs, (len(planned),), "BOOL")
        # Old versions of the runtime reduce no integers.
        equal = self._small("Cast", [equal], (len(planned),), "FP32", to=_FLOAT)
        least = self._small("ReduceMin", [equal], (), "FP32", keepdims=0)
        return self._small("Cast", [least], (), to=_INT64)

    def _either(self, planned: list[int], other: list[int]) -> str:
        table = self._draft.numbers(other + planned, shape=(2, len(planned)))
        return self._small("Gather", [table, self._is_planned], (len(planned),))

    def _small(
        self,
        kind: str,
        inputs: Sequence[str],
        shape: tuple[int, ...],
        datatype: Datatype = "INT64",
        **attributes: int,
    ) -> str:
        result = TensorInfo(datatype, shape, (True,) * len(shape))
        return self._draft.add(kind, self._leader, inputs, result, **attributes)

    def _of_any_size(self, name: str, height: int) -> TensorInfo:
        whole = self._run.tensors[name]
        shape = part_of(whole, ((self._axis, 0, height),)).shape
        fixed = tuple(axis < 2 and whole.is_fixed(axis) for axis in range(len(shape)))
        return TensorInfo(whole.datatype, shape, fixed)

    def _reserved(self, local: str, name: str) -> str:
        self._draft.most_bytes[local] = self._run.tensors[name].size_bytes
        return local


@dataclass(frozen=True)
class _Renamed:
    """A tensor that is whole again, under another name."""

    name: str

    def fetch(self, draft: GraphBuilder, member: int, region: Region) -> str:
        return draft.slice(self.name, region)
