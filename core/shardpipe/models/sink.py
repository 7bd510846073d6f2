"""Writes a fetched file to disk, while hashing it and reporting progress."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import IO

from shardpipe.api.control import Progress
from shardpipe.units import MIB

CHUNK_BYTES = MIB // 4

_SYNC_BYTES = 64 * MIB  # Between fsyncs, since dirty pages count against a container's memory.


@dataclass
class Sink:
    file: IO[bytes]
    activity: str  # The text of progress reports, such as "Downloading model.onnx".
    report: Callable[[Progress], None] = lambda progress: None
    make_room: Callable[[int], None] = lambda size_bytes: None

    def __post_init__(self) -> None:
        self._hash = hashlib.sha256()
        self._total_bytes: int | None = None
        self.size_bytes = 0

    def start(self, total_bytes: int | None) -> None:
        """Start the file, discarding what an earlier attempt wrote."""
        self.file.seek(0)
        self.file.truncate()
        self._hash = hashlib.sha256()
        self._total_bytes = total_bytes
        self.size_bytes = 0
        self.make_room(total_bytes or 0)
        self.report(Progress(self.activity, 0, total_bytes))

    def write(self, chunk: bytes) -> None:
        self.file.write(chunk)
        self._hash.update(chunk)
        self.size_bytes += len(chunk)
        if self.size_bytes % _SYNC_BYTES < len(chunk):  # This chunk crossed a multiple of it.
            self._sync()
        self.report(Progress(self.activity, self.size_bytes, self._total_bytes))

    def finish(self) -> str:
        """Flush the file to disk, and return its SHA-256."""
        self._sync()
        return self._hash.hexdigest()

    def _sync(self) -> None:
        self.file.flush()
        os.fsync(self.file.fileno())
