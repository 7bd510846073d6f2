"""A run of operators that stays in strips, and the boxes that one member computes of it.

A run is a series of phases. Within a phase a member computes all that its own rows depend on,
even what its neighbours compute too. Between phases they exchange borders.
"""

from collections.abc import Sequence

from shardpipe.splits.graph_builder import GraphBuilder
from shardpipe.splits.spatial.grid import Grid
from shardpipe.splits.spatial.halo_ranges import Box, hull
from shardpipe.splits.spatial.rules import Axes, Rule


class Run:
    def __init__(self, draft: GraphBuilder, rules: Sequence[Rule]) -> None:
        self.rules = rules
        self.tensors = draft.metadata.tensors
        self.makers = {rule.result: position for position, rule in enumerate(rules)}
        self.inputs = list(
            dict.fromkeys(n for rule in rules for n in rule.operands if n not in self.makers)
        )
        later = draft.metadata.operators[rules[-1].index + 1 :]
        self.outputs = self.makers.keys() & {*draft.outputs, *(n for o in later for n in o.inputs)}
        self._last_reads = {name: at for at, rule in enumerate(rules) for name in rule.operands}
        self._last_reads |= dict.fromkeys(self.outputs, len(rules))

    def outlives(self, name: str, stop: int) -> bool:
        """Whether it is read after the phase that ends before the rule at `stop`."""
        return self._last_reads.get(name, -1) >= stop

    def owned(self, phase: range, grid: Grid) -> list[dict[str, Box]]:
        """For each cell, its boxes of the tensors that outlive a phase, unless they are empty."""
        cells: list[dict[str, Box]] = [{} for _ in range(grid.cell_count)]
        for rule in self.rules[phase.start : phase.stop]:
            if self.outlives(rule.result, phase.stop):
                for cell, box in zip(cells, grid.boxes(rule.shape), strict=True):
                    if all(box):
                        cell[rule.result] = box
        return cells


def step_back(rule: Rule, needs: dict[str, Box], axes: Axes) -> Box | None:
    """Trades the need for a result for what that reads. Gives the box to compute, if any."""
    if rule.result not in needs:
        return None
    box = rule.anchored(needs.pop(rule.result), axes)
    for name in rule.operands:
        need(needs, name, rule.reads(name, box, axes))
    return box


def need(needs: dict[str, Box], name: str, box: Box) -> None:
    needs[name] = hull(needs[name], box) if name in needs else box


def cover(rules: Sequence[Rule], owned: dict[str, Box], axes: Axes) -> dict[str, Box]:
    """The box of every tensor that a member reads or computes in a phase, to make what it owns."""
    needs = dict(owned)
    computed = {r.result: box for r in reversed(rules) if (box := step_back(r, needs, axes))}
    return needs | computed
