"""Open-loop load at ten times the rate that a pipeline can answer."""

import itertools
import random
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from benchmarks.results import Overload, Results
from benchmarks.rig import Hardware, rig
from benchmarks.workload import cases_for, spec_for
from shardpipe.errors import ShardpipeError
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

FACTOR = 10
_CORES = 0.2
_GIGABIT = 125e6
_CLIENTS = 1024
_CALIBRATION_SHARE = 0.15
_SAMPLE_SECONDS = 0.25


def overload(model: str, nodes: int, seconds: float) -> Iterator[Results]:
    with rig(Hardware([_CORES] * nodes, _GIGABIT, "700Mi")) as testbed:
        plan = testbed.serve(spec_for(model), uncapped=True)
        cases = cases_for(model, plan, 4)
        alone = run_round(testbed.infer, cases, 1, seconds * _CALIBRATION_SHARE)
        full = run_round(testbed.infer, cases, clients_to_fill(plan), seconds * _CALIBRATION_SHARE)
        processes = {"gateway": [testbed.gateway.process]}
        processes["workers"] = [board.process for board in testbed.boards.values()]
        sizes: dict[str, list[int]] = {name: [] for name in processes}

        def sample() -> None:
            for name, group in processes.items():
                sizes[name].append(max(process.memory_info().rss for process in group))

        answers = _offer(testbed.infer, cases, FACTOR * throughput(full), seconds, sample)

    refused = [a for a in answers if a.error and "overloaded" in a.error]
    accepted = [a for a in answers if not (a.error and "overloaded" in a.error)]
    start, end = answers[0].sent_at, answers[-1].sent_at
    late = [a for a in accepted if a.sent_at >= (start + end) / 2 and not a.error]
    found = Overload(
        capacity=throughput(full),
        offered=len(answers) / (end - start),
        answered=2 * len(late) / (end - start),
        alone_seconds=statistics.median(latencies(alone)),
        full_seconds=statistics.median(latencies(full)),
        latency_seconds=Percentiles.of(latencies(late or accepted)),
        longest_seconds=max(latencies(accepted)),
        refusal_seconds=statistics.median([a.ended_at - a.sent_at for a in refused] or [0]),
        memory_bytes={name: _halves(samples) for name, samples in sizes.items()},
        answers=Tally.of([*alone, *full, *accepted]),
    )
    yield Results(overload={model: found})


def _offer(
    infer: Infer, cases: Sequence[Case], rate: float, seconds: float, sample: Callable[[], None]
) -> list[Response]:
    """Send Poisson arrivals. Latency counts from the due time, to avoid coordinated omission."""

    def send(case: Case, due_at: float) -> Response:
        try:
            outputs = infer(case.inputs)
        except ShardpipeError as error:
            return Response(0, due_at, time.perf_counter(), error=str(error))
        return Response(0, due_at, time.perf_counter(), wrong=not case.accepts(outputs))

    rng, futures = random.Random(0), []
    due_at = sample_at = time.perf_counter()
    end = due_at + seconds
    with ThreadPoolExecutor(_CLIENTS) as pool:
        for case in itertools.cycle(cases):
            time.sleep(max(0, due_at - time.perf_counter()))
            futures.append(pool.submit(send, case, due_at))
            if due_at >= sample_at:
                sample()
                sample_at += _SAMPLE_SECONDS
            if (due_at := due_at + rng.expovariate(rate)) > end:
                break
    return [future.result() for future in futures]


def _halves(samples: Sequence[int]) -> tuple[int, int]:
    middle = len(samples) // 2
    return max(samples[: middle + 1]), max(samples[middle:])
