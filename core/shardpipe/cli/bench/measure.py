"""The measurements of `shardpipe bench`, and their table."""

import secrets
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from queue import SimpleQueue

from msgspec import field
from msgspec.structs import replace
from rich.console import Group, RenderableType

from shardpipe.api.control import Progress
from shardpipe.api.flow import Flow, SequenceInfo
from shardpipe.api.plan import Prediction
from shardpipe.api.value import Value
from shardpipe.arrays import Arrays
from shardpipe.cli.inputs import request_for
from shardpipe.cli.render.progress import progress_display
from shardpipe.cli.render.text import new_table, numeric_columns, plain
from shardpipe.errors import ShardpipeError, UnavailableError
from shardpipe.protocol.client import InferenceClient
from shardpipe.units import format_seconds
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

_ROUNDS = 5
_UNLOADED_FRACTION = 0.3  # The part of each round's time that has only one client.


class BenchResult(Value, frozen=True):
    nodes: int
    concurrency: int
    latency_seconds: Percentiles  # With one request at a time.
    throughput: Percentiles  # Requests per second, over the rounds under load.
    loaded_latency_seconds: Percentiles
    predicted: Prediction
    tally: Tally = field(name="answers")


def measure(
    client: InferenceClient, arguments: list[str] | None, seconds: float, concurrency: int | None
) -> BenchResult:
    """Alternate between one client and many, so that thermal throttling affects both alike."""
    plan = client.plan()
    inputs, clients = request_for(plan, arguments), concurrency or clients_to_fill(plan)
    send = partial(client.infer, client.model_names()[0])
    alone: list[Response] = []
    loaded: list[Response] = []
    rates = []
    with progress_display() as show, ExitStack() as stack:
        infer: Infer = send
        if plan.flow.windows:
            show(Progress("Filling windows"))
            infer = stack.enter_context(_filled_sequences(send, inputs, plan.flow, clients))
        cases, round_seconds = [Case(inputs, infer(inputs))], seconds / _ROUNDS
        for done in range(_ROUNDS):
            show(Progress("Measuring", done, _ROUNDS))
            alone += run_round(infer, cases, 1, round_seconds * _UNLOADED_FRACTION)
            responses = run_round(infer, cases, clients, round_seconds * (1 - _UNLOADED_FRACTION))
            loaded += responses
            rates.append(throughput(responses))
    tally = Tally.of(alone + loaded)
    if not (latencies(alone) and latencies(loaded)):
        raise UnavailableError(f"The pipeline stopped answering. {tally.first_error}")
    return BenchResult(
        nodes=len(plan.nodes),
        concurrency=clients,
        latency_seconds=Percentiles.of(latencies(alone)),
        throughput=Percentiles.of(rates),
        loaded_latency_seconds=Percentiles.of(latencies(loaded)),
        predicted=plan.predicted,
        tally=tally,
    )


def result_table(result: BenchResult) -> RenderableType:
    table = new_table("", *numeric_columns("Median", "10% to 90%", "Predicted"))

    def add(name: str, stats: Percentiles, planned: float | None, text: Callable[..., str]) -> None:
        interval = f"{text(stats.low)} to {text(stats.high)}"
        table.add_row(name, text(stats.median), interval, text(planned) if planned else "")

    load, predicted, tally = f"{result.concurrency} at once", result.predicted, result.tally
    add("Latency, alone", result.latency_seconds, predicted.latency_seconds, format_seconds)
    add(f"Latency, {load}", result.loaded_latency_seconds, None, format_seconds)
    add(f"Requests/s, {load}", result.throughput, predicted.throughput, _format_rate)
    summary = (
        f"{tally.requests} requests: {tally.failed} failed, "
        f"{tally.wrong} differed from the first answer."
    )
    failure = f"\nThe first failure: {tally.first_error}" if tally.first_error else ""
    return Group(table, "", plain(summary + failure))


def _format_rate(per_second: float) -> str:
    return f"{per_second:.0f}" if per_second >= 100 else f"{per_second:.3g}"


@contextmanager
def _filled_sequences(
    infer: Callable[[Arrays, SequenceInfo], Arrays], inputs: Arrays, flow: Flow, count: int
) -> Iterator[Infer]:
    """Fill the windows of `count` sequences. Yield a function that sends in any idle sequence."""
    sequences = [SequenceInfo(f"bench-{secrets.token_hex(8)}") for _ in range(count)]
    idle: SimpleQueue[SequenceInfo] = SimpleQueue()
    last_outputs: Arrays = {}
    has_stride = any(window.stride > 1 for window in flow.windows)

    def fill(sequence: SequenceInfo) -> None:
        for _ in range(flow.filling_requests):
            outputs = infer(inputs, sequence)
            last_outputs.update(outputs if has_stride else {})
        idle.put(sequence)

    def send(arrays: Arrays) -> Arrays:
        sequence = idle.get()
        try:
            # A window with a stride skips requests. Fill in its outputs, or they count as wrong.
            return last_outputs | infer(arrays, sequence)
        finally:
            idle.put(sequence)

    def end_sequence(sequence: SequenceInfo) -> None:
        with suppress(ShardpipeError):
            infer(inputs, replace(sequence, is_end=True))

    with ThreadPoolExecutor(count) as threads:
        try:
            list(threads.map(fill, sequences))
            yield send
        except ShardpipeError:
            list(threads.map(end_sequence, sequences))
            raise
        list(threads.map(end_sequence, sequences))
