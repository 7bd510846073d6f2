"""Results as Markdown tables, and putting those between a page's markers."""

import math
import re
from collections.abc import Iterable, Sequence

from benchmarks import trees
from benchmarks.results import SATURATED, DenseLayerRun, Results, Speed, TwoStream
from benchmarks.speed import ROWS
from shardpipe.units import MIB, format_bytes, format_seconds
from shardpipe.verify.load_generator import Percentiles, Tally

_GAP_TARGET_SECONDS = 3.0
_SWAP_TARGET_SECONDS = 3.0
_TWO_STREAM_TARGET = 0.85
_PREDICTION_TARGET = 0.1
_OPTIMALITY_TARGET = 0.02
_RAY_LATENCY_TARGET, _RAY_MEMORY_TARGET = 1 / 5, 1 / 3
_SAVED_TRAFFIC_TARGET = 0.226
_TARGET_DENSITY, _SPARSE_SPEED_TARGET, _SPARSE_MEMORY_TARGET = 0.06, 3, 1 / 4
_RELOAD_TARGET = 1.5
_MARKED = re.compile(r"(<!-- bench:(\w+) -->\n).*?(<!-- /bench -->)", re.DOTALL)


def sections(results: Results) -> dict[str, str]:
    """The Markdown of each section, by marker name. Sections without figures are left out."""
    rows = {name: results.speed[name] for name in ROWS if name in results.speed}
    made = {
        "machine": results.machine and f"Measured on {results.machine}.",
        "speed": _speed(rows),
        "costs": _costs(rows),
        "causes": _causes(rows),
        "scaling": _scaling(results),
        "overhead": _overhead(results),
        "start": _start(results),
        "faults": _faults(results),
        "series": _series(results),
        "overload": _overload(results),
        "trees": _trees(results),
        "twostream": _two_stream(results),
        "sparse": _sparse(results),
        "reload": _reload(results),
        "swap": _swap(results),
        "flood": _flood(results),
        "optimality": _optimality(results),
        "planning": _planning(results),
    }
    return {name: text for name, text in made.items() if text}


def fill(page: str, texts: dict[str, str]) -> str:
    """Replace the text between `<!-- bench:NAME -->` and `<!-- /bench -->`."""
    return _MARKED.sub(
        lambda found: f"{found[1]}{texts[found[2]]}\n{found[3]}" if found[2] in texts else found[0],
        page,
    )


def _table(headings: str, rows: Iterable[Sequence[object]]) -> str:
    lines = [f"| {' | '.join(map(str, row))} |" for row in rows]
    rule = "|---" * (headings.count("|") + 1) + "|"
    return "\n".join([f"| {headings} |", rule, *lines]) if lines else ""


def _verdict(text: str, met: bool) -> str:
    return text if met else f"{text}, **missed**"


def _times(spread: Percentiles) -> str:
    return f"{spread.median:.2f}x ({spread.low:.2f}-{spread.high:.2f})"


def _figure(speed: Speed, value: float) -> str:
    return format_seconds(value) if speed.objective == "latency" else f"{value:.3g}/s"


def _prediction(speed: Speed) -> str:
    error = speed.predicted / speed.measured.median - 1
    text = f"{_figure(speed, speed.predicted)} ({error:+.0%})"
    return _verdict(text, abs(error) <= _PREDICTION_TARGET)


def _answers(tally: Tally) -> str:
    if tally.failed or tally.wrong:
        return f"**{tally.failed} failed, {tally.wrong} wrong** of {tally.requests}"
    return f"all {tally.requests} right"


def _machine_busy(speed: Speed | DenseLayerRun | TwoStream) -> str:
    return f"{speed.machine_busy:.0%}" + (", **saturated**" * (speed.machine_busy > SATURATED))


def _speed(rows: dict[str, Speed]) -> str:
    return _table(
        "Work | For | Nodes | One node | shardpipe | Speed-up | Target | Predicted",
        (
            (
                ROWS[name].title,
                speed.objective,
                speed.nodes,
                _figure(speed, speed.baseline.median),
                _figure(speed, speed.measured.median),
                _times(speed.speedup),
                _verdict(f"{ROWS[name].target:.3g}x", speed.speedup.median >= ROWS[name].target),
                _prediction(speed),
            )
            for name, speed in rows.items()
        ),
    )


