"""Measures a node's compute speed on one small, fixed model, and its cache disk's read speed."""

import fcntl
import os
import tempfile
import time

import numpy as np
from msgspec import field
from onnx import TensorProto, helper, numpy_helper

from shardpipe.api.cluster import DISK_BYTES_PER_SECOND
from shardpipe.api.value import Value
from shardpipe.models.cache import ModelCache
from shardpipe.profile import measurement_cache
from shardpipe.profile.meter import CpuTimer
from shardpipe.runtime.session import Session
from shardpipe.system.process import cpu_quota, usable_cores
from shardpipe.units import MIB

MAX_AGE_SECONDS = 15 * 60  # An older measurement of the speed is made again.
_MEASURE_SECONDS = 0.5  # Five of the kernel's default CPU quota periods.
_WARM_UP_SECONDS = 0.1  # The first period's quota comes at once, and would overstate the speed.
_MIN_RUNS = 3
_DISK_BLOCK_BYTES = MIB
_DISK_BLOCKS = 16

_CHANNELS, _SIDE, _FEATURES = 64, 32, 256
# The work of one run: a multiply and an add for each product in the 3x3 Conv and of the MatMul.
_GIGAFLOPS = 2 * _CHANNELS * _SIDE**2 * (9 * _CHANNELS + _FEATURES) / 1e9


class SpeedMeasurement(Value, frozen=True):
    speed: float  # Billions of floating-point operations per second of wall time.
    wall_per_cpu: float = field(name="stretch")  # Wall time / CPU time. A CPU quota raises it.
    measured_at: float


def measure_speed(cache: ModelCache, threads: int) -> SpeedMeasurement:
    key = threads, usable_cores(), str(cpu_quota())
    file = measurement_cache.measurement_file(cache, "speed", *key)
    # Workers on one machine measure one at a time, or they would slow each other and disagree.
    with cache.lock_file(file.stem) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        measurement = measurement_cache.load(file, SpeedMeasurement)
        if measurement is None or not 0 <= time.time() - measurement.measured_at < MAX_AGE_SECONDS:
            measurement = _measure(threads, _WARM_UP_SECONDS, _MEASURE_SECONDS)
            measurement_cache.save(file, measurement)
    return measurement


def reference_session(threads: int) -> Session:
    """Open the fixed model: a convolution and a matrix product, which dominate most models."""
    weights = {
        "kernel": np.full((_CHANNELS, _CHANNELS, 3, 3), 0.01, np.float32),
        "rows": np.array([_CHANNELS, _SIDE**2]),
        "matrix": np.full((_SIDE**2, _FEATURES), 0.01, np.float32),
    }
    graph = helper.make_graph(
        [
            helper.make_node("Conv", ["x", "kernel"], ["convolved"], pads=[1, 1, 1, 1]),
            helper.make_node("Reshape", ["convolved", "rows"], ["flat"]),
            helper.make_node("MatMul", ["flat", "matrix"], ["y"]),
        ],
        "reference",
        [helper.make_tensor_value_info("x", TensorProto.FLOAT, (1, _CHANNELS, _SIDE, _SIDE))],
        [helper.make_tensor_value_info("y", TensorProto.FLOAT, None)],
        [numpy_helper.from_array(array, name) for name, array in weights.items()],
    )
    model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)])
    return Session(model.SerializeToString(), threads, packed=True)


def slowdown_since(baseline: SpeedMeasurement, threads: int, seconds: float) -> float:
    """Measure for `seconds` how many times slower the CPU is now than at `baseline`.

    Speed varies with a board's temperature and a shared host's load. Without this correction, a
    layer that is timed later than the baseline would carry the difference into every prediction.
    """
    now = _measure(threads, 0, seconds)  # speed * wall_per_cpu is the speed per CPU second.
    return baseline.speed * baseline.wall_per_cpu / (now.speed * now.wall_per_cpu)


def _measure(threads: int, warm_up_seconds: float, seconds: float) -> SpeedMeasurement:
    session = reference_session(threads)
    inputs = {"x": np.ones((1, _CHANNELS, _SIDE, _SIDE), np.float32)}
    warm_at, runs = time.perf_counter() + warm_up_seconds, 0
    while time.perf_counter() < warm_at or runs < _MIN_RUNS:
        session(inputs)
        runs += 1
    runs, wall_start, timer = 0, time.perf_counter(), CpuTimer(threads)
    while (wall_seconds := time.perf_counter() - wall_start) < seconds or runs < _MIN_RUNS:
        session(inputs)
        runs += 1
    return SpeedMeasurement(
        speed=runs * _GIGAFLOPS / wall_seconds,
        wall_per_cpu=wall_seconds / timer.seconds(),
        measured_at=time.time(),
    )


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
                disk = _DiskMeasurement(_DISK_BLOCKS * _DISK_BLOCK_BYTES / _read_seconds(cache))
            except OSError:
                return DISK_BYTES_PER_SECOND  # A full disk may still hold the model.
            measurement_cache.save(file, disk)
    return disk.bytes_per_second


def _read_seconds(cache: ModelCache) -> float:
    with tempfile.TemporaryFile(dir=cache.root, buffering=0) as probe:
        for _ in range(_DISK_BLOCKS):
            probe.write(os.urandom(_DISK_BLOCK_BYTES))  # Random bytes can't be compressed.
        os.fsync(probe.fileno())
        if hasattr(os, "posix_fadvise"):
            os.posix_fadvise(probe.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        probe.seek(0)
        buffer, started = bytearray(_DISK_BLOCK_BYTES), time.perf_counter()
        while probe.readinto(buffer):
            pass
        return time.perf_counter() - started
