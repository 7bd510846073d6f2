"""A node's cache of fetched files: its layout on disk, its locks and its LRU eviction.

    v1/entries/<digest>/   the original files, the prepared graph and its shards
    v1/receipts/<key>      a record of what each URI held when it was fetched
    v1/staging/<key>/      a fetch in flight, which becomes an entry by one rename
    v1/locks/              one lock file for each digest and key
    measurements/          profiles of steps, and this machine's speed

A digest names content, and a key names a URI. Locks are flocks, which end with their process.
Derived files are written atomically, so other processes see a whole file or none of it.
"""

import errno
import fcntl
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import msgspec

from shardpipe.api.control import OnProgress, Progress
from shardpipe.errors import InputError, UnavailableError
from shardpipe.models.sources import expand_home
from shardpipe.units import GIB, parse_bytes

CACHE_VARIABLE = "SHARDPIPE_CACHE"
LIMIT_VARIABLE = "SHARDPIPE_CACHE_LIMIT"
DEFAULT_LIMIT_BYTES = 8 * GIB

LAYOUT_VERSION = 1  # Increment it whenever one release would misread another's entries.

ORIGINAL = Path("files", "shardpipe-original")
"""The fetched file's path within an entry. External data is beside it, under its own names."""

_FRESH_SECONDS = 3600  # A measurement that was used this recently is never evicted.
_PROGRESS_SECONDS = 0.1  # The interval between progress reports.
_MAX_PROGRESS_BYTES = 16384  # The most that is read of the report in a lock file.


def default_cache_root() -> Path:
    if root := os.environ.get(CACHE_VARIABLE):
        return expand_home(root)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "shardpipe"


def _limit_bytes() -> int:
    try:
        return parse_bytes(os.environ.get(LIMIT_VARIABLE) or DEFAULT_LIMIT_BYTES)
    except InputError as error:
        raise InputError(f"{LIMIT_VARIABLE}: {error}") from error


class ModelCache:
    """The cache under one root folder, which any number of processes may share."""

    def __init__(self, root: Path) -> None:
        self.root = root.absolute()
        self._layout = self.root / f"v{LAYOUT_VERSION}"
        self.measurements = self.root / "measurements"

    def directory(self, digest: str) -> Path:
        """An entry's folder. If it exists, it is complete."""
        return self._layout / "entries" / digest

    def original(self, digest: str) -> Path:
        """The model or label file, exactly as fetched."""
        return self.directory(digest) / ORIGINAL

    def record_file(self, key: str) -> Path:
        return self._layout / "receipts" / key

    def staging(self, key: str) -> Path:
        return self._layout / "staging" / key

    @contextmanager
    def hold(self, digest: str) -> Iterator[None]:
        """Protect an entry from eviction, even before it is fetched, and mark it as used."""
        with self.lock_file(digest) as lock:
            fcntl.flock(lock, fcntl.LOCK_SH)
            self._mark_used(digest)
            try:
                yield
            finally:
                self._mark_used(digest)

    @contextmanager
    def lock_file(self, name: str) -> Iterator[int]:
        """Open the lock file of a digest or key, without locking it. Leaving unlocks it."""
        # It is never deleted, or two processes could lock different files of the same name.
        path = self._layout / "locks" / name
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise write_error(self.root, error) from error
        try:
            yield descriptor
        finally:
            os.close(descriptor)

    def trim(self, incoming_bytes: int = 0) -> None:
        """Evict entries that nobody holds, least recently used first, to get under the limit.

        More are evicted if that can free enough of the disk for `incoming_bytes`.
        """
        for abandoned in list(self._layout.glob("staging/*")):
            with self.lock_file(abandoned.name) as lock:
                if _try_lock(lock):
                    shutil.rmtree(abandoned, ignore_errors=True)

        entries = sorted(self._entries())
        total_bytes = sum(size_bytes for _, size_bytes, _ in entries)
        excess_bytes = total_bytes - _limit_bytes()
        shortfall_bytes = incoming_bytes - shutil.disk_usage(self.root).free
        if shortfall_bytes <= total_bytes:  # Otherwise even an empty cache would not free enough.
            excess_bytes = max(excess_bytes, shortfall_bytes)
        for used_at, size_bytes, path in entries:
            if excess_bytes > 0 and self._evict(path, used_at):
                excess_bytes -= size_bytes

    def discard(self, digest: str) -> None:
        """Remove an entry, even if it is held. The caller must have its lock."""
        # It is renamed first, so that a crash never leaves half an entry.
        trash = self.staging(digest)
        trash.parent.mkdir(exist_ok=True)
        with suppress(FileNotFoundError):
            self.directory(digest).rename(trash)
        shutil.rmtree(trash, ignore_errors=True)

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
            if not _try_lock(lock):
                return False
            self.discard(path.name)
            return True

    def _mark_used(self, digest: str) -> None:
        with suppress(FileNotFoundError, PermissionError):
            os.utime(self.directory(digest))


@contextmanager
def download_lock(cache: ModelCache, key: str, report: OnProgress) -> Iterator[OnProgress]:
    """Lock `key` across processes. While waiting, report the progress of the lock's holder.

    Yields a rate-limited callback that reports to `report` and, through the lock file, to waiters.
    """
    with cache.lock_file(key) as lock:
        while not _try_lock(lock):
            report(_read_progress(lock))
            time.sleep(_PROGRESS_SECONDS)

        activity, due = "", 0.0  # The last report's activity, and when the next report is due.

        def publish(progress: Progress) -> None:
            nonlocal activity, due
            now = time.monotonic()
            if now >= due or progress.activity != activity or progress.done == progress.total:
                activity, due = progress.activity, now + _PROGRESS_SECONDS
                os.pwrite(lock, msgspec.json.encode(progress) + b"\n", 0)
                report(progress)

        try:
            yield publish
        finally:
            os.ftruncate(lock, 0)


def _read_progress(lock: int) -> Progress:
    line = os.pread(lock, _MAX_PROGRESS_BYTES, 0).partition(b"\n")[0]
    with suppress(msgspec.DecodeError, UnicodeDecodeError):
        return msgspec.json.decode(line, type=Progress)
    return Progress("Waiting for another worker's fetch")


def write_error(folder: Path, error: OSError) -> UnavailableError:
    """The error to raise when writing to a folder of the cache has failed."""
    is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
    remedy = "Free some space" if is_full else "Make it writable"
    return UnavailableError(
        f"Can't write to {folder}: {error.strerror}. "
        f"{remedy}, or set {CACHE_VARIABLE} to another folder."
    )


def _try_lock(descriptor: int) -> bool:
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
            # Shards are built under temporary names, which may vanish.
            with suppress(FileNotFoundError):
                total_bytes += Path(folder, name).stat().st_size
    return total_bytes


def write_atomically(file: Path, content: bytes) -> None:
    partial = file.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(content)
            partial.replace(file)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise write_error(file.parent, error) from error
