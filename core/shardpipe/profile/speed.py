"""How fast this node computes, by timing one small fixed model."""

import fcntl
import time

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from shardpipe.api.value import Value
from shardpipe.models.cache import ModelCache
from shardpipe.profile import measurement_cache
from shardpipe.profile.stopwatch import Stopwatch
from shardpipe.runtime.session import Session
from shardpipe.system.resources import cpu_quota, usable_cores

MAX_AGE_SECONDS = 15 * 60
_MEASURE_SECONDS = 0.5
"""Five of the kernel's usual quota periods."""
_WARM_UP_SECONDS = 0.1
"""The first period's quota comes all at once, and would flatter the node."""
_LEAST_RUNS = 3

_CHANNELS, _SIDE, _FEATURES = 64, 32, 256
_GIGAFLOPS = 2 * _CHANNELS * _SIDE**2 * (9 * _CHANNELS + _FEATURES) / 1e9


class SpeedMeasurement(Value, frozen=True):
    speed: float
    """Billions of floating-point operations per second of wall time."""
    stretch: float
    """Wall time per second of the `Stopwatch`: above 1 under a quota."""
    measured_at: float


def measure_speed(cache: ModelCache, threads: int) -> float:
    return measure_pace(cache, threads).speed


def measure_pace(cache: ModelCache, threads: int) -> SpeedMeasurement:
    file = measurement_cache.measurement_file(
        cache, "speed", threads, usable_cores(), str(cpu_quota())
    )
    # Workers that share a machine would slow each other down, and then disagree.
    with cache.lock_file(file.stem) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        pace = measurement_cache.load(file, SpeedMeasurement)
        if pace is None or not 0 <= time.time() - pace.measured_at < MAX_AGE_SECONDS:
            pace = _measure(threads, _WARM_UP_SECONDS, _MEASURE_SECONDS)
            measurement_cache.save(file, pace)
    return pace


def reference_session(threads: int) -> Session:
    """A convolution and a matrix product, which is what most models spend their time on."""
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


def drift(pace: SpeedMeasurement, threads: int, seconds: float) -> float:
    """How many times as long work takes now as when `pace` was measured, judged in `seconds`.

    A board warms up, and a shared host has moods. What is timed at another moment than the pace
    would carry the difference into every prediction.
    """
    return _cpu_speed(pace) / _cpu_speed(_measure(threads, 0, seconds))


def _cpu_speed(pace: SpeedMeasurement) -> float:
    return pace.speed * pace.stretch


def _measure(threads: int, warm_up_seconds: float, seconds: float) -> SpeedMeasurement:
    session = reference_session(threads)
    inputs = {"x": np.ones((1, _CHANNELS, _SIDE, _SIDE), np.float32)}
    warm_at, runs = time.perf_counter() + warm_up_seconds, 0
    while time.perf_counter() < warm_at or runs < _LEAST_RUNS:
        session(inputs)
        runs += 1
    runs, wall_start, stopwatch = 0, time.perf_counter(), Stopwatch(threads)
    while (wall_seconds := time.perf_counter() - wall_start) < seconds or runs < _LEAST_RUNS:
        session(inputs)
        runs += 1
    return SpeedMeasurement(
        speed=runs * _GIGAFLOPS / wall_seconds,
        stretch=wall_seconds / stopwatch.seconds(),
        measured_at=time.time(),
    )
