"""How fast this node reads the disk that holds its model cache."""

import fcntl
import os
import tempfile
import time

from shardpipe.api.cluster import DISK_BYTES_PER_SECOND
from shardpipe.api.value import Value
from shardpipe.models.cache import ModelCache
from shardpipe.profile import measurement_cache
from shardpipe.units import MIB

_CHUNK_BYTES = MIB
_CHUNKS = 16


class _Disk(Value, frozen=True):
    bytes_per_second: float


def measure_disk(cache: ModelCache) -> float:
    """In bytes per second. It takes a write, so it is done once for a cache."""
    file = measurement_cache.measurement_file(cache, "disk")
    with cache.lock_file(file.stem) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        disk = measurement_cache.load(file, _Disk)
        if disk is None:
            try:
                disk = _Disk(_CHUNKS * _CHUNK_BYTES / _read_seconds(cache))
            except OSError:
                return DISK_BYTES_PER_SECOND  # A full disk may still hold the model.
            measurement_cache.save(file, disk)
    return disk.bytes_per_second


def _read_seconds(cache: ModelCache) -> float:
    with tempfile.TemporaryFile(dir=cache.root, buffering=0) as probe:
        for _ in range(_CHUNKS):
            probe.write(os.urandom(_CHUNK_BYTES))  # A file system may compress anything else.
        os.fsync(probe.fileno())
        if hasattr(os, "posix_fadvise"):
            os.posix_fadvise(probe.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        probe.seek(0)
        chunk, started = bytearray(_CHUNK_BYTES), time.perf_counter()
        while probe.readinto(chunk):
            pass
        return time.perf_counter() - started
