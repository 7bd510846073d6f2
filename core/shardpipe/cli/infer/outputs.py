"""The answer of `shardpipe infer`: as tables, as JSON, or in files."""

import re
import sys
import zipfile
from pathlib import Path

import numpy as np
from rich.console import Console
from rich.table import Table
from rich.text import Text

from shardpipe.arrays import Array, Arrays, datatype_of
from shardpipe.protocol.body import encode_outputs

_SHOWN_ELEMENTS = 8
_MAX_LABEL_ROWS = 200


def print_json(outputs: Arrays) -> None:
    for part in encode_outputs(outputs).parts:
        sys.stdout.write(str(part, "utf-8"))
    print()


def in_one_line(outputs: Arrays) -> str:
    """For results that come many times a second."""
    return "  ".join(f"{name}: {_brief(array)}" for name, array in outputs.items())


def print_tables(outputs: Arrays) -> None:
    rest = dict(outputs)
    tables = []
    for name, labels in outputs.items():
        if labels.dtype != object or labels.ndim not in (1, 2) or labels.size > _MAX_LABEL_ROWS:
            continue
        alike = [n for n, a in rest.items() if a.shape == labels.shape and a.dtype.kind == "f"]
        if alike and labels.size:
            tables.append(_label_table(name, rest.pop(name), alike[0], rest.pop(alike[0])))
    if rest:
        tables.append(_summary_table(rest))
    console = Console()
    for index, table in enumerate(tables):
        if index:
            console.line()
        console.print(table)


def save_outputs(outputs: Arrays, path: Path) -> None:
    """BYTES become numpy's own byte strings, which load without pickle."""
    arrays = {name: a.astype(bytes) if a.dtype == object else a for name, a in outputs.items()}
    if path.suffix.lower() == ".npz":
        # np.savez would take an output called `file` for its own parameter.
        with zipfile.ZipFile(path, "w") as archive:
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, array)
    else:
        path.mkdir(parents=True, exist_ok=True)
        for name, array in arrays.items():
            np.save(path / f"{_file_name(name)}.npy", array)


def _file_name(tensor: str) -> str:
    """Tensor names often hold slashes. Escaped as in a URL, different names stay different."""
    return re.sub(r"[/\\%\0]", lambda match: f"%{ord(match[0]):02X}", tensor)


def _label_table(label_name: str, labels: Array, score_name: str, scores: Array) -> Table:
    labels, scores = np.atleast_2d(labels), np.atleast_2d(scores)
    batched = len(labels) > 1
    table = _table(*(["item"] if batched else []), label_name, score_name)
    for (item, rank), label in np.ndenumerate(labels):
        number = ["" if rank else str(item + 1)] if batched else []
        table.add_row(*number, Text(_element(label)), f"{scores[item, rank]:.4f}")
    return table


def _summary_table(outputs: Arrays) -> Table:
    table = _table("output", "type", "values")
    for name, array in outputs.items():
        kind = f"{datatype_of(array)} {list(array.shape)}"
        table.add_row(Text(name), Text(kind), Text(_summary(array)))
    return table


def _brief(array: Array) -> str:
    if array.size <= _SHOWN_ELEMENTS or array.dtype == object:
        return _summary(array)
    return f"max {_element(array.max())} at {_peak(array)}"


def _peak(array: Array) -> list[int]:
    return [int(index) for index in np.unravel_index(array.argmax(), array.shape)]


def _summary(array: Array) -> str:
    shown = ", ".join(map(_element, array.flat[:_SHOWN_ELEMENTS]))
    if array.size <= _SHOWN_ELEMENTS:
        return shown
    if array.dtype == object:
        return f"{shown}, ..."
    peak = _peak(array)
    with np.errstate(all="ignore"):
        mean = array.mean(dtype=np.float64)
    return (
        f"{shown}, ...\n"
        f"min {_element(array.min())}, mean {mean:.5g}, max {_element(array.max())} at {peak}"
    )


def _element(value: object) -> str:
    if isinstance(value, bytes):
        text = value[:200].decode(errors="replace")
        is_text = text.isprintable() and "\N{REPLACEMENT CHARACTER}" not in text
        return text if is_text and len(value) <= 200 else f"{value[:24]!r} ({len(value)} bytes)"
    return f"{value:.5g}" if isinstance(value, np.floating) else str(value)


def _table(*headers: str) -> Table:
    table = Table(box=None, pad_edge=False)
    for header in headers:
        table.add_column(Text(header), overflow="fold")
    return table
