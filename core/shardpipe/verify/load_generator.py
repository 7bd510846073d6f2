"""Clients that keep a pipeline busy and check every answer, and the figures that follow."""

import itertools
import statistics
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from shardpipe.api.plan import OffloadedProgram, Plan
from shardpipe.api.value import Value
from shardpipe.arrays import Arrays
from shardpipe.errors import ShardpipeError
from shardpipe.verify.reference import difference

Infer = Callable[[Arrays], Arrays]

_CLIENTS_PER_NODE = 3
_BACKOFF_SECONDS = 0.05


@dataclass(frozen=True)
class Case:
    inputs: Arrays
    expected: Arrays
    tolerance: float = 1e-4
    """A share of each output's largest value."""

    def accepts(self, outputs: Arrays) -> bool:
        return outputs.keys() == self.expected.keys() and all(
            np.array_equal(array, outputs[name])
            or difference(array, outputs[name]).relative <= self.tolerance
            for name, array in self.expected.items()
        )


@dataclass(frozen=True, slots=True)
class Response:
    client: int
    sent_at: float
    ended_at: float
    error: str | None = None
    wrong: bool = False


class LatencyStats(Value, frozen=True):
    median: float
    low: float
    high: float
    """The 10th and the 90th percentile."""
    count: int

    @classmethod
    def of(cls, values: Sequence[float]) -> Self:
        low, median, high = map(float, np.percentile(values, [10, 50, 90]))
        return cls(median, low, high, len(values))


class Tally(Value, frozen=True):
    requests: int
    failed: int
    wrong: int
    first_error: str | None

    @classmethod
    def of(cls, answers: Sequence[Response]) -> Self:
        errors = [answer.error for answer in answers if answer.error]
        wrong = sum(answer.wrong for answer in answers)
        return cls(len(answers), len(errors), wrong, errors[0] if errors else None)


class LoadGenerator:
    """While entered, each client sends its next request as soon as it has an answer."""

    def __init__(
        self, infer: Infer, cases: Sequence[Case], clients: int, pause_seconds: float = 0
    ) -> None:
        self.answers: list[Response] = []
        self._infer = infer
        self._cases = cases
        self._pause_seconds = pause_seconds
        self._counts = [0] * clients
        self._stopping = threading.Event()
        self._answered = threading.Condition()
        self._threads = [
            threading.Thread(target=self._send, args=(client,), daemon=True)
            for client in range(clients)
        ]

    def __enter__(self) -> Self:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()

    def wait_for_each(self, answers: int) -> None:
        with self._answered:
            self._answered.wait_for(lambda: min(self._counts) >= answers)

    def finish(self, patience_seconds: float | None = None) -> int:
        """Send no more, and wait for what is under way. Returns how many never got an answer."""
        self._stopping.set()
        for thread in self._threads:
            thread.join(patience_seconds)
        return sum(thread.is_alive() for thread in self._threads)

    def _send(self, client: int) -> None:
        for turn in itertools.count(client):
            answer = self._ask(client, self._cases[turn % len(self._cases)])
            with self._answered:
                self.answers.append(answer)
                self._counts[client] += 1
                stop = self._stopping.is_set()
                self._answered.notify_all()
            if stop:
                return
            if pause_seconds := _BACKOFF_SECONDS if answer.error else self._pause_seconds:
                time.sleep(pause_seconds)

    def _ask(self, client: int, case: Case) -> Response:
        sent_at = time.perf_counter()
        try:
            outputs = self._infer(case.inputs)
        except ShardpipeError as error:
            return Response(client, sent_at, time.perf_counter(), error=str(error))
        return Response(client, sent_at, time.perf_counter(), wrong=not case.accepts(outputs))


def run_round(infer: Infer, cases: Sequence[Case], clients: int, seconds: float) -> list[Response]:
    """Goes on for longer if need be, until every client has had two answers."""
    with LoadGenerator(infer, cases, clients) as load:
        time.sleep(seconds)
        load.wait_for_each(1)
        load.finish()
    return load.answers


def clients_to_fill(plan: Plan, per_node: int = _CLIENTS_PER_NODE) -> int:
    """One request being computed on each node, one waiting there, and one on its way.

    A node that takes batches or shares loads gets two full ones, as its prediction assumes.
    """
    programs = [shard.program for stage in plan.stages for shard in stage.shards]
    per_node = max(
        [per_node, *(2 * p.most_requests for p in programs if isinstance(p, OffloadedProgram))]
    )
    return sum(2 * node.batch.most if node.batch else per_node for node in plan.nodes)


def latencies(answers: Iterable[Response]) -> list[float]:
    return [answer.ended_at - answer.sent_at for answer in answers if not answer.error]


def throughput(answers: Sequence[Response]) -> float:
    """Requests per second, by Little's law: the clients, over the time that a turn takes.

    Counting answers in a window would include the pipeline's filling and emptying, and would jump
    with where the window ends, since replicas tend to answer together.
    """
    first: dict[int, float] = {}
    last: dict[int, float] = {}
    turns = 0
    for answer in answers:
        turns += answer.client in first and not answer.error
        first.setdefault(answer.client, answer.ended_at)
        last[answer.client] = answer.ended_at
    return turns and turns / statistics.fmean(last[client] - first[client] for client in first)


def longest_gap_seconds(answers: Iterable[Response], start: float, end: float) -> float:
    """The longest time without a good answer that overlaps `start` to `end`."""
    times = sorted(answer.ended_at for answer in answers if not answer.error and not answer.wrong)
    before = max((moment for moment in times if moment <= start), default=start)
    after = min((moment for moment in times if moment >= end), default=end)
    inside = [moment for moment in times if start < moment < end]
    return max(later - earlier for earlier, later in itertools.pairwise([before, *inside, after]))
