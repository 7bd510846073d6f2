"""The child process that runs one job. Each job imports only what it needs, to stay small."""

import importlib
import logging
import os
import signal
import sys
import threading
from pathlib import Path

import msgspec

from shardpipe.api.cluster import Node
from shardpipe.api.control import Failure, OnProgress
from shardpipe.errors import ShardpipeError
from shardpipe.models.cache import ModelCache
from shardpipe.units import MIB
from shardpipe_worker.node.jobs import messages as m

_OVERHEAD_BYTES = 5 * MIB  # What a worker uses beyond its imports: threads, sockets and plans.


def _calibrate(job: m.Calibrate, cache: ModelCache) -> Node:
    """Measure the node, and an idle worker's memory by importing what a worker imports."""
    import psutil

    importlib.import_module("shardpipe_worker.node.main")
    importlib.import_module("shardpipe_worker.node.executor")
    importlib.import_module("shardpipe.runtime.session")
    base_bytes = psutil.Process().memory_info().rss + _OVERHEAD_BYTES

    from shardpipe.profile.speed import measure_disk, measure_speed

    # Rounded up to whole MiB, so that a restart does not change the plan.
    base_bytes = -(-base_bytes // MIB) * MIB
    speed, disk_speed = measure_speed(cache, job.threads).speed, measure_disk(cache)
    return Node(job.node, speed, job.memory_bytes, base_bytes, disk_bytes_per_second=disk_speed)


def _run(job: m.Job, cache: ModelCache, on_progress: OnProgress) -> object:
    match job:
        case m.Calibrate():
            return _calibrate(job, cache)
        case m.FetchSteps(spec):
            from shardpipe.prepare.fetch_model import fetch_steps

            return fetch_steps(cache, spec.all_steps, on_progress)
        case m.ProfileSteps(spec, signatures, memory_bytes, threads):
            from shardpipe.profile.pipeline import profile_pipeline

            return profile_pipeline(cache, spec, signatures, memory_bytes, threads, on_progress)
        case m.BuildParts(parts, ahead):
            from shardpipe.prepare.build_shard import build_parts

            build_parts(cache, parts, ahead)
            return None


def _exit_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)  # Returns when the worker closes the pipe, or dies.
    os._exit(1)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    # numpy's BLAS ignores CPU quotas, and its idle threads would spin while layers are timed.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Libraries print, too: send their output to stderr, not to the pipe.
    pipe = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())

    def send(update: m.JobUpdate) -> None:
        pipe.write(msgspec.json.encode(update) + b"\n")
        pipe.flush()

    job: m.Job = msgspec.json.decode(sys.stdin.buffer.readline(), type=m.Job)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    try:
        result = _run(job, ModelCache(Path(sys.argv[1])), lambda p: send(m.JobUpdate(progress=p)))
        send(m.JobUpdate(result=msgspec.Raw(msgspec.json.encode(result))))
    except Exception as error:
        if not isinstance(error, ShardpipeError):
            logging.exception("%s failed", type(job).__name__)
        send(m.JobUpdate(failure=Failure.of(error)))


if __name__ == "__main__":
    main()
