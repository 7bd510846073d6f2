"""A closed-loop load generator that checks every response, and statistics over its results."""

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
_BACKOFF_SECONDS = 0.05  # A client's pause after a failed request.


@dataclass(frozen=True)
class Case:
    inputs: Arrays
    expected: Arrays
    tolerance: float = 1e-4  # The allowed error, as a fraction of each output's largest value.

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
    wrong: bool = False  # The request succeeded, but its outputs are not those expected.


class Percentiles(Value, frozen=True):
    median: float
    low: float  # The 10th percentile.
    high: float  # The 90th percentile.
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
    def of(cls, responses: Sequence[Response]) -> Self:
        errors = [response.error for response in responses if response.error]
        wrong = sum(response.wrong for response in responses)
        return cls(len(responses), len(errors), wrong, errors[0] if errors else None)


class LoadGenerator:
    """A context manager whose clients each send a request as soon as the last one is answered."""

    def __init__(
        self, infer: Infer, cases: Sequence[Case], clients: int, pause_seconds: float = 0
    ) -> None:
        self.answers: list[Response] = []
        self._infer = infer
        self._cases = cases
        self._pause_seconds = pause_seconds
        self._responses_by_client = [0] * clients
        self._stopping = threading.Event()
        self._answered = threading.Condition()
        self._threads = [
            threading.Thread(target=self._run_client, args=(client,), daemon=True)
            for client in range(clients)
        ]

    def __enter__(self) -> Self:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()

    def wait_for_each(self, count: int) -> None:
        with self._answered:
            self._answered.wait_for(lambda: min(self._responses_by_client) >= count)

    def finish(self, patience_seconds: float | None = None) -> int:
        """Stop sending, wait for the requests in flight, and return how many got no response."""
        self._stopping.set()
        for thread in self._threads:
            thread.join(patience_seconds)
        return sum(thread.is_alive() for thread in self._threads)

    def _run_client(self, client: int) -> None:
        for index in itertools.count(client):
            response = self._request(client, self._cases[index % len(self._cases)])
            with self._answered:
                self.answers.append(response)
                self._responses_by_client[client] += 1
                stop = self._stopping.is_set()
                self._answered.notify_all()
            if stop:
                return
            if pause_seconds := _BACKOFF_SECONDS if response.error else self._pause_seconds:
                time.sleep(pause_seconds)

    def _request(self, client: int, case: Case) -> Response:
        sent_at = time.perf_counter()
        try:
            outputs = self._infer(case.inputs)
        except ShardpipeError as error:
            return Response(client, sent_at, time.perf_counter(), error=str(error))
        return Response(client, sent_at, time.perf_counter(), wrong=not case.accepts(outputs))


def run_round(infer: Infer, cases: Sequence[Case], clients: int, seconds: float) -> list[Response]:
    """Generate load for `seconds`, or longer if needed for every client to get two responses."""
    with LoadGenerator(infer, cases, clients) as load:
        time.sleep(seconds)
        load.wait_for_each(1)
        load.finish()  # Waits for each client's request in flight, which is at least its second.
    return load.answers


def clients_to_fill(plan: Plan, per_node: int = _CLIENTS_PER_NODE) -> int:
    """Count the clients that saturate a plan: per node, one computing, one queued, one in transit.

    A node that batches gets two full batches, as the plan's prediction assumes. An offloaded
    program's batch is the `max_requests` that share one read of its weights.
    """
    programs = [shard.program for stage in plan.stages for shard in stage.shards]
    batches = [2 * p.max_requests for p in programs if isinstance(p, OffloadedProgram)]
    per_node = max([per_node, *batches])
    return sum(2 * node.batch.max_size if node.batch else per_node for node in plan.nodes)


def latencies(responses: Iterable[Response]) -> list[float]:
    return [response.ended_at - response.sent_at for response in responses if not response.error]


def throughput(responses: Sequence[Response]) -> float:
    """Estimate requests per second by Little's law: the clients divided by their cycle time.

    Counting responses in an interval would include the pipeline's filling and draining, and would
    vary with where the interval ends, since replicas tend to respond together.
    """
    first: dict[int, float] = {}  # By client, the times of its first and last responses.
    last: dict[int, float] = {}
    cycles = 0  # The successful requests between those times, over all clients.
    for response in responses:
        cycles += response.client in first and not response.error
        first.setdefault(response.client, response.ended_at)
        last[response.client] = response.ended_at
    return cycles / statistics.fmean(last[c] - first[c] for c in first) if cycles else 0