def _costs(rows: dict[str, Speed]) -> str:
    return _table(
        "Row | Cap | Plan | Gateway CPU | Energy | On one node | Machine busy | Answers",
        (
            (
                f"`{name}`",
                f"{speed.cores:g}",
                speed.plan,
                format_seconds(speed.gateway_cpu_seconds),
                f"{speed.joules:.3g} J",
                f"{speed.baseline_joules:.3g} J",
                _machine_busy(speed),
                _answers(speed.answers),
            )
            for name, speed in rows.items()
        ),
    )


def _causes(rows: dict[str, Speed]) -> str:
    return _table(
        "Row | CPU time | Speed-up it allows | Measured | Prediction's error | For the baseline",
        (
            (
                f"`{name}`",
                f"{speed.cpu_ratio:.2f}x",
                f"{speed.nodes / speed.cpu_ratio:.2f}x",
                f"{speed.speedup.median:.2f}x",
                f"{speed.predicted / speed.measured.median - 1:+.0%}",
                f"{speed.baseline_error:+.0%}",
            )
            for name, speed in rows.items()
        ),
    )


def _scaling(results: Results) -> str:
    points = sorted(results.scaling.values(), key=lambda s: (s.model, s.objective, s.nodes))
    return _table(
        "Model | For | Nodes | Plan | Measured | Speed-up | Predicted | Machine busy | Answers",
        (
            (
                *(speed.model, speed.objective, speed.nodes, speed.plan),
                _figure(speed, speed.measured.median),
                _times(speed.speedup),
                _prediction(speed),
                _machine_busy(speed),
                _answers(speed.answers),
            )
            for speed in points
        ),
    )


def _overhead(results: Results) -> str:
    rows: list[Sequence[object]] = [
        (
            name,
            format_seconds(found.latency_seconds.median)
            + f" ({format_seconds(found.latency_seconds.low)}"
            + f" to {format_seconds(found.latency_seconds.high)})",
            format_bytes(found.memory_bytes),
            found.processes,
            _answers(found.answers),
        )
        for name, found in results.overhead.items()
    ]
    ours, ray = results.overhead.get("shardpipe"), results.overhead.get("Ray Serve")
    if ours and ray:
        shares = (
            (ours.latency_seconds.median / ray.latency_seconds.median, _RAY_LATENCY_TARGET),
            (ours.memory_bytes / ray.memory_bytes, _RAY_MEMORY_TARGET),
        )
        cells = (_verdict(f"1/{1 / s:.1f}, target 1/{1 / t:.0f}", s <= t) for s, t in shares)
        rows.append(("Ratio", *cells, "", ""))
    return _table("Server | Latency | Memory | Processes | Answers", rows)


def _start(results: Results) -> str:
    return _table(
        "Model | Nodes | Cap | Cold | Cached",
        (
            (
                s.model,
                s.nodes,
                f"{s.cores:g}",
                f"{s.cold_seconds:.0f} s",
                f"{s.cached_seconds:.0f} s",
            )
            for s in results.start.values()
        ),
    )


def _faults(results: Results) -> str:
    return _table(
        "Fault | Model | Cap | Times | Longest gap | On return | Answers | Unanswered",
        (
            (
                f"`{name.split()[0]}`",
                found.model,
                found.cores or "none",
                len(found.gap_seconds),
                _verdict(
                    format_seconds(max(found.gap_seconds)),
                    max(found.gap_seconds) <= _GAP_TARGET_SECONDS,
                ),
                format_seconds(max(found.return_gap_seconds)),
                _answers(found.answers),
                found.unanswered,
            )
            for name, found in results.recovery.items()
        ),
    )


def _series(results: Results) -> str:
    rows: list[Sequence[object]] = []
    for found in results.series.values():
        kinds = ", ".join(f"{count} `{kind}`" for kind, count in sorted(found.faults.items()))
        rows += [
            ("Faults", f"{sum(found.faults.values())} in {found.seconds:.0f} s: {kinds}"),
            ("Seed", found.seed),
            ("Faults that lasted until a failover", found.failovers),
            ("Answers", _answers(found.answers)),
            ("Unanswered", found.unanswered),
            ("Longest gap", format_seconds(found.gap_seconds)),
            *(
                (f"Memory of the {name}, first and last quarter", _sizes(*sizes))
                for name, sizes in found.memory_bytes.items()
            ),
        ]
    return _table("Series | Result", rows)


