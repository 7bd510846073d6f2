"""Killing, freezing and cutting off nodes of a pipeline that is under steady load."""

import random
import statistics
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise

from benchmarks.results import Recovery, Results, Series
from benchmarks.rig import Hardware, Rig, rig
from benchmarks.workload import cases_for, spec_for
from shardpipe.units import parse_bytes_per_second
from shardpipe.verify.load_generator import LoadGenerator, Tally, longest_gap_seconds

KINDS = ("kill", "freeze", "cut", "cut-neighbour")
NODES = 4

_CLIENTS = 4
_CASES = 8
_PATIENCE_SECONDS = 60
_CLOCK_SPEED = 200
"""A node that is lost again and again is held back for minutes, and faults on it would be idle."""

_SPARED = "node-0"
"""Is never killed in a series, since a restart would hide a leak."""
_BRIEF_SHARE = 0.3
_BRIEF_SECONDS = 1.6
"""Such faults end at any moment up to about when they are noticed."""
_NOTICE_SECONDS = 5.0
_PAUSE_SECONDS = 0.02


@dataclass(frozen=True)
class Fault:
    kind: str
    node: str
    neighbour: str | None = None

    @contextmanager
    def on(self, site: Rig) -> Iterator[None]:
        board = site.boards[self.node]
        if self.kind == "kill":
            site.kill_worker(self.node)
        elif self.kind == "freeze":
            board.freeze()
        else:
            board.cut(site.boards[self.neighbour] if self.neighbour else None)
        yield
        if self.kind == "kill":
            site.start_worker(self.node)
        else:
            board.heal()

    def is_avoided(self, site: Rig) -> bool:
        used = site.in_use()
        return bool(used) and not used.issuperset(filter(None, (self.node, self.neighbour)))


def _possible(site: Rig, kind: str) -> list[Fault]:
    """Only on nodes that requests pass through now, and on links that they cross."""
    stages = site.client.plan().stages
    chain = [node for stage in stages for node in stage.replicas[0].nodes]
    if kind == "cut-neighbour":
        return [Fault(kind, node, other) for node, other in pairwise(chain) if node != other]
    return [Fault(kind, node) for node in dict.fromkeys(chain)]


def _pipeline_on(cores: float | None) -> Hardware:
    return Hardware([cores] * NODES, parse_bytes_per_second("1Gbit"), "700Mi")


def _fast_clock() -> float:
    return time.monotonic() * _CLOCK_SPEED


def recoveries(model: str, kinds: list[str], cores: float | None, times: int) -> Iterator[Results]:
    """Each kind of fault on one stage after another, with a full recovery in between."""
    with rig(_pipeline_on(cores), clock=_fast_clock) as site:
        plan = site.serve(spec_for(model, splits=["pipeline"]), hurry=True)
        cases = cases_for(model, plan, _CASES)
        for kind in kinds:
            with LoadGenerator(site.infer, cases, _CLIENTS) as load:
                moments = [_lose_and_regain(site, load, kind, turn) for turn in range(times)]
                unanswered = load.finish(_PATIENCE_SECONDS)
            answers = load.answers
            lost = tuple(longest_gap_seconds(answers, a, b) for a, b, _ in moments)
            back = tuple(longest_gap_seconds(answers, b, c) for _, b, c in moments)
            found = Recovery(model, cores, Tally.of(answers), unanswered, lost, back)
            yield Results(recovery={f"{kind} capped" if cores else kind: found})


def _lose_and_regain(
    site: Rig, load: LoadGenerator, kind: str, turn: int
) -> tuple[float, float, float]:
    """When the fault began, when it ended, and when all nodes were serving again."""

    def let_answers_flow() -> None:
        enough = len(load.answers) + 3 * _CLIENTS
        site.wait_until(lambda: len(load.answers) >= enough, "answers", _PATIENCE_SECONDS)

    let_answers_flow()
    faults = _possible(site, kind)
    fault = faults[turn % len(faults)]
    began_at = time.perf_counter()
    with fault.on(site):
        site.wait_until(lambda: fault.is_avoided(site), f"a failover: {fault}", _PATIENCE_SECONDS)
        let_answers_flow()
        ended_at = time.perf_counter()
    site.wait_until(lambda: len(site.in_use()) == NODES and site.is_settled(), "the node's return")
    let_answers_flow()
    return began_at, ended_at, time.perf_counter()


def series(count: int, seed: int) -> Results:
    """Random faults on a small model. The next comes while the last one's node is returning."""
    chance = random.Random(seed)
    made: Counter[str] = Counter()
    failovers = 0
    with rig(_pipeline_on(None), clock=_fast_clock) as site:
        plan = site.serve(spec_for("tiny", splits=["pipeline"]), hurry=True)
        watched = {"gateway": site.gateway, "worker": site.boards[_SPARED]}
        memory: dict[str, list[int]] = {name: [] for name in watched}
        with LoadGenerator(
            site.infer, cases_for("tiny", plan, _CASES), _CLIENTS, _PAUSE_SECONDS
        ) as load:
            load.wait_for_each(1)
            began_at = time.perf_counter()
            for number in range(1, count + 1):
                fault, failed_over = _random_fault(site, chance)
                made[fault.kind] += 1
                failovers += failed_over
                for name, board in watched.items():
                    memory[name].append(board.process.memory_info().rss)
                if number % 20 == 0:
                    print(f"{number} faults, {Tally.of(load.answers)}", file=sys.stderr)
            site.wait_until(lambda: len(site.in_use()) == NODES, "every node", _PATIENCE_SECONDS)
            ended_at = time.perf_counter()
            unanswered = load.finish(_PATIENCE_SECONDS)
    found = Series(
        seed=seed,
        seconds=ended_at - began_at,
        faults=dict(made),
        failovers=failovers,
        answers=Tally.of(load.answers),
        unanswered=unanswered,
        gap_seconds=longest_gap_seconds(load.answers, began_at, ended_at),
        memory_bytes={name: _first_and_last_quarter(sizes) for name, sizes in memory.items()},
    )
    return Results(series={"tiny": found})


def _random_fault(site: Rig, chance: random.Random) -> tuple[Fault, bool]:
    """Returns once it has ended, with whether the gateway had moved off its node by then."""
    # As many draws each time, so that a seed's kinds and lengths do not depend on timing.
    kind, place = chance.choice(KINDS), chance.random()
    brief, seconds = chance.random() < _BRIEF_SHARE, chance.uniform(0, _BRIEF_SECONDS)
    faults: list[Fault] = []

    def can_strike() -> bool:
        if len(site.in_use()) >= NODES - 1:
            faults[:] = [f for f in _possible(site, kind) if f != Fault("kill", _SPARED)]
        return bool(faults)

    site.wait_until(can_strike, "nodes to return", _PATIENCE_SECONDS)
    fault = faults[int(place * len(faults))]
    with fault.on(site):
        seconds = seconds if brief else _NOTICE_SECONDS
        failed_over = site.within(seconds, lambda: fault.is_avoided(site))
    return fault, failed_over


def _first_and_last_quarter(sizes: list[int]) -> tuple[int, int]:
    quarter = max(1, len(sizes) // 4)
    return statistics.median_low(sizes[:quarter]), statistics.median_low(sizes[-quarter:])
