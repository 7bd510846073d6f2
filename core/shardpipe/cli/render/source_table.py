"""Renders the status of sources for the terminal."""

from collections.abc import Sequence

from rich import box
from rich.table import Table

from shardpipe.api.source import SourceStatus
from shardpipe.cli.render.plan_table import plain


def source_table(sources: Sequence[SourceStatus]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in ("Source", "Node"):
        table.add_column(heading, no_wrap=True)
    for heading in ("Frames", "Dropped"):
        table.add_column(heading, justify="right", no_wrap=True)
    table.add_column("State", overflow="fold")
    for source in sources:
        cells = (source.name, source.node, str(source.frames), str(source.dropped))
        table.add_row(*map(plain, (*cells, describe_source(source))))
    return table


def describe_source(source: SourceStatus) -> str:
    if source.message:
        return f"{source.state}. {source.message}"
    if source.recorder and source.motion:
        return f"Motion: {source.node} is a recorder."
    return "Motion." if source.motion else f"{source.state}."