def _reload(results: Results) -> str:
    def times(ratio: Percentiles) -> str:
        return f"{ratio.median:.2f}x ({ratio.low:.2f}-{ratio.high:.2f})"

    rows = [
        (
            model,
            r.plan,
            f"{r.peak_bytes / MIB:.0f} of {r.budget_bytes / MIB:.0f} MiB"
            + ", **missed**" * (r.peak_bytes > r.budget_bytes),
            format_seconds(r.resident_seconds),
            times(r.cached) + ", **missed**" * (r.cached.median > _RELOAD_TARGET),
            times(r.busy),
            f"{times(r.cold)}, reading {format_bytes(r.read_bytes)}",
            format_bytes(r.written_bytes),
            _answers(r.answers),
        )
        for model, r in results.reload.items()
    ]
    heading = "Model | Plan | Peak memory | Resident | Cached | Cached, busy | Cold | Written"
    return _table(f"{heading} | Answers", rows)


def _overload(results: Results) -> str:
    rows: list[tuple[str, str]] = []
    for model, o in results.overload.items():
        median, high = o.latency_seconds.median, o.latency_seconds.high
        calm = f"{format_seconds(o.alone_seconds)}, {format_seconds(o.full_seconds)}"
        rows += [
            ("Model", model),
            ("Capacity, and offered", f"{o.capacity:.3g}/s, {o.offered:.3g}/s"),
            ("Answered", f"{o.answered:.3g}/s, {o.answered / o.capacity:.0%} of capacity"),
            ("Latency alone, and at capacity", calm),
            ("Latency in overload", f"{format_seconds(median)}, {median / o.full_seconds:.2f}x"),
            ("Its 90th percentile", format_seconds(high)),
            ("Longest, while the overload began", format_seconds(o.longest_seconds)),
            ("A refusal", format_seconds(o.refusal_seconds)),
            *(
                (f"Memory of the {name}, first and second half", _sizes(*sizes))
                for name, sizes in o.memory_bytes.items()
            ),
            ("Accepted requests", _answers(o.answers)),
        ]
    return _table("Overload | Result", rows)


def _trees(results: Results) -> str:
    runs = sorted(results.trees.values(), key=lambda r: (r.speed.nodes, trees.METHODS[r.method]))
    rows = []
    for run in runs:
        speed, target = run.speed, trees.TARGETS.get(run.speed.nodes)
        is_aimed = target and run.method == "planned"
        rows.append(
            (
                *(speed.nodes, run.method, speed.plan),
                _times(speed.speedup),
                _verdict(f"{target}x", speed.speedup.median >= (target or 0)) if is_aimed else "",
                _prediction(speed),
                " / ".join(f"{size / MIB:.0f}" for size in run.memory_bytes),
                " / ".join(f"{size / MIB:.1f}" for size in run.weight_bytes),
                " / ".join(f"{joules:.2f}" for joules in run.joules),
                _machine_busy(speed),
                _answers(speed.answers),
            )
        )
    return _table(
        "Nodes | Method | Plan | Speed-up | Target | Predicted | Memory, MiB | Weights, MiB | "
        "Energy, J | Machine busy | Answers",
        rows,
    )


def _two_stream(results: Results) -> str:
    return _table(
        "Nodes | Plan | Plain version | Frames/s | Of the summed speed | Latency | Under load | "
        "Machine busy | Answers",
        (
            (
                *(row.nodes, row.plan, f"{1 / row.plain_seconds:.3g}/s"),
                f"{row.frames_per_second.median:.3g}",
                _verdict(_times(row.efficiency), row.efficiency.median >= _TWO_STREAM_TARGET),
                *map(format_seconds, (row.latency_seconds, row.loaded_latency_seconds)),
                *(_machine_busy(row), _answers(row.answers)),
            )
            for row in sorted(results.two_stream.values(), key=lambda row: row.nodes)
        ),
    )


