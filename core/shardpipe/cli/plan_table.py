"""A plan as a table for the terminal."""

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from shardpipe.api.plan import ModelPart, Plan, Shard, Stage
from shardpipe.units import MIB, format_bytes, format_seconds

_LAYER_WIDTH = 21
_SATURATED = 0.999


def plan_table(plan: Plan) -> RenderableType:
    """One row for each node, then the prediction and the notes. Fits 80 columns."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    table.add_column("Stage", justify="right", no_wrap=True)
    table.add_column("Node", overflow="fold")
    table.add_column("Layers", overflow="fold")
    for heading in ("Weights", "Memory MiB", "Time", "Load"):
        table.add_column(heading, justify="right", no_wrap=True)

    nodes = {node.name: node for node in plan.nodes}
    several_steps = len({shard.step for stage in plan.stages for shard in stage.shards}) > 1
    for number, stage in enumerate(plan.stages, 1):
        layers = "\n".join(_layers(shard, several_steps) for shard in stage.shards)
        for replica in stage.replicas:
            node = nodes[replica.nodes[0]]
            cells = (
                str(number),
                node.name,
                layers if replica is stage.replicas[0] else "the same",
                format_bytes(sum(shard.weight_bytes for shard in stage.shards)),
                f"{node.memory_bytes / MIB:.0f} of {node.budget_bytes / MIB:.0f}",
                format_seconds(replica.seconds),
                f"{node.utilization:.0%}",
            )
            table.add_row(*map(plain, cells))

    throughput = plan.predicted.throughput
    lines = [
        f"Predicted: {throughput:.{0 if throughput >= 100 else 1 if throughput >= 1 else 3}f} "
        f"requests/s, {format_seconds(plan.predicted.latency_seconds)} latency",
        f"Bottleneck: {_bottleneck(plan)}",
        f"Splits: {', '.join(plan.splits) or 'none'}",
        *plan.notes,
        *_losses(plan),
    ]
    return Group(table, Text(), *map(plain, lines))


def plain(text: str) -> Text:
    """Names come from models, so neither markup nor a terminal's escape codes may take effect."""
    return Text("".join(char if char.isprintable() or char == "\n" else "?" for char in text))


def _layers(shard: Shard, several_steps: bool) -> str:
    if not isinstance(shard.program, ModelPart):
        return shard.step
    lines = [f"{shard.step}:"] if several_steps else []
    lines.append(_tail(shard.first_layer, _LAYER_WIDTH))
    if shard.last_layer != shard.first_layer:
        lines.append(f"to {_tail(shard.last_layer, _LAYER_WIDTH - 3)}")
    return "\n".join(lines)


def _tail(name: str, width: int) -> str:
    """Exporters name layers by their path, so the end of a name tells most."""
    return name if len(name) <= width else f"…{name[1 - width :]}"


def _rate(stage: Stage) -> float:
    return sum(1 / replica.seconds for replica in stage.replicas)


def _bottleneck(plan: Plan) -> str:
    number, stage = min(enumerate(plan.stages, 1), key=lambda pair: _rate(pair[1]))
    if plan.predicted.throughput < _SATURATED * _rate(stage):
        return "the gateway's link"
    names = dict.fromkeys(name for replica in stage.replicas for name in replica.nodes)
    return f"stage {number}, on {', '.join(names)}"


def _losses(plan: Plan) -> list[str]:
    if needed := [name for name, fallback in plan.fallbacks.items() if fallback is None]:
        return [f"No fallback for the loss of {', '.join(needed)}: the rest can't hold it all."]
    rates = [fallback.predicted.throughput for fallback in plan.fallbacks.values() if fallback]
    if not rates:
        return []
    share = min(rates) / plan.predicted.throughput
    return [f"Losing any one node leaves at least {share:.0%} of the throughput."]
