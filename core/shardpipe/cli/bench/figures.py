"""What `shardpipe bench` measures, and its table."""

from collections.abc import Callable

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from shardpipe.api.control import Progress
from shardpipe.api.plan import Plan, Prediction
from shardpipe.api.value import Value
from shardpipe.arrays import Arrays
from shardpipe.cli.render.plan_table import plain
from shardpipe.errors import UnavailableError
from shardpipe.units import format_seconds
from shardpipe.verify.load_generator import (
    Case,
    Infer,
    LatencyStats,
    Response,
    Tally,
    clients_to_fill,
    latencies,
    run_round,
    throughput,
)

_ROUNDS = 5
_SHARE_ALONE = 0.3


class Figures(Value, frozen=True):
    nodes: int
    concurrency: int
    latency_seconds: LatencyStats
    """Of requests that have the pipeline to themselves."""
    throughput: LatencyStats
    """Requests per second, of each round under load."""
    loaded_latency_seconds: LatencyStats
    predicted: Prediction
    answers: Tally


def measure(
    infer: Infer,
    inputs: Arrays,
    plan: Plan,
    seconds: float,
    concurrency: int | None,
    report: Callable[[Progress], None],
) -> Figures:
    """One client and many take turns, so that a board that heats up slows both alike."""
    cases = [Case(inputs, infer(inputs))]
    clients = concurrency or clients_to_fill(plan)
    alone: list[Response] = []
    loaded: list[Response] = []
    rates = []
    for done in range(_ROUNDS):
        report(Progress("Measuring", done, _ROUNDS))
        alone += run_round(infer, cases, 1, seconds * _SHARE_ALONE / _ROUNDS)
        answers = run_round(infer, cases, clients, seconds * (1 - _SHARE_ALONE) / _ROUNDS)
        loaded += answers
        rates.append(throughput(answers))
    tally = Tally.of(alone + loaded)
    if not (latencies(alone) and latencies(loaded)):
        raise UnavailableError(f"The pipeline stopped answering. {tally.first_error}")
    return Figures(
        nodes=len(plan.nodes),
        concurrency=clients,
        latency_seconds=LatencyStats.of(latencies(alone)),
        throughput=LatencyStats.of(rates),
        loaded_latency_seconds=LatencyStats.of(latencies(loaded)),
        predicted=plan.predicted,
        answers=tally,
    )


def figures_table(figures: Figures) -> RenderableType:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    table.add_column()
    for heading in ("Median", "10% to 90%", "Predicted"):
        table.add_column(heading, justify="right", no_wrap=True)

    def add(
        name: str, spread: LatencyStats, predicted: float | None, text: Callable[..., str]
    ) -> None:
        between = f"{text(spread.low)} to {text(spread.high)}"
        table.add_row(name, text(spread.median), between, text(predicted) if predicted else "")

    load, predicted, tally = f"{figures.concurrency} at once", figures.predicted, figures.answers
    add("Latency, alone", figures.latency_seconds, predicted.latency_seconds, format_seconds)
    add(f"Latency, {load}", figures.loaded_latency_seconds, None, format_seconds)
    add(f"Requests/s, {load}", figures.throughput, predicted.throughput, _format_rate)
    lines = [
        f"{tally.requests} requests: {tally.failed} failed, "
        f"{tally.wrong} differed from the first answer.",
        *([f"The first failure: {tally.first_error}"] if tally.first_error else []),
    ]
    return Group(table, Text(), *map(plain, lines))


def _format_rate(per_second: float) -> str:
    return f"{per_second:.0f}" if per_second >= 100 else f"{per_second:.3g}"
