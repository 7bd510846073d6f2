"""`spatial`: each member computes a strip, or a tile of a grid, of every feature map."""

import math
from collections.abc import Sequence
from itertools import groupby

from shardpipe.api.graph_metadata import GraphMetadata
from shardpipe.splits.graph_builder import GraphBuilder
from shardpipe.splits.spatial.exchanges import schedule
from shardpipe.splits.spatial.geometry import layouts, strips
from shardpipe.splits.spatial.guard import GuardedSpan
from shardpipe.splits.spatial.phases import TiledSpan
from shardpipe.splits.spatial.rules import TilingRule, tiling_rule
from shardpipe.splits.spatial.tiling import add_span
from shardpipe.splits.split import Segment, Split, SplitEffect


class SpatialSplit(Split):
    name = "spatial"
    applies_to = "convolution"

    def effect(self, metadata: GraphMetadata, operators: range) -> SplitEffect | None:
        rules = [rule for index in operators if (rule := tiling_rule(metadata, index))]
        if len(rules) < len(operators):
            return None
        shape = rules[-1].shape
        (axis,) = strips(shape, [1]).axes
        work = sum(rule.work for rule in rules)
        halo_bytes, halo_work = 0.0, 0.0
        for rule in rules:
            if rule.windows and len(rule.shape) == len(shape):
                window = rule.windows[axis]
                rows = max(window.kernel_size - window.stride, 0) / 2  # The halo on one side.
                size_bytes = metadata.tensors[rule.operator.inputs[0]].size_bytes
                halo_bytes += size_bytes * rows / window.size
                halo_work += rule.work * rows / window.size
        return SplitEffect(
            max_parts=shape[axis],
            takes="strips",
            gives="strips",
            leads=any(rule.windows for rule in rules),
            parallel=1 - sum(rule.work * rule.repeated for rule in rules) / work,
            divides_weights=False,
            halo_bytes=math.ceil(halo_bytes),
            halo_work=halo_work / work,
        )

    def rewrite(self, builder: GraphBuilder, operators: range, segment: Segment) -> None:
        rules = [rule for index in operators if (rule := tiling_rule(builder.metadata, index))]
        for _, group in groupby(rules, lambda rule: (len(rule.shape), rule.is_dynamic)):
            _rewrite_span(builder, list(group), segment)


def _rewrite_span(builder: GraphBuilder, rules: Sequence[TilingRule], segment: Segment) -> None:
    if not any(rule.windows for rule in rules):
        for rule in rules:
            builder.keep_operator(rule.index, segment.members[0])
        return
    span = TiledSpan(builder, rules)
    shape = max(rules, key=lambda rule: rule.work).shape
    if rules[0].is_dynamic:
        grid = strips(shape, segment.shares, extra_rows=1)  # The leader discards some rows.
        best = schedule(span, grid, segment._replace(may_overlap=False))
        GuardedSpan(builder, span, best.grid, segment.members).add(best.phases)
        return
    schedules = (schedule(span, grid, segment) for grid in layouts(shape, segment.shares))
    best = min(schedules, key=lambda option: option.seconds)
    add_span(builder, span, best, segment.members)
