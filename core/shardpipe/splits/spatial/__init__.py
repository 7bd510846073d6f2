"""`spatial`: each member computes a strip, or a cell of a grid, of every feature map."""

import math
from collections.abc import Sequence
from itertools import groupby

from shardpipe.api.graph_metadata import GraphMetadata
from shardpipe.splits.graph_builder import GraphBuilder
from shardpipe.splits.spatial.exchanges import schedule
from shardpipe.splits.spatial.grid import layouts, strips
from shardpipe.splits.spatial.guard import GuardedRun
from shardpipe.splits.spatial.rules import Rule, rule
from shardpipe.splits.spatial.run import Run
from shardpipe.splits.spatial.tiling import add_run
from shardpipe.splits.split import Segment, SplitEffect


class Spatial:
    name = "spatial"

    def division(self, metadata: GraphMetadata, operators: range) -> SplitEffect | None:
        rules = [found for index in operators if (found := rule(metadata, index))]
        if len(rules) < len(operators):
            return None
        shape = rules[-1].shape
        (axis,) = strips(shape, [1]).axes
        work = sum(found.work for found in rules)
        border_bytes, border_work = 0.0, 0.0
        for found in rules:
            if found.windows and len(found.shape) == len(shape):
                window = found.windows[axis]
                rows = max(window.span - window.stride, 0) / 2
                size_bytes = metadata.tensors[found.operator.inputs[0]].size_bytes
                border_bytes += size_bytes * rows / window.size
                border_work += found.work * rows / window.size
        return SplitEffect(
            most_parts=shape[axis],
            takes="strips",
            gives="strips",
            leads=any(found.windows for found in rules),
            parallel=1 - sum(found.work * found.repeated for found in rules) / work,
            divides_weights=False,
            border_bytes=math.ceil(border_bytes),
            border_work=border_work / work,
        )

    def rewrite(self, draft: GraphBuilder, operators: range, segment: Segment) -> None:
        rules = [found for index in operators if (found := rule(draft.metadata, index))]
        for _, alike in groupby(rules, lambda found: (len(found.shape), found.is_free)):
            _rewrite_run(draft, list(alike), segment)


def _rewrite_run(draft: GraphBuilder, rules: Sequence[Rule], segment: Segment) -> None:
    if not any(found.windows for found in rules):
        for found in rules:
            draft.keep_operator(found.index, segment.members[0])
        return
    run = Run(draft, rules)
    shape = max(rules, key=lambda found: found.work).shape
    if rules[0].is_free:
        grid = strips(shape, segment.shares, handicap=1)
        best = schedule(run, grid, segment._replace(may_overlap=False))
        GuardedRun(draft, run, best.grid, segment.members).add(best.phases)
        return
    schedules = (schedule(run, grid, segment) for grid in layouts(shape, segment.shares))
    best = min(schedules, key=lambda found: found.seconds)
    add_run(draft, run, best.grid, best.phases, best.overlapped, segment.members)
