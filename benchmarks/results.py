"""The benchmarks' results, and the file that accumulates them from run to run."""

import platform
from pathlib import Path

import msgspec
import onnxruntime as ort
from msgspec import field

from benchmarks.source_results import Flood, Swap
from shardpipe.api.value import Value
from shardpipe.models.cache import write_atomically
from shardpipe.system.process import usable_cores
from shardpipe.verify.load_generator import Percentiles, Tally

SATURATED = 0.85
"""Beyond this share of the machine's CPU time, boards wait for each other."""


class Speed(Value, frozen=True):
    """A speed measurement, in requests per second or in seconds, depending on `objective`."""

    model: str
    objective: str
    nodes: int
    cores: float
    """The mean cap, which is the baseline's."""
    plan: str
    measured: Percentiles
    baseline: Percentiles
    speedup: Percentiles
    predicted: float
    answers: Tally
    gateway_cpu_seconds: float
    """Per request, like the next two fields."""
    joules: float
    baseline_joules: float
    machine_busy: float
    """The share of all CPU time that was in use, in the busiest round."""
    cpu_ratio: float
    """The boards' CPU time for a request, as a multiple of the baseline's."""
    baseline_error: float
    """The relative error of the survey's prediction for the baseline, in `predicted`'s unit."""


class Overhead(Value, frozen=True):
    latency_seconds: Percentiles
    memory_bytes: int
    processes: int
    answers: Tally


class Start(Value, frozen=True):
    model: str
    nodes: int
    cores: float
    cold_seconds: float
    cached_seconds: float


class Recovery(Value, frozen=True):
    """The recovery from one kind of fault, which is injected several times."""

    model: str
    cores: float | None
    answers: Tally
    unanswered: int
    gap_seconds: tuple[float, ...]
    """The longest time between answers, after each fault."""
    return_gap_seconds: tuple[float, ...]
    """The longest time between answers while the node rejoins."""


class Series(Value, frozen=True):
    seed: int
    seconds: float
    faults: dict[str, int]
    failovers: int
    """How many of the faults lasted until the gateway served without their node."""
    answers: Tally
    unanswered: int
    gap_seconds: float
    memory_bytes: dict[str, tuple[int, int]]
    """Median resident memory in the first and in the last quarter."""


class Optimality(Value, frozen=True):
    """The relative loss of the planner's plans against exhaustive search."""

    cases: int
    mean: float
    worst: float


class Planning(Value, frozen=True):
    nodes: int
    objective: str
    cpu_seconds: float
    target_seconds: float | None
    with_fallbacks_seconds: float | None
    used_nodes: int
    stages: int
    efficiency: float
    """The predicted throughput, as a share of what the nodes' summed speed allows."""
    latency_seconds: float


class Overload(Value, frozen=True):
    capacity: float
    """Requests per second under closed-loop load. The next two fields are rates too."""
    offered: float
    answered: float
    """Measured in the second half of the run, like `latency_seconds`."""
    alone_seconds: float
    full_seconds: float
    """The median latency of one client, and of just enough to keep all nodes busy."""
    latency_seconds: Percentiles
    longest_seconds: float
    refusal_seconds: float
    memory_bytes: dict[str, tuple[int, int]]
    """The peak resident memory in the first and in the second half."""
    answers: Tally


class TreeRun(Value, frozen=True):
    method: str
    speed: Speed
    memory_bytes: tuple[int, ...]
    """Resident memory of each node in use. The next two fields are per node too."""
    weight_bytes: tuple[int, ...]
    joules: tuple[float, ...]
    """Per request to the pipeline."""


class DenseLayerRun(Value, frozen=True):
    """A run of dense layers under one split, with one client."""

    latency_seconds: Percentiles
    machine_busy: float
    sent_bytes: float
    """Bytes that all workers send, per request."""
    weight_bytes: int
    dense_blocks: int
    answers: Tally


class SparseComparison(Value, frozen=True):
    pattern: str
    density: float
    nodes: int
    dense: DenseLayerRun
    sparse: DenseLayerRun


class TwoStream(Value, frozen=True):
    nodes: int
    plan: str
    plain_seconds: float
    """The time for one frame in the plain version, on one node."""
    frames_per_second: Percentiles
    efficiency: Percentiles
    """The frame rate as a share of the nodes' summed speed."""
    latency_seconds: float
    loaded_latency_seconds: float
    machine_busy: float
    answers: Tally


class OffloadRun(Value, frozen=True):
    plan: str
    budget_bytes: int
    peak_bytes: int
    resident_seconds: float
    """The baseline's time, of which the next three are multiples."""
    cached: Percentiles
    busy: Percentiles
    """The boards' summed time for each request, when they are kept busy."""
    cold: Percentiles
    read_bytes: int
    """Bytes read from disk, per cold request."""
    written_bytes: int
    answers: Tally


class Results(Value, frozen=True):
    machine: str = ""
    speed: dict[str, Speed] = field(default_factory=dict)
    scaling: dict[str, Speed] = field(default_factory=dict)
    overhead: dict[str, Overhead] = field(default_factory=dict)
    start: dict[str, Start] = field(default_factory=dict)
    recovery: dict[str, Recovery] = field(default_factory=dict)
    series: dict[str, Series] = field(default_factory=dict)
    overload: dict[str, Overload] = field(default_factory=dict)
    trees: dict[str, TreeRun] = field(default_factory=dict)
    sparse: dict[str, SparseComparison] = field(default_factory=dict)
    swap: dict[str, Swap] = field(default_factory=dict)
    flood: dict[str, Flood] = field(default_factory=dict)
    two_stream: dict[str, TwoStream] = field(default_factory=dict)
    reload: dict[str, OffloadRun] = field(default_factory=dict)
    optimality: dict[str, Optimality] = field(default_factory=dict)
    planning: dict[str, Planning] = field(default_factory=dict)

    def is_sound(self) -> bool:
        """Whether every request had the right answer. A missed target is only a figure."""
        faulted: list[Recovery | Series] = [*self.recovery.values(), *self.series.values()]
        checked: list[
            Speed | Overhead | Overload | Recovery | Series | DenseLayerRun | Swap | Flood
        ] = [
            *self.swap.values(),
            *self.flood.values(),
            *(run for row in self.sparse.values() for run in (row.dense, row.sparse)),
            *self.speed.values(),
            *self.scaling.values(),
            *(run.speed for run in self.trees.values()),
            *self.overhead.values(),
            *faulted,
        ]
        checked += self.overload.values()
        tallies = [run.answers for run in checked] + [r.answers for r in self.two_stream.values()]
        tallies += [run.answers for run in self.reload.values()]
        return not any(tally.failed or tally.wrong for tally in tallies) and not any(
            run.unanswered for run in faulted
        )


def load(file: Path) -> Results:
    return msgspec.json.decode(file.read_bytes(), type=Results) if file.exists() else Results()


def merge(old: Results, new: Results) -> Results:
    """Combine two sets of results. A row that was measured again replaces the earlier one."""
    sections = (name for name in Results.__struct_fields__ if name != "machine")
    return Results(_machine(), **{s: getattr(old, s) | getattr(new, s) for s in sections})


def save(file: Path, results: Results) -> None:
    write_atomically(file, msgspec.json.format(msgspec.json.encode(results)))


def _machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    processor = next(names, platform.machine())
    return f"{usable_cores()} cores of {processor}, ONNX Runtime {ort.__version__}"
