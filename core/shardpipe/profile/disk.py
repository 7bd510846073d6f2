"""The read speed of the disk that holds the model cache is measured with a temporary file."""

import fcntl
import os
import tempfile
import time

from shardpipe.api.cluster import DISK_BYTES_PER_SECOND
from shardpipe.api.value import Value
from shardpipe.models.cache import ModelCache
from shardpipe.profile import measurement_cache
from shardpipe.units import MIB

_BLOCK_BYTES = MIB
_BLOCKS = 16


class _DiskMeasurement(Value, frozen=True):
    bytes_per_second: float


def measure_disk(cache: ModelCache) -> float:
    """Return the read speed in bytes per second. Measuring writes a file, so it is done once."""
    file = measurement_cache.measurement_file(cache, "disk")
    with cache.lock_file(file.stem) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        disk = measurement_cache.load(file, _DiskMeasurement)
        if disk is None:
            try:
                disk = _DiskMeasurement(_BLOCKS * _BLOCK_BYTES / _read_seconds(cache))
            except OSError:
                return DISK_BYTES_PER_SECOND  # A full disk may still hold the model.
            measurement_cache.save(file, disk)
    return disk.bytes_per_second


def _read_seconds(cache: ModelCache) -> float:
    with tempfile.TemporaryFile(dir=cache.root, buffering=0) as probe:
        for _ in range(_BLOCKS):
            probe.write(os.urandom(_BLOCK_BYTES))  # Random, so the file system can't compress it.
        os.fsync(probe.fileno())
        if hasattr(os, "posix_fadvise"):
            os.posix_fadvise(probe.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        probe.seek(0)
        buffer, started = bytearray(_BLOCK_BYTES), time.perf_counter()
        while probe.readinto(buffer):
            pass
        return time.perf_counter() - started
