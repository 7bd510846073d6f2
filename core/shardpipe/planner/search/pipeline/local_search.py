"""First-improvement local search over layouts, evaluated with the full cost model."""

from collections.abc import Callable, Iterator
from typing import Any

from shardpipe.planner.cost.estimate import Estimate
from shardpipe.planner.cost.problem import Problem
from shardpipe.planner.model.layout import Layout, Placement, used_nodes, with_stage

_MAX_TRIES = 400
"""The most layouts to evaluate. Unlike a time limit, it gives the same plan on any machine."""
_CUT_SHIFTS = (-1, 1, -2, 2, -3, 3)


class LocalSearch:
    """Changes the cuts, nodes and prepacking of the stages whose replicas are single nodes."""

    def __init__(self, problem: Problem, extra_cuts: tuple[int, ...] = ()) -> None:
        """A cut moves by a few layers at a time, or jumps to one of `extra_cuts`."""
        self._problem, self._extra_cuts = problem, extra_cuts
        # An evaluation takes longer with more nodes, so large clusters get fewer.
        self.max_tries = min(_MAX_TRIES, _MAX_TRIES * 6 // len(problem.cluster))

    def improve(self, start: Estimate, key: Callable[[Estimate], tuple[Any, ...]]) -> Estimate:
        """Repeatedly take the first move that lowers `key`, until none does."""
        best, best_key = start, key(start)
        tried = {start.layout}
        moves = self.moves(best.layout, best.slowest_stage)
        while len(tried) < self.max_tries and (layout := next(moves, None)):
            if layout in tried:
                continue
            tried.add(layout)
            if (found := self._problem.evaluate(layout)) and (new_key := key(found)) < best_key:
                best, best_key = found, new_key
                moves = self.moves(best.layout, best.slowest_stage)
        return best

    def moves(self, layout: Layout, focus: int) -> Iterator[Layout]:
        """Yield the layouts that are one move away, starting with moves near the stage `focus`."""
        idle = sorted(set(range(len(self._problem.cluster))).difference(used_nodes(layout)))
        ungrouped = {index for index, stage in enumerate(layout) if not stage.segments}
        for index in sorted(sorted(ungrouped), key=lambda index: abs(index - focus)):
            stage = layout[index]
            faster = self._problem.chain.faster_prepacked(stage.start, stage.stop)
            for packed in (faster, frozenset[int]()):
                yield with_stage(layout, index, stage._replace(packed=packed))
            for left in (index - 1, index):
                if {left, left + 1} <= ungrouped:
                    yield from self._cut_moves(layout, left)
            yield from self._node_moves(layout, index, idle)

    def _cut_moves(self, layout: Layout, index: int) -> Iterator[Layout]:
        """Remove or shift the cut after the stage `index`."""
        head, (left, right), tail = layout[:index], layout[index : index + 2], layout[index + 2 :]
        place = self._problem.place
        for nodes in (left.nodes + right.nodes, left.nodes, right.nodes):
            yield (*head, place(left.start, right.stop, nodes), *tail)
        for cut in (*self._extra_cuts, *(left.stop + shift for shift in _CUT_SHIFTS)):
            if left.start < cut < right.stop:
                pair = place(left.start, cut, left.nodes), place(cut, right.stop, right.nodes)
                yield (*head, *pair, *tail)

    def _node_moves(self, layout: Layout, index: int, idle: list[int]) -> Iterator[Layout]:
        """Add a node to the stage `index`, remove one from it, or swap one for another."""
        stage_of = {node: i for i, stage in enumerate(layout) for node in stage.nodes}
        others = [n for n, i in stage_of.items() if i != index and not layout[i].segments]
        for removed in (None, *layout[index].nodes):
            for added in (None, *idle, *others):
                stages = list(layout)
                if removed is not None or added is not None:
                    stages[index] = self._replace_node(layout[index], removed, added)
                if added is not None and (donor := stage_of.get(added)) is not None:
                    stages[donor] = self._replace_node(layout[donor], added, removed)
                yield tuple(stages)

    def _replace_node(self, stage: Placement, old: int | None, new: int | None) -> Placement:
        nodes = tuple(node for node in (*stage.nodes, new) if node is not None and node != old)
        return self._problem.place(stage.start, stage.stop, nodes)
