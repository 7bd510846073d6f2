"""Measure shardpipe on emulated boards. docs/benchmarks.md has the method."""

import argparse
import shutil
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

from benchmarks import (
    faults,
    planner,
    reload,
    results,
    sources,
    sparse,
    speed,
    tables,
    trees,
    two_stream,
    zoo,
)
from benchmarks.awake import cores_awake
from benchmarks.overhead import overhead
from benchmarks.overload import overload
from benchmarks.plot import scaling_plot
from benchmarks.results import Results
from benchmarks.rig import shared_cache
from benchmarks.rounds import Effort
from shardpipe.errors import InputError, ShardpipeError
from tests.support import needs

_CHECKOUT = Path(__file__).parents[1]
_Job = Callable[[], Iterable[Results]]

_SCALING = {f"scaling-{model}": model for model in speed.SCALING_MODELS}
_SPEED_ROWS = [*speed.ROWS, "ray", "start", *_SCALING]
_FAULT_ROWS = [*faults.KINDS, "series"]


def _speed_jobs(arguments: argparse.Namespace) -> dict[str, _Job]:
    table = Effort(arguments.rounds or 3, arguments.seconds or 3)
    plot = Effort(arguments.rounds or 2, arguments.seconds or 1)

    def run(name: str) -> Iterable[Results]:
        if name in speed.ROWS:
            return [Results(speed={name: speed.measure_row(speed.ROWS[name], table)})]
        if name in _SCALING:
            return speed.scaling(_SCALING[name], speed.SCALING_NODES, plot)
        if name == "start":
            return [Results(start={"resnet50": speed.start_to_ready("resnet50", 4)})]
        return [overhead(table, with_ray=name == "ray")]

    names = _chosen(arguments.rows, [*_SPEED_ROWS, "empty"]) if arguments.rows else _SPEED_ROWS
    return {name: partial(run, name) for name in names}


def _fault_jobs(arguments: argparse.Namespace) -> dict[str, _Job]:
    names = _chosen(arguments.rows, _FAULT_ROWS) if arguments.rows else _FAULT_ROWS
    jobs: dict[str, _Job] = {}
    if kinds := [name for name in names if name in faults.KINDS]:
        jobs[", ".join(kinds)] = partial(
            faults.recoveries, arguments.model, kinds, arguments.cap, arguments.times
        )
    if "series" in names:
        jobs["series"] = lambda: [faults.series(arguments.count, arguments.seed)]
    return jobs


def _tree_jobs(arguments: argparse.Namespace) -> dict[str, _Job]:
    effort = Effort(arguments.rounds, arguments.seconds)
    return {f"the tree on {n}": partial(trees.measure, n, effort) for n in arguments.nodes}


def _sparse_jobs(arguments: argparse.Namespace) -> dict[str, _Job]:
    names = _chosen(arguments.rows, list(sparse.ROWS)) or sparse.ROWS
    return {name: partial(sparse.measure, sparse.ROWS[name], arguments.seconds) for name in names}


def _source_jobs(arguments: argparse.Namespace) -> dict[str, _Job]:
    jobs: dict[str, _Job] = {
        "swap": partial(sources.swaps, arguments.model, arguments.cap, arguments.times),
        "flood": partial(sources.flood, arguments.model, arguments.cap, arguments.seconds),
    }
    return {name: jobs[name] for name in _chosen(arguments.rows, list(jobs)) or jobs}


def _reload_jobs(arguments: argparse.Namespace) -> dict[str, _Job]:
    effort = Effort(arguments.rounds, arguments.seconds)
    names = _chosen(arguments.rows, list(reload.ROWS)) or reload.ROWS
    return {name: partial(reload.measure, reload.ROWS[name], effort) for name in names}


def _planner_jobs(arguments: argparse.Namespace) -> dict[str, _Job]:
    jobs: dict[str, _Job] = {"exhaustive": partial(planner.optimality, arguments.cases)}
    jobs |= {f"nodes-{count}": partial(planner.planning, count) for count in planner.TARGET_SECONDS}
    return {name: jobs[name] for name in _chosen(arguments.rows, list(jobs)) or jobs}


