"""Writes a fetched file to disk, while hashing it and reporting progress."""

import hashlib
import os
from collections.abc import Callable
from typing import IO

from shardpipe.api.control import Progress
from shardpipe.units import MIB

CHUNK_BYTES = MIB // 4

_SYNC_BYTES = 64 * MIB
"""The interval between fsyncs: dirty pages count against a container's memory."""


class Sink:
    def __init__(
        self,
        file: IO[bytes],
        activity: str,
        report: Callable[[Progress], None] = lambda progress: None,
        make_room: Callable[[int], None] = lambda size_bytes: None,
    ) -> None:
        self._file = file
        self._activity = activity
        self._report = report
        self._make_room = make_room
        self._hash = hashlib.sha256()
        self._total_bytes: int | None = None
        self.size_bytes = 0

    def start(self, total_bytes: int | None) -> None:
        """Start the file, discarding what an earlier attempt wrote."""
        self._file.seek(0)
        self._file.truncate()
        self._hash = hashlib.sha256()
        self._total_bytes = total_bytes
        self.size_bytes = 0
        self._make_room(total_bytes or 0)
        self._report(Progress(self._activity, 0, total_bytes))

    def write(self, chunk: bytes) -> None:
        self._file.write(chunk)
        self._hash.update(chunk)
        self.size_bytes += len(chunk)
        if self.size_bytes % _SYNC_BYTES < len(chunk):
            self._sync()
        self._report(Progress(self._activity, self.size_bytes, self._total_bytes))

    def finish(self) -> str:
        """Flush the file to disk, and return its SHA-256."""
        self._sync()
        return self._hash.hexdigest()

    def _sync(self) -> None:
        self._file.flush()
        os.fsync(self._file.fileno())