def _sparse(results: Results) -> str:
    rows = []
    for row in sorted(results.sparse.values(), key=lambda r: (r.pattern, r.density, r.nodes)):
        dense, sparse, is_free = row.dense, row.sparse, row.density != _TARGET_DENSITY
        saved = 1 - sparse.sent_bytes / dense.sent_bytes
        speedup = dense.latency_seconds.median / sparse.latency_seconds.median
        memory = sparse.weight_bytes / dense.weight_bytes
        traffic = (
            ", ".join(format_bytes(round(run.sent_bytes)) for run in (dense, sparse)),
            _verdict(f"{saved:.0%}", row.pattern == "random" or saved >= _SAVED_TRAFFIC_TARGET),
        )
        rows.append(
            (
                *(row.pattern, f"{row.density:.0%}", row.nodes),
                *(traffic if row.nodes > 1 else ("", "")),
                ", ".join(format_seconds(run.latency_seconds.median) for run in (dense, sparse)),
                _verdict(f"{speedup:.2f}x", is_free or speedup >= _SPARSE_SPEED_TARGET),
                _verdict(f"{memory:.1%}", is_free or memory <= _SPARSE_MEMORY_TARGET),
                sparse.dense_blocks,
                _machine_busy(sparse),
                "; ".join(_answers(run.answers) for run in (dense, sparse)),
            )
        )
    return _table(
        "Pattern | Density | Nodes | Sent | Saved | Latency | Speed-up | Weights | Dense blocks | "
        "Machine busy | Answers",
        rows,
    )


def _swap(results: Results) -> str:
    def each(seconds: Sequence[float]) -> str:
        listed = ", ".join(f"{one:.1f}" for one in seconds)
        return _verdict(f"{listed} s", max(seconds) <= _SWAP_TARGET_SECONDS)

    return _table(
        "Model | Cap | Swaps | Handing over | Taking back | Longest gap | Windows",
        (
            (
                *(swap.model, swap.cores or "none", len(swap.hand_over_seconds)),
                *(each(swap.hand_over_seconds), each(swap.take_back_seconds)),
                *(format_seconds(swap.gap_seconds), _answers(swap.answers)),
            )
            for swap in results.swap.values()
        ),
    )


def _flood(results: Results) -> str:
    rows: list[tuple[str, str]] = []
    for flood in results.flood.values():
        sent, answered = flood.frames, flood.frames - flood.dropped
        rates = f"{sent / flood.seconds:.3g}/s, {answered / flood.seconds:.3g}/s"
        rows += [
            ("Model, cap and time", f"{flood.model}, {flood.cores}, {flood.seconds:.0f} s"),
            ("Frames captured, and answered", f"{rates}: {sent / answered:.2f}x"),
            ("Spacing of answered frames", "{} to {}".format(*flood.spacing)),
            ("Delay, by quarter", ", ".join(map(format_seconds, flood.delay_seconds))),
            ("Longest delay", format_seconds(flood.longest_delay_seconds)),
            *(
                (f"Memory of the {name}, MiB", ", ".join(f"{size / MIB:.1f}" for size in sizes))
                for name, sizes in flood.memory_bytes.items()
            ),
            ("Windows", _answers(flood.answers)),
        ]
    return _table("Flood | Result", rows)


def _optimality(results: Results) -> str:
    return _table(
        "For | Cases | Mean shortfall | Worst",
        (
            (
                name,
                o.cases,
                f"{o.mean:.2%}",
                _verdict(f"{o.worst:.1%}", o.worst <= _OPTIMALITY_TARGET),
            )
            for name, o in results.optimality.items()
        ),
    )


def _planning(results: Results) -> str:
    return _table(
        "Nodes | For | CPU time | With fallbacks | Nodes used | Stages | Of summed speed | Latency",
        (
            (
                p.nodes,
                p.objective,
                _verdict(f"{p.cpu_seconds:.2f} s", p.cpu_seconds <= (p.target_seconds or math.inf)),
                f"{p.with_fallbacks_seconds:.1f} s" if p.with_fallbacks_seconds else "on demand",
                p.used_nodes,
                p.stages,
                f"{p.efficiency:.0%}",
                format_seconds(p.latency_seconds),
            )
            for p in results.planning.values()
        ),
    )


def _sizes(first_bytes: int, last_bytes: int) -> str:
    return f"{first_bytes / MIB:.1f} MiB, {last_bytes / MIB:.1f} MiB"