def _overload_jobs(arguments: argparse.Namespace) -> dict[str, _Job]:
    return {"overload": partial(overload, arguments.model, arguments.nodes, arguments.seconds)}


def _two_stream_jobs(arguments: argparse.Namespace) -> dict[str, _Job]:
    effort = Effort(arguments.rounds, arguments.seconds)
    return {"two-stream": partial(two_stream.measure, arguments.nodes, effort)}


_BOARD_JOBS = {
    "speed": _speed_jobs,
    "faults": _fault_jobs,
    "overload": _overload_jobs,
    "trees": _tree_jobs,
    "two-stream": _two_stream_jobs,
    "sparse": _sparse_jobs,
    "sources": _source_jobs,
    "reload": _reload_jobs,
}


def _chosen(prefixes: list[str], names: list[str]) -> list[str]:
    """`vgg` stands for every row whose name begins with `vgg-`."""
    chosen = []
    for prefix in prefixes:
        found = [prefix] if prefix in names else [n for n in names if n.startswith(f"{prefix}-")]
        if not found:
            raise InputError(f"There is no row {prefix!r}. The rows are {', '.join(names)}.")
        chosen += found
    return chosen


def _run(jobs: dict[str, _Job], file: Path) -> bool:
    """Run the jobs and save each result as it comes. A failed job does not stop the others."""
    found, broken = Results(), []
    for name, job in jobs.items():
        print(f"{time.strftime('%X')} Measuring {name}", file=sys.stderr)
        try:
            for part in job():
                found = results.merge(found, part)
                results.save(file, results.merge(results.load(file), part))
                for text in tables.sections(part).values():
                    print(*text.splitlines()[2:], sep="\n", file=sys.stderr)
        except Exception:
            traceback.print_exc()
            broken.append(name)
    print(*tables.sections(found).values(), sep="\n\n")
    if broken:
        print(f"Not measured: {'; '.join(broken)}.", file=sys.stderr)
    return found.is_sound() and not broken


