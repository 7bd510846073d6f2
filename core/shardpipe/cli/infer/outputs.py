"""Writes the outputs of `shardpipe infer`: as tables, as JSON, a line per frame, or to files."""

import re
import sys
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from shardpipe.arrays import Array, Arrays, datatype_of
from shardpipe.errors import InputError
from shardpipe.protocol.body import encode_outputs
from shardpipe.protocol.frame_result import FrameResult, encode_result

_SHOWN_ELEMENTS = 8
_MAX_LABEL_ROWS = 200

OnResult = Callable[[FrameResult, Arrays], None]


@dataclass(frozen=True)
class OutputWriter:
    as_json: bool
    save: Path | None

    def write(self, outputs: Arrays) -> None:
        if self.save:
            with _explaining_errors(self.save):
                _save_outputs(outputs, self.save)
        if self.as_json:
            for part in encode_outputs(outputs).parts:
                sys.stdout.write(str(part, "utf-8"))
            print()
        else:
            _print_tables(outputs)

    def for_frames(self) -> OnResult:
        """Prepare the folder to save to, and return the callback for each frame's result."""
        if self.save and self.save.suffix.lower() == ".npz":
            raise InputError("For video, --save takes a folder, which gets a file for each frame.")
        if self.save:
            with _explaining_errors(self.save):
                self.save.mkdir(parents=True, exist_ok=True)
        return self._write_frame

    def _write_frame(self, result: FrameResult, outputs: Arrays) -> None:
        if self.save and outputs:
            with _explaining_errors(self.save):
                _save_outputs(outputs, self.save / f"{result.frame:08}.npz")
        if self.as_json:
            print(encode_result(result, outputs).decode(), flush=True)
        elif result.error:
            print(f"frame {result.frame} failed: {result.error}", file=sys.stderr)
        elif outputs:
            line = "  ".join(f"{name}: {_one_line_summary(a)}" for name, a in outputs.items())
            print(f"frame {result.frame}  {line}", flush=True)


@contextmanager
def _explaining_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Can't save to {path}: {error.strerror}.") from error


def _print_tables(outputs: Arrays) -> None:
    """Print labels beside the scores of the same shape, and a summary of the other outputs."""
    rest = dict(outputs)
    tables = []
    for name, labels in outputs.items():
        if labels.dtype != object or labels.ndim not in (1, 2) or labels.size > _MAX_LABEL_ROWS:
            continue
        scores = [n for n, a in rest.items() if a.shape == labels.shape and a.dtype.kind == "f"]
        if scores and labels.size:
            tables.append(_label_table(name, rest.pop(name), scores[0], rest.pop(scores[0])))
    if rest:
        tables.append(_summary_table(rest))
    console = Console()
    for index, table in enumerate(tables):
        if index:
            console.line()
        console.print(table)


def _save_outputs(outputs: Arrays, path: Path) -> None:
    """Save to an .npz file or a folder. BYTES become numpy byte strings, to load without pickle."""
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
            # Tensor names often have slashes. Percent-encoding keeps distinct names distinct.
            stem = re.sub(r"[/\\%\0]", lambda match: f"%{ord(match[0]):02X}", name)
            np.save(path / f"{stem}.npy", array)


def _label_table(label_name: str, labels: Array, score_name: str, scores: Array) -> Table:
    labels, scores = np.atleast_2d(labels), np.atleast_2d(scores)
    batched = len(labels) > 1
    table = _table(*(["item"] if batched else []), label_name, score_name)
    for (item, rank), label in np.ndenumerate(labels):
        number = ["" if rank else str(item + 1)] if batched else []  # Only on an item's first row.
        table.add_row(*number, Text(_format(label)), f"{scores[item, rank]:.4f}")
    return table


def _summary_table(outputs: Arrays) -> Table:
    table = _table("output", "type", "values")
    for name, array in outputs.items():
        kind = f"{datatype_of(array)} {list(array.shape)}"
        table.add_row(Text(name), Text(kind), Text(_summary(array)))
    return table


def _one_line_summary(array: Array) -> str:
    if array.size <= _SHOWN_ELEMENTS or array.dtype == object:
        return _summary(array)
    return _describe_maximum(array)


def _describe_maximum(array: Array) -> str:
    position = [int(index) for index in np.unravel_index(array.argmax(), array.shape)]
    return f"max {_format(array.max())} at {position}"


def _summary(array: Array) -> str:
    shown = ", ".join(map(_format, array.flat[:_SHOWN_ELEMENTS]))
    if array.size <= _SHOWN_ELEMENTS:
        return shown
    if array.dtype == object:
        return f"{shown}, ..."
    with np.errstate(all="ignore"):
        mean = array.mean(dtype=np.float64)
    return f"{shown}, ...\nmin {_format(array.min())}, mean {mean:.5g}, {_describe_maximum(array)}"


def _format(value: object) -> str:
    if isinstance(value, bytes):
        text = value[:200].decode(errors="replace")
        is_text = text.isprintable() and "\N{REPLACEMENT CHARACTER}" not in text
        return text if is_text and len(value) <= 200 else f"{value[:24]!r} ({len(value)} bytes)"
    return f"{value:.5g}" if isinstance(value, np.floating) else str(value)


def _table(*headers: str) -> Table:
    return Table(*(Column(Text(h), overflow="fold") for h in headers), box=None, pad_edge=False)
