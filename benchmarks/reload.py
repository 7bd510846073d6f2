"""Offloading models that the boards can't hold, compared with resident plain ONNX Runtime."""

import os
import re
import statistics
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from itertools import cycle
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks import zoo
from benchmarks.baseline import Baseline
from benchmarks.results import OffloadRun, Results
from benchmarks.rig import Hardware, rig
from benchmarks.rounds import Effort
from benchmarks.workload import cases_for, spec_for
from shardpipe.units import KIB, parse_bytes
from shardpipe.verify.load_generator import (
    Case,
    Infer,
    Percentiles,
    Response,
    Tally,
    clients_to_fill,
    latencies,
    run_round,
    throughput,
)
from tests.support.hub import cache_root


class Row(NamedTuple):
    model: str
    nodes: int
    memory: str
    splits: tuple[str, ...] = ()


ROWS = {"alexnet": Row("alexnet", 1, "160Mi"), "vgg16": Row("vgg16", 2, "200Mi")}
_CORES = 0.5
"""Under a CPU cap, prefetching is not free: it takes time from computing."""
_GIGABIT = 125e6
_SAMPLE_SECONDS = 0.005


def measure(row: Row, effort: Effort) -> Iterator[Results]:
    """Measure one row with an empty cache, so that the peak covers fetching and profiling."""
    zoo.model(row.model)
    with (
        tempfile.TemporaryDirectory(dir=cache_root()) as cache,
        rig(Hardware([_CORES] * row.nodes, _GIGABIT, row.memory, lambda _: Path(cache))) as site,
    ):
        workers = [board.process for board in site.boards.values()]
        with _sampled(workers) as peaks:
            plan = site.serve(spec_for(row.model, splits=row.splits), uncapped=False)
        cases = cases_for(row.model, plan, 2)
        answers = run_round(site.infer, cases, row.nodes, 0)
        written_bytes = -sum(worker.io_counters().write_bytes for worker in workers)
        cached, busy, cold, read_bytes = [], [], [], []
        with closing(Baseline(site, zoo.model(row.model), cases[0].inputs, _CORES)) as baseline:
            baseline_times = [baseline.seconds_per_run(effort.seconds / 2)]
            for _ in range(effort.rounds):
                single = run_round(site.infer, cases, 1, effort.seconds)
                full = run_round(site.infer, cases, clients_to_fill(plan), effort.seconds)
                before_bytes = sum(worker.io_counters().read_bytes for worker in workers)
                evicted = list(_from_disk(site.infer, cases, Path(cache), effort.seconds))
                after_bytes = sum(worker.io_counters().read_bytes for worker in workers)
                baseline_times.append(baseline.seconds_per_run(effort.seconds / 2))
                resident_seconds = statistics.fmean(baseline_times[-2:])
                cached.append(statistics.median(latencies(single)) / resident_seconds)
                busy.append(len(plan.nodes) / throughput(full) / resident_seconds)
                cold.append(statistics.median(latencies(evicted)) / resident_seconds)
                read_bytes.append((after_bytes - before_bytes) // len(evicted))
                answers += [*single, *full, *evicted]
        found = OffloadRun(
            plan=f"{', '.join(plan.splits)} on {len(plan.nodes)}",
            budget_bytes=parse_bytes(row.memory),
            peak_bytes=max(*peaks, *map(_high_water_bytes, workers)),
            resident_seconds=statistics.median(baseline_times),
            cached=Percentiles.of(cached),
            busy=Percentiles.of(busy),
            cold=Percentiles.of(cold),
            read_bytes=statistics.median_low(read_bytes),
            written_bytes=written_bytes + sum(w.io_counters().write_bytes for w in workers),
            answers=Tally.of(answers),
        )
    yield Results(reload={row.model: found})


def _from_disk(
    infer: Infer, cases: Sequence[Case], cache: Path, seconds: float
) -> Iterator[Response]:
    end = time.perf_counter() + seconds
    for case in cycle(cases):
        _evict(cache)
        sent_at = time.perf_counter()
        outputs = infer(case.inputs)
        yield Response(0, sent_at, time.perf_counter(), wrong=not case.accepts(outputs))
        if time.perf_counter() > end:
            return


def _evict(cache: Path) -> None:
    """Drop the cache's files from the page cache, except mapped pages: the resident weights."""
    for path in filter(Path.is_file, cache.rglob("*")):
        with path.open("rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


@contextmanager
def _sampled(workers: Sequence[psutil.Process]) -> Iterator[list[int]]:
    """Keep sampling the resident memory of each worker together with its job."""
    sizes, stop = [0], threading.Event()

    def sample() -> None:
        for worker in cycle(workers):
            if stop.wait(_SAMPLE_SECONDS):
                return
            with suppress(psutil.Error):
                # Between fork and exec a child shows its parent's pages, which are not its own.
                jobs = [job for job in worker.children() if job.cmdline() != worker.cmdline()]
                sizes.append(sum(process.memory_info().rss for process in (worker, *jobs)))

    thread = threading.Thread(target=sample)
    thread.start()
    try:
        yield sizes
    finally:
        stop.set()
        thread.join()


def _high_water_bytes(worker: psutil.Process) -> int:
    (size,) = re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{worker.pid}/status").read_text())
    return int(size) * KIB
