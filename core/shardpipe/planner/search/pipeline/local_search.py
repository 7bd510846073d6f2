"""Local search: small changes to a layout, judged by the full cost model."""

from collections.abc import Callable, Iterator
from typing import Any

from shardpipe.planner.cost.estimate import Estimate, estimate, place
from shardpipe.planner.cost.objective import Objective
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.planner.model.layout import Layout, Placement, used_nodes, with_stage
from shardpipe.planner.model.shard_candidates import RewriteCache

Order = Callable[[Estimate], tuple[Any, ...]]

_MAX_TRIES = 400
"""A count rather than a time, so that the same inputs give the same plan on any machine."""
_SHIFTS = (-1, 1, -2, 2, -3, 3)


class LocalSearch:
    """It changes only stages whose replicas are single nodes."""

    def __init__(self, workshop: RewriteCache, machines: ClusterIndex, goal: Objective) -> None:
        self._workshop, self.chain, self.machines, self.goal = (
            workshop,
            workshop.chain,
            machines,
            goal,
        )

    @property
    def tries(self) -> int:
        """Each takes the longer, the more nodes there are."""
        return min(_MAX_TRIES, _MAX_TRIES * 6 // len(self.machines))

    def judge(self, layout: Layout) -> Estimate | None:
        if self.chain.gates and any(stage.first in self.chain.gates for stage in layout[1:]):
            return None  # Rows would leave their node only to be dropped.
        return estimate(self._workshop, self.machines, layout) if self.goal.allows(layout) else None

    def polish(self, start: Estimate, order: Order, extra_cuts: tuple[int, ...] = ()) -> Estimate:
        """Take the first change that ranks lower in `order`, until none does."""
        best, best_key = start, order(start)
        tried = {start.layout}
        changes = self.changes(best.layout, best.slowest_stage, extra_cuts)
        while len(tried) < self.tries and (layout := next(changes, None)):
            if layout in tried:
                continue
            tried.add(layout)
            if (found := self.judge(layout)) and (key := order(found)) < best_key:
                best, best_key = found, key
                changes = self.changes(best.layout, best.slowest_stage, extra_cuts)
        return best

    def changes(self, layout: Layout, focus: int, extra_cuts: tuple[int, ...]) -> Iterator[Layout]:
        """The layouts one change away, beginning with the changes to the stage `focus`."""
        idle = sorted(set(range(len(self.machines))).difference(used_nodes(layout)))
        plain = {index for index, stage in enumerate(layout) if not stage.segments}
        for index in sorted(sorted(plain), key=lambda index: abs(index - focus)):
            yield from self._repacked(layout, index)
            for left in (index - 1, index):
                if {left, left + 1} <= plain:
                    yield from self._recut(layout, left, extra_cuts)
            yield from self._restaffed(layout, index, idle)

    def _repacked(self, layout: Layout, index: int) -> Iterator[Layout]:
        stage = layout[index]
        for packed in (self.chain.worth_packing(stage.first, stage.stop), frozenset[int]()):
            yield with_stage(layout, index, stage._replace(packed=packed))

    def _recut(self, layout: Layout, index: int, extra_cuts: tuple[int, ...]) -> Iterator[Layout]:
        """Move or remove the cut after the stage `index`."""
        head, (left, right), tail = layout[:index], layout[index : index + 2], layout[index + 2 :]
        for nodes in (left.nodes + right.nodes, left.nodes, right.nodes):
            yield (*head, self._place(left.first, right.stop, nodes), *tail)
        for cut in (*extra_cuts, *(left.stop + shift for shift in _SHIFTS)):
            if left.first < cut < right.stop:
                before = self._place(left.first, cut, left.nodes)
                yield (*head, before, self._place(cut, right.stop, right.nodes), *tail)

    def _restaffed(self, layout: Layout, index: int, idle: list[int]) -> Iterator[Layout]:
        """Have the stage `index` take a node, give one up, or trade one for another."""
        homes = {node: home for home, stage in enumerate(layout) for node in stage.nodes}
        others = [*idle, *(node for node, home in homes.items() if home != index)]
        others = [n for n in others if n not in homes or not layout[homes[n]].segments]
        for given in (None, *layout[index].nodes):
            for taken in (None, *others):
                moved = {given: None if taken is None else homes.get(taken), taken: index}
                yield self._rehomed(layout, homes, moved)

    def _rehomed(
        self, layout: Layout, homes: dict[int, int], moved: dict[int | None, int | None]
    ) -> Layout:
        stages = list(layout)
        for node, home in moved.items():
            if node is not None and node in homes:
                stage = stages[homes[node]]
                rest = tuple(other for other in stage.nodes if other != node)
                stages[homes[node]] = stage._replace(nodes=rest)
            if node is not None and home is not None:
                stages[home] = stages[home]._replace(nodes=(*stages[home].nodes, node))
        return tuple(
            new if new is old else self._place(new.first, new.stop, new.nodes)
            for old, new in zip(layout, stages, strict=True)
        )

    def _place(self, first: int, stop: int, nodes: tuple[int, ...]) -> Placement:
        return place(self.chain, self.machines, first, stop, nodes)
