"""Caches measurements on disk. An unreadable file counts as a cache miss."""

import os
import platform
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import msgspec
import onnxruntime as ort

from shardpipe.api.value import Value, fingerprint
from shardpipe.models.cache import ModelCache, write_atomically

FORMAT_VERSION = 6
"""Increment it when a figure changes its meaning, or graphs number their operators differently."""

_Stored = TypeVar("_Stored", bound=Value)


def measurement_file(cache: ModelCache, kind: str, *key: object) -> Path:
    """Return the file for `key`. Its name also depends on the runtime's version and the CPU."""
    name = fingerprint(FORMAT_VERSION, ort.__version__, _processor(), *key)
    return cache.measurements / f"{kind}-{name}.json"


def load(file: Path, kind: type[_Stored]) -> _Stored | None:
    with suppress(OSError):
        os.utime(file)  # The model cache evicts the least recently used files.
    try:
        return msgspec.json.decode(file.read_bytes(), type=kind)
    except (OSError, ValueError, msgspec.DecodeError):
        return None


def save(file: Path, value: Value) -> None:
    write_atomically(file, msgspec.json.encode(value))


def _processor() -> list[str]:
    lines = {platform.machine()}
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.lower().startswith(("model", "cpu family", "cpu part")):
                lines.add(line)
    return sorted(lines)
