"""Throughput and latency against one node: the rows of the table, the plot, and start-up."""

import statistics
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from benchmarks import zoo
from benchmarks.baseline import Baseline
from benchmarks.cgroup import SMALLEST_CORES
from benchmarks.results import Results, Speed, Start
from benchmarks.rig import Hardware, forget_speeds, rig
from benchmarks.rounds import Effort, Experiment
from benchmarks.workload import cases_for, spec_for
from shardpipe.system.process import usable_cores
from shardpipe.units import parse_bytes_per_second
from shardpipe.verify.load_generator import clients_to_fill

SCALING_MODELS = ("alexnet", "resnet50", "xception", "minilm")
SCALING_NODES = (1, 2, 4, 6, 8)
OBJECTIVES = ("throughput", "latency")

_USUAL_CORES = 0.2
_BOARDS_SHARE = 0.6
"""The boards' share of the machine. The gateway, clients and kernel networking use the rest."""
_CASES = 2
_SCALING_CLIENTS_PER_NODE = 2
"""Enough to keep a replica busy. A round lasts until each client has had two answers."""


@dataclass(frozen=True)
class Row:
    title: str
    model: str
    objective: str
    speeds: tuple[int, ...]
    """Each node's speed, relative to the slowest."""
    target: float
    """The target speed-up over one node of the mean speed."""
    link: str = "1Gbit"
    memory: str = "2Gi"
    later_speeds: tuple[int, ...] = ()
    """What the speeds become after planning."""
    adapt_seconds: float = 30

    def hardware(self) -> Hardware:
        return Hardware(_caps(self.speeds), parse_bytes_per_second(self.link), self.memory)


_THREE, _FOUR, _EIGHT, _UNEQUAL = (1,) * 3, (1,) * 4, (1,) * 8, (1, 1, 2, 4)
ROWS = {
    "resnet-4": Row("ResNet-50", "resnet50", "throughput", _FOUR, 3.8),
    "resnet-8": Row("ResNet-50", "resnet50", "throughput", _EIGHT, 7.4),
    "resnet-180Mi": Row("ResNet-50 in 180Mi", "resnet50", "throughput", _FOUR, 3.5, memory="180Mi"),
    "vgg-4": Row("VGG-16", "vgg16", "latency", _FOUR, 3.4),
    "vgg-8": Row("VGG-16", "vgg16", "latency", _EIGHT, 5.8),
    "vgg-100Mbit": Row("VGG-16 at 100 Mbit/s", "vgg16", "latency", _FOUR, 3.05, link="100Mbit"),
    "c3d-3": Row("C3D", "c3d", "latency", _THREE, 2.7),
    "unequal": Row("ResNet-50, speeds 1:1:2:4", "resnet50", "throughput", _UNEQUAL, 0.9 * 4),
    "changing": Row(
        "ResNet-50, 1:1:2:4 turned to 4:2:1:1",
        *("resnet50", "throughput", _UNEQUAL, 0.9 * 4),
        later_speeds=_UNEQUAL[::-1],
    ),
    "batching": Row("AlexNet, free batch axis", "alexnet", "throughput", _FOUR, 1.3 * 4),
}


def _caps(speeds: Sequence[int]) -> list[float]:
    """The CPU caps: 0.2 core on average, or less if that is too much of the machine."""
    mean = min(_USUAL_CORES, _BOARDS_SHARE * usable_cores() / len(speeds))
    unit = max(SMALLEST_CORES, round(mean / statistics.fmean(speeds), 2))
    return [unit * speed for speed in speeds]


@contextmanager
def _experiment(row: Row) -> Iterator[Experiment]:
    hardware, nodes = row.hardware(), len(row.speeds)
    spec = spec_for(row.model, objective=row.objective)
    forget_speeds()
    with rig(hardware) as testbed:
        plan = testbed.serve(spec, uncapped=True)
        cases = cases_for(row.model, plan, _CASES)
        cores = round(statistics.fmean(_caps(row.speeds)), 3)
        with closing(Baseline(testbed, zoo.model(row.model), cases[0].inputs, cores)) as baseline:
            clients = 1 if row.objective == "latency" else clients_to_fill(plan)
            yield Experiment(testbed, baseline, row.model, cases, row.objective, nodes, clients)


def measure_row(row: Row, effort: Effort) -> Speed:
    with _experiment(row) as experiment:
        return (
            _after_change(row, experiment, effort)
            if row.later_speeds
            else experiment.measure(effort)
        )


def _after_change(row: Row, experiment: Experiment, effort: Effort) -> Speed:
    """Change the speeds, and measure the last rounds of the time allowed for adapting.

    The baseline is timed only before and after, so that the load never pauses.
    """
    before = experiment.time_baseline(effort)
    warm_up = experiment.run(effort.seconds)
    for board, cores in zip(
        experiment.testbed.boards.values(), _caps(row.later_speeds), strict=True
    ):
        board.set_cores(cores)
    deadline, rounds = time.monotonic() + row.adapt_seconds, [experiment.run(effort.seconds)]
    while time.monotonic() + effort.seconds < deadline:
        rounds.append(experiment.run(effort.seconds))
    last = rounds[-effort.rounds :]
    baseline_seconds = [statistics.fmean((before, experiment.time_baseline(effort)))] * (
        len(last) + 1
    )
    return experiment.summarize(
        last, baseline_seconds, unmeasured=[warm_up, *rounds[: -effort.rounds]]
    )


def scaling(model: str, counts: Sequence[int], effort: Effort) -> Iterator[Results]:
    """One set of boards serves every point, which saves starting and measuring them each time."""
    row = Row(model, model, OBJECTIVES[0], (1,) * max(counts), target=0)
    with _experiment(row) as first:
        last_baseline_seconds = None
        for objective in OBJECTIVES:
            for nodes in sorted(counts, reverse=True):
                plan = first.testbed.serve(
                    spec_for(model, objective=objective), nodes, uncapped=True
                )
                filling = clients_to_fill(plan, _SCALING_CLIENTS_PER_NODE)
                clients = 1 if objective == "latency" else filling
                experiment = replace(first, objective=objective, nodes=nodes, clients=clients)
                rounds, baseline_seconds = experiment.alternate(effort, last_baseline_seconds)
                last_baseline_seconds = baseline_seconds[-1]
                found = experiment.summarize(rounds, baseline_seconds)
                yield Results(scaling={f"{model} {objective} {nodes}": found})


def start_to_ready(model: str, nodes: int) -> Start:
    """Time a cold and a cached start under the CPU caps. Each node has its own cache."""
    spec, caps = spec_for(model), _caps((1,) * nodes)
    with tempfile.TemporaryDirectory(prefix="shardpipe-") as caches:
        hardware = Hardware(
            caps, parse_bytes_per_second("1Gbit"), "700Mi", lambda node: Path(caches, node)
        )

        def time_start() -> float:
            began_at = time.perf_counter()
            with rig(hardware, uncapped=False) as testbed:
                testbed.serve(spec, uncapped=False)
                return time.perf_counter() - began_at

        return Start(model, nodes, caps[0], time_start(), time_start())
