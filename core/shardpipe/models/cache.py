"""A node's cache of fetched files: where they lie, and which go when it is full.

    v1/entries/<digest>/   the files as they came, the prepared graph and its shards
    v1/receipts/<key>      what a URI held when it was last fetched
    v1/staging/<key>/      a fetch under way, which becomes an entry by one rename
    v1/locks/              one file for each digest and key
    measurements/          profiles of steps, and this machine's speed

The locks are flocks, so those of a process that dies go with it.
"""

import errno
import fcntl
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from shardpipe.errors import InputError, UnavailableError
from shardpipe.models.sources import home_expanded
from shardpipe.units import GIB, parse_bytes

CACHE_VARIABLE = "SHARDPIPE_CACHE"
LIMIT_VARIABLE = "SHARDPIPE_CACHE_LIMIT"
DEFAULT_LIMIT_BYTES = 8 * GIB

LAYOUT_VERSION = 1
"""Raised whenever an entry written by one release would be misread by another."""

ORIGINAL = Path("files", "shardpipe-original")
"""Within an entry. External data lies beside it, under the names that the model uses."""

_FRESH_SECONDS = 3600
"""A measurement that was used this recently stays, as the model that it is of does."""


def default_cache_root() -> Path:
    if root := os.environ.get(CACHE_VARIABLE):
        return home_expanded(root)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "shardpipe"


def _limit_bytes() -> int:
    try:
        return parse_bytes(os.environ.get(LIMIT_VARIABLE) or DEFAULT_LIMIT_BYTES)
    except InputError as error:
        raise InputError(f"{LIMIT_VARIABLE}: {error}") from error


class ModelCache:
    """Any number of processes may share one root."""

    def __init__(self, root: Path) -> None:
        self.root = root.absolute()
        self._layout = self.root / f"v{LAYOUT_VERSION}"
        self.measurements = self.root / "measurements"

    def directory(self, digest: str) -> Path:
        """An entry. It is complete if it exists."""
        return self._layout / "entries" / digest

    def original(self, digest: str) -> Path:
        """The model or label file as it came."""
        return self.directory(digest) / ORIGINAL

    def receipt(self, key: str) -> Path:
        return self._layout / "receipts" / key

    def staging(self, key: str) -> Path:
        return self._layout / "staging" / key

    @contextmanager
    def hold(self, digest: str) -> Iterator[None]:
        """Keep an entry from eviction, also one that is yet to be fetched, and count it as used."""
        with self.lock_file(digest) as lock:
            fcntl.flock(lock, fcntl.LOCK_SH)
            self._mark_used(digest)
            try:
                yield
            finally:
                self._mark_used(digest)

    @contextmanager
    def lock_file(self, name: str) -> Iterator[int]:
        """The descriptor to lock for a digest or a key. Leaving the context unlocks it."""
        # Never deleted: two processes could then lock different files of the same name.
        path = self._layout / "locks" / name
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise unwritable(self.root, error) from error
        try:
            yield descriptor
        finally:
            os.close(descriptor)

    def trim(self, incoming_bytes: int = 0) -> None:
        """Evict what nobody uses, least recently used first, to get under the limit.

        More go if the disk lacks room for `incoming_bytes` and evicting can make it.
        """
        for abandoned in list(self._layout.glob("staging/*")):
            with self.lock_file(abandoned.name) as lock:
                if try_lock(lock):
                    shutil.rmtree(abandoned, ignore_errors=True)

        entries = sorted(self._entries())
        total_bytes = sum(size_bytes for _, size_bytes, _ in entries)
        excess_bytes = total_bytes - _limit_bytes()
        lacking_bytes = incoming_bytes - shutil.disk_usage(self.root).free
        if lacking_bytes <= total_bytes:
            excess_bytes = max(excess_bytes, lacking_bytes)
        for used_at, size_bytes, path in entries:
            if excess_bytes > 0 and self._evict(path, used_at):
                excess_bytes -= size_bytes

    def discard(self, digest: str) -> None:
        """Remove an entry, held or not. The caller has its lock."""
        # Moved first, so that a crash never leaves half an entry.
        doomed = self.staging(digest)
        doomed.parent.mkdir(exist_ok=True)
        with suppress(FileNotFoundError):
            self.directory(digest).rename(doomed)
        shutil.rmtree(doomed, ignore_errors=True)

    def _entries(self) -> Iterator[tuple[float, int, Path]]:
        """The time of last use, the size and the path of each entry and measurement."""
        for path in (*self._layout.glob("entries/*"), *self.measurements.glob("*.json")):
            with suppress(FileNotFoundError):
                status = path.stat()
                yield status.st_mtime, _size_bytes(path) if path.is_dir() else status.st_size, path

    def _evict(self, path: Path, used_at: float) -> bool:
        if path.parent == self.measurements:
            if is_stale := time.time() - used_at > _FRESH_SECONDS:
                path.unlink(missing_ok=True)
            return is_stale
        with self.lock_file(path.name) as lock:
            if not try_lock(lock):
                return False
            self.discard(path.name)
            return True

    def _mark_used(self, digest: str) -> None:
        with suppress(FileNotFoundError, PermissionError):
            os.utime(self.directory(digest))


def unwritable(folder: Path, error: OSError) -> UnavailableError:
    """The error for a write to a folder of the cache that failed."""
    is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
    way_out = "Free some space" if is_full else "Make it writable"
    return UnavailableError(
        f"Can't write to {folder}: {error.strerror}. "
        f"{way_out}, or set {CACHE_VARIABLE} to another folder."
    )


def try_lock(descriptor: int) -> bool:
    """Take the exclusive lock, unless that would mean waiting."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _size_bytes(directory: Path) -> int:
    total_bytes = 0
    for folder, _, names in os.walk(directory):
        for name in names:
            # Shards are built under temporary names, which come and go.
            with suppress(FileNotFoundError):
                total_bytes += Path(folder, name).stat().st_size
    return total_bytes
