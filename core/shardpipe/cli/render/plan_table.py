"""Renders a plan as tables for the terminal."""

from collections.abc import Iterator

from rich.console import Group, RenderableType
from rich.table import Column, Table
from rich.text import Text

from shardpipe.api.flow import Gate
from shardpipe.api.plan import ModelPart, Plan, Shard, Stage, StageSegment
from shardpipe.cli.render.text import new_table, numeric_columns, plain
from shardpipe.diagram.bottleneck import predicted_bottleneck
from shardpipe.units import MIB, format_bytes, format_rate, format_seconds

_LAYER_WIDTH = 21  # Characters.
_MAX_REPLICAS = 16  # A stage's further replicas share one row.
_MAX_SEGMENTS = 12  # With more, the segments that are split alike share a row.


def plan_table(plan: Plan) -> RenderableType:
    """Render a row for each node, then the prediction and the notes. It fits 80 columns."""
    names = Column("Node", overflow="fold"), Column("Layers", overflow="fold")
    figures = numeric_columns("Weights", "Memory MiB", "Time", "Load")
    table = new_table(*numeric_columns("Stage"), *names, *figures, compact=True)
    several_steps = len({shard.step for stage in plan.stages for shard in stage.shards}) > 1
    groups: list[RenderableType] = []
    for number, stage in enumerate(plan.stages, 1):
        for cells in _node_rows(plan, stage, several_steps):
            table.add_row(str(number), *map(plain, cells))
        if stage.segments:
            groups += [_group_table(number, stage, several_steps), Text()]

    lines = [
        f"Predicted: {format_rate(plan.predicted.throughput)} requests/s, "
        f"{format_seconds(plan.predicted.latency_seconds)} latency",
        f"Bottleneck: {predicted_bottleneck(plan).place}",
        f"Splits: {', '.join(plan.splits) or 'none'}",
    ]
    if rates := [f"{step} {100 * rate:.3g}%" for step, rate in plan.rates.items()]:
        lines.append(f"Rates of use: {', '.join(rates)}")
    lines += [*plan.notes, *_fallback_lines(plan)]
    return Group(table, Text(), *groups, *map(plain, lines))


def _node_rows(plan: Plan, stage: Stage, several_steps: bool) -> Iterator[tuple[str, ...]]:
    for replica in stage.replicas[:_MAX_REPLICAS]:
        for name in replica.members:
            node = plan.node(name)
            shards = [
                s for s, holder in zip(stage.shards, replica.nodes, strict=True) if holder == name
            ]
            if replica is not stage.replicas[0]:
                counterpart = stage.replicas[0].members[replica.members.index(name)]
                layers = f"as {counterpart}" if stage.segments else "the same"
            elif stage.segments:
                layers = f"{len(shards)} shard{'s' * (len(shards) > 1)}, see below"
            else:
                layers = "\n".join(_describe_layers(shard, several_steps) for shard in shards)
            yield (
                name,
                layers,
                format_bytes(sum(shard.weight_bytes for shard in shards)),
                f"{node.memory_bytes / MIB:.0f} of {node.budget_bytes / MIB:.0f}",
                format_seconds(replica.seconds),
                f"{node.utilization:.0%}",
            )
    if rest := stage.replicas[_MAX_REPLICAS:]:
        yield f"{sum(len(replica.members) for replica in rest)} more", "the same"


def _group_table(number: int, stage: Stage, several_steps: bool) -> Table:
    """Render the segments of a stage that a group runs: their layers, split and shares."""
    gates = {shard.step for shard in stage.shards if isinstance(shard.program, Gate)}
    merged: dict[object, list[StageSegment]] = {}
    should_merge = len(stage.segments) > _MAX_SEGMENTS
    for segment in (segment for segment in stage.segments if segment.step not in gates):
        key = segment.step, segment.split, segment.members, segment.shares
        merged.setdefault(key if should_merge else segment, []).append(segment)
    layer_column = Column(f"Layers of stage {number}", overflow="fold")
    table = new_table(layer_column, Column("Split", no_wrap=True), "Shares", compact=True)
    for first, *others in merged.values():
        layers = f"{first.step}: " * several_steps + _tail(first.first_layer, _LAYER_WIDTH)
        if others:
            layers += f" and {sum(s.stop - s.start for s in (first, *others)) - 1} more"
        elif first.stop - first.start > 1:
            layers += f" to {_tail(first.last_layer, _LAYER_WIDTH)}"
        shares = _describe_shares(first, stage.replicas[0].members)
        table.add_row(plain(layers), plain(first.split or "whole"), plain(shares))
    return table


def _describe_shares(segment: StageSegment, members: tuple[str, ...]) -> str:
    names, total = [members[member] for member in segment.members], sum(segment.shares)
    if len(set(segment.shares)) == 1:
        return f"all {len(names)} alike" if len(names) == len(members) else ", ".join(names)
    percents = ":".join(f"{100 * share / total:.0f}" for share in segment.shares)
    return f"all, {percents}" if tuple(names) == members else f"{', '.join(names)}, {percents}"


def _describe_layers(shard: Shard, several_steps: bool) -> str:
    if not isinstance(shard.program, ModelPart):
        return shard.step
    lines = [f"{shard.step}:"] if several_steps else []
    lines.append(_tail(shard.first_layer, _LAYER_WIDTH))
    if shard.last_layer != shard.first_layer:
        lines.append(f"to {_tail(shard.last_layer, _LAYER_WIDTH - 3)}")
    return "\n".join(lines)


def _tail(name: str, width: int) -> str:
    """Keep the end of a long layer name. Names are paths, so they differ most at the end."""
    return name if len(name) <= width else f"…{name[1 - width :]}"


def _fallback_lines(plan: Plan) -> list[str]:
    if essential := [name for name, fallback in plan.fallbacks.items() if fallback is None]:
        return [f"No fallback for the loss of {', '.join(essential)}: the rest can't hold it all."]
    rates = [fallback.predicted.throughput for fallback in plan.fallbacks.values() if fallback]
    if not rates:
        return []
    share = min(rates) / plan.predicted.throughput
    return [f"Losing any one node leaves at least {share:.0%} of the throughput."]
