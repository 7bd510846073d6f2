"""Measurements kept on disk. A file that can't be read is only a measurement to make again."""

import os
import platform
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import msgspec
import onnxruntime as ort

from shardpipe.api.value import Value, fingerprint
from shardpipe.models.atomic_write import write_atomically
from shardpipe.models.cache import ModelCache

FORMAT_VERSION = 6
"""Raised whenever a figure changes its meaning, or a graph its numbering of operators."""

_Stored = TypeVar("_Stored", bound=Value)


def measurement_file(cache: ModelCache, kind: str, *key: object) -> Path:
    """Where a measurement of `key` lies, if made with this runtime on this kind of processor."""
    name = fingerprint(FORMAT_VERSION, ort.__version__, _processor(), *key)
    return cache.measurements / f"{kind}-{name}.json"


def load(file: Path, stored: type[_Stored]) -> _Stored | None:
    with suppress(OSError):
        os.utime(file)  # The cache evicts what has not been used for longest.
    try:
        return msgspec.json.decode(file.read_bytes(), type=stored)
    except (OSError, ValueError, msgspec.DecodeError):
        return None


def save(file: Path, value: Value) -> None:
    write_atomically(file, msgspec.json.encode(value))


def _processor() -> list[str]:
    lines = {platform.machine()}
    with suppress(OSError):
        lines.update(
            line
            for line in Path("/proc/cpuinfo").read_text().splitlines()
            if line.lower().startswith(("model", "cpu family", "cpu part"))
        )
    return sorted(lines)