def _report(file: Path, checkout: Path) -> None:
    if not file.exists():
        raise InputError(f"There is no {file}. Run `python -m benchmarks speed` or `faults` first.")
    found = results.load(file)
    texts = tables.sections(found)
    if found.scaling:
        (checkout / "docs" / "scaling.svg").write_text(scaling_plot(found.scaling.values()))
        texts["plot"] = "![Speed-up by number of emulated nodes](scaling.svg)"
    for page in (checkout / "docs" / "benchmarks.md", checkout / "README.md"):
        page.write_text(tables.fill(page.read_text(), texts))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    default = "default: %(default)s"

    speed_parser = commands.add_parser("speed", help="throughput and latency against one node")
    speed_parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(_SPEED_ROWS))
    speed_parser.add_argument("--rounds", type=int, help="default: 3, and 2 for the plot")
    speed_parser.add_argument(
        "--seconds", type=float, help="of a round (default: 3, and 1 for the plot)"
    )
    speed_parser.add_argument(
        "--fresh", action="store_true", help="first forget the cached profiles"
    )

    faults_parser = commands.add_parser("faults", help="losing nodes under load")
    faults_parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(_FAULT_ROWS))
    faults_parser.add_argument("--model", choices=zoo.NAMES, default="resnet50", help=default)
    faults_parser.add_argument(
        "--cap", type=float, metavar="CORES", help="such as 0.2 (default: none)"
    )
    faults_parser.add_argument("--times", type=int, default=3, help=f"of each fault ({default})")
    faults_parser.add_argument(
        "--count", type=int, default=200, help=f"faults in the series ({default})"
    )
    faults_parser.add_argument("--seed", type=int, default=0, help=default)

    overload_parser = commands.add_parser(
        "overload", help="ten times the requests that can be answered"
    )
    overload_parser.add_argument("--model", choices=zoo.NAMES, default="resnet50", help=default)
    overload_parser.add_argument("--nodes", type=int, default=4, help=default)
    overload_parser.add_argument("--seconds", type=float, default=40, help=default)

    trees_parser = commands.add_parser(
        "trees", help="a tree of models, beside its paper's assignment"
    )
    trees_parser.add_argument(
        "nodes", nargs="*", type=int, default=[1, *trees.TARGETS], help=default
    )
    trees_parser.add_argument("--rounds", type=int, default=2, help=default)
    trees_parser.add_argument("--seconds", type=float, default=3, help=f"of a round ({default})")

    two_stream_parser = commands.add_parser(
        "two-stream", help="one video through the two-stream example"
    )
    two_stream_parser.add_argument(
        "nodes", nargs="*", type=int, default=two_stream.NODES, help=default
    )
    two_stream_parser.add_argument("--rounds", type=int, default=3, help=default)
    two_stream_parser.add_argument(
        "--seconds", type=float, default=5, help=f"of a round ({default})"
    )

    sparse_parser = commands.add_parser("sparse", help="pruned layers, against dense-output")
    sparse_parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(sparse.ROWS))
    sparse_parser.add_argument(
        "--seconds", type=float, default=1.5, help=f"of each plan ({default})"
    )

    sources_parser = commands.add_parser(
        "sources", help="a role swap, and a camera that sends too much"
    )
    sources_parser.add_argument("rows", nargs="*", metavar="ROW", help="swap, flood")
    sources_parser.add_argument(
        "--model", choices=("resnet50", "tiny"), default="resnet50", help=default
    )
    sources_parser.add_argument("--cap", type=float, default=0.2, metavar="CORES", help=default)
    sources_parser.add_argument("--times", type=int, default=5, help=f"of the swap ({default})")
    sources_parser.add_argument(
        "--seconds", type=float, default=300, help=f"of the flood ({default})"
    )

    reload_parser = commands.add_parser("reload", help="models that the nodes can't hold")
    reload_parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(reload.ROWS))
    reload_parser.add_argument("--rounds", type=int, default=3, help=default)
    reload_parser.add_argument("--seconds", type=float, default=2, help=f"of a round ({default})")

    planner_parser = commands.add_parser(
        "planner", help="the planner's quality and time, by simulation"
    )
    planner_parser.add_argument(
        "rows", nargs="*", metavar="ROW", help="exhaustive, nodes, nodes-16 ..."
    )
    planner_parser.add_argument("--cases", type=int, default=40, help=f"for exhaustive ({default})")

    report_parser = commands.add_parser("report", help="write the results into the docs")
    report_parser.add_argument("--checkout", type=Path, default=_CHECKOUT, help="default: this one")
    for command in commands.choices.values():
        command.add_argument(
            "--results",
            type=Path,
            default=_CHECKOUT / "build" / "benchmarks.json",
            metavar="FILE",
            help="default: build/benchmarks.json",
        )
    return parser


def main(argv: list[str]) -> int:
    arguments = _parser().parse_args(argv)
    try:
        if arguments.command == "report":
            _report(arguments.results, arguments.checkout)
            return 0
        if arguments.command == "planner":
            return 0 if _run(_planner_jobs(arguments), arguments.results) else 1
        jobs = _BOARD_JOBS[arguments.command](arguments)
        if missing := needs.missing(*needs.EMULATED_BOARDS):
            raise InputError(f"The benchmarks need {missing}.")
        if arguments.command == "speed" and arguments.fresh:
            shutil.rmtree(shared_cache() / "measurements", ignore_errors=True)
        with cores_awake():
            return 0 if _run(jobs, arguments.results) else 1
    except ShardpipeError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2


if __name__ == "__main__":
    for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGINT):
        signal.signal(number, lambda caught, _: sys.exit(128 + caught))
    sys.exit(main(sys.argv[1:]))
