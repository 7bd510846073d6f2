"""Killing, freezing and cutting off nodes of a pipeline that is under steady load."""

import itertools
import random
import statistics
import sys
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise

from benchmarks.results import Recovery, Results, Series
from benchmarks.rig import Hardware, Rig, rig
from benchmarks.workload import cases_for, spec_for
from shardpipe.units import parse_bytes_per_second
from shardpipe.verify.load_generator import LoadGenerator, Response, Tally

KINDS = ("kill", "freeze", "cut", "cut-neighbour")
NODES = 4

_CLIENTS = 4
_CASES = 8
_TIMEOUT_SECONDS = 60
_CLOCK_SPEEDUP = 200
"""Speeds up the backoff, which would keep a faulty node out of the plan for minutes."""

_NEVER_KILLED = "node-0"
"""This node is never killed in a series, since a restart would hide a memory leak."""
_BRIEF_SHARE = 0.3
_BRIEF_SECONDS = 1.6
"""A brief fault lasts up to this long, which is about the time to detect it."""
_NOTICE_SECONDS = 5.0
_PAUSE_SECONDS = 0.02


@dataclass(frozen=True)
class Fault:
    kind: str
    node: str
    peer: str | None = None

    @contextmanager
    def on(self, testbed: Rig) -> Iterator[None]:
        board = testbed.boards[self.node]
        if self.kind == "kill":
            testbed.kill_worker(self.node)
        elif self.kind == "freeze":
            board.freeze()
        else:
            board.cut(testbed.boards[self.peer] if self.peer else None)
        yield
        if self.kind == "kill":
            testbed.start_worker(self.node)
        else:
            board.heal()

    def is_avoided(self, testbed: Rig) -> bool:
        used = testbed.in_use()
        return bool(used) and not used.issuperset(filter(None, (self.node, self.peer)))


def _possible_faults(testbed: Rig, kind: str) -> list[Fault]:
    """The faults of this kind on the nodes and links that requests use now."""
    stages = testbed.client.plan().stages
    chain = [node for stage in stages for node in stage.replicas[0].nodes]
    if kind == "cut-neighbour":
        return [Fault(kind, node, other) for node, other in pairwise(chain) if node != other]
    return [Fault(kind, node) for node in dict.fromkeys(chain)]


def _pipeline_on(cores: float | None) -> Hardware:
    return Hardware([cores] * NODES, parse_bytes_per_second("1Gbit"), "700Mi")


def _fast_clock() -> float:
    return time.monotonic() * _CLOCK_SPEEDUP


def recoveries(model: str, kinds: list[str], cores: float | None, times: int) -> Iterator[Results]:
    """Inject each kind of fault on one stage after another, with a full recovery in between."""
    with rig(_pipeline_on(cores), clock=_fast_clock) as testbed:
        plan = testbed.serve(spec_for(model, splits=["pipeline"]), uncapped=True)
        cases = cases_for(model, plan, _CASES)
        for kind in kinds:
            with LoadGenerator(testbed.infer, cases, _CLIENTS) as load:
                moments = [
                    _fail_and_recover(testbed, load, kind, repetition)
                    for repetition in range(times)
                ]
                unanswered = load.finish(_TIMEOUT_SECONDS)
            answers = load.answers
            lost = tuple(longest_gap_seconds(answers, a, b) for a, b, _ in moments)
            back = tuple(longest_gap_seconds(answers, b, c) for _, b, c in moments)
            found = Recovery(model, cores, Tally.of(answers), unanswered, lost, back)
            yield Results(recovery={f"{kind} capped" if cores else kind: found})


def _fail_and_recover(
    testbed: Rig, load: LoadGenerator, kind: str, repetition: int
) -> tuple[float, float, float]:
    """Inject one fault. Returns when it began, when it ended, and when all nodes served again."""

    def wait_for_responses() -> None:
        enough = len(load.answers) + 3 * _CLIENTS
        testbed.wait_until(lambda: len(load.answers) >= enough, "answers", _TIMEOUT_SECONDS)

    wait_for_responses()
    faults = _possible_faults(testbed, kind)
    fault = faults[repetition % len(faults)]
    began_at = time.perf_counter()
    with fault.on(testbed):
        testbed.wait_until(
            lambda: fault.is_avoided(testbed), f"a failover: {fault}", _TIMEOUT_SECONDS
        )
        wait_for_responses()
        ended_at = time.perf_counter()
    testbed.wait_until(
        lambda: len(testbed.in_use()) == NODES and testbed.is_settled(), "the node's return"
    )
    wait_for_responses()
    return began_at, ended_at, time.perf_counter()


