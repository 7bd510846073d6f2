"""The table style and the text that the output of several commands shares."""

from rich import box
from rich.table import Column, Table
from rich.text import Text

from shardpipe.api.status import SourceStatus


def new_table(*columns: Column | str, compact: bool = False) -> Table:
    return Table(
        *columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=compact
    )


def numeric_columns(*headings: str) -> list[Column]:
    return [Column(heading, justify="right", no_wrap=True) for heading in headings]


def plain(text: str) -> Text:
    """Escape text from a model, so that neither Rich markup nor terminal codes take effect."""
    return Text("".join(char if char.isprintable() or char == "\n" else "?" for char in text))


def describe_source(source: SourceStatus) -> str:
    if source.message:
        return f"{source.state}. {source.message}"
    if source.recorder and source.motion:
        return f"Motion: {source.node} is a recorder."
    return "Motion." if source.motion else f"{source.state}."