def series(count: int, seed: int) -> Results:
    """Inject random faults on a small model, each while the previous one's node is returning."""
    rng = random.Random(seed)
    fault_counts: Counter[str] = Counter()
    failovers = 0
    with rig(_pipeline_on(None), clock=_fast_clock) as testbed:
        plan = testbed.serve(spec_for("tiny", splits=["pipeline"]), uncapped=True)
        watched = {"gateway": testbed.gateway, "worker": testbed.boards[_NEVER_KILLED]}
        memory: dict[str, list[int]] = {name: [] for name in watched}
        with LoadGenerator(
            testbed.infer, cases_for("tiny", plan, _CASES), _CLIENTS, _PAUSE_SECONDS
        ) as load:
            load.wait_for_each(1)
            began_at = time.perf_counter()
            for number in range(1, count + 1):
                fault, failed_over = _random_fault(testbed, rng)
                fault_counts[fault.kind] += 1
                failovers += failed_over
                for name, board in watched.items():
                    memory[name].append(board.process.memory_info().rss)
                if number % 20 == 0:
                    print(f"{number} faults, {Tally.of(load.answers)}", file=sys.stderr)
            testbed.wait_until(
                lambda: len(testbed.in_use()) == NODES, "every node", _TIMEOUT_SECONDS
            )
            ended_at = time.perf_counter()
            unanswered = load.finish(_TIMEOUT_SECONDS)
    found = Series(
        seed=seed,
        seconds=ended_at - began_at,
        faults=dict(fault_counts),
        failovers=failovers,
        answers=Tally.of(load.answers),
        unanswered=unanswered,
        gap_seconds=longest_gap_seconds(load.answers, began_at, ended_at),
        memory_bytes={name: _first_and_last_quarter(sizes) for name, sizes in memory.items()},
    )
    return Results(series={"tiny": found})


def _random_fault(testbed: Rig, rng: random.Random) -> tuple[Fault, bool]:
    """Inject one fault and end it. Returns it, and whether the gateway had failed over by then."""
    # Always four draws, so that a seed's kinds and lengths do not depend on timing.
    kind, place = rng.choice(KINDS), rng.random()
    brief, seconds = rng.random() < _BRIEF_SHARE, rng.uniform(0, _BRIEF_SECONDS)
    faults: list[Fault] = []

    def has_target() -> bool:
        if len(testbed.in_use()) >= NODES - 1:
            faults[:] = [
                f for f in _possible_faults(testbed, kind) if f != Fault("kill", _NEVER_KILLED)
            ]
        return bool(faults)

    testbed.wait_until(has_target, "nodes to return", _TIMEOUT_SECONDS)
    fault = faults[int(place * len(faults))]
    with fault.on(testbed):
        seconds = seconds if brief else _NOTICE_SECONDS
        failed_over = testbed.within(seconds, lambda: fault.is_avoided(testbed))
    return fault, failed_over


def _first_and_last_quarter(sizes: list[int]) -> tuple[int, int]:
    quarter = max(1, len(sizes) // 4)
    return statistics.median_low(sizes[:quarter]), statistics.median_low(sizes[-quarter:])


def longest_gap_seconds(responses: Iterable[Response], start: float, end: float) -> float:
    """Return the longest time without a correct response that overlaps `start` to `end`."""
    times = sorted(r.ended_at for r in responses if not r.error and not r.wrong)
    before = max((moment for moment in times if moment <= start), default=start)
    after = min((moment for moment in times if moment >= end), default=end)
    inside = [moment for moment in times if start < moment < end]
    return max(later - earlier for earlier, later in itertools.pairwise([before, *inside, after]))
