"""VGG-16's dense layers, pruned: `sparse` against `dense-output`, on the same boards."""

import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import onnx
import onnxruntime as ort
from msgspec.structs import replace

from benchmarks.awake import machine_busy
from benchmarks.results import DenseLayerRun, Results, SparseComparison
from benchmarks.rig import Hardware, Rig, rig
from shardpipe.api.control import Survey
from shardpipe.api.graph_edits import BlockMatMul
from shardpipe.api.plan import Plan
from shardpipe.api.spec import PipelineSpec, SplitName
from shardpipe.planner.planner import make_plan
from shardpipe.spec.validation import parse_spec
from shardpipe.units import parse_bytes_per_second
from shardpipe.verify.load_generator import Case, Percentiles, Tally, latencies, run_round
from tests.support.pruning import pruned_mlp

VGG16_WIDTHS = (25088, 4096, 4096, 1000)
NODES = (1, 2, 3, 4)

_CORES = 0.2
_LINK = parse_bytes_per_second("1Gbit")
_CASES = 2
_CLUSTERS = {"random": 1, "clustered": 4}
_SENT_BYTES_COLUMN = 8


class Row(NamedTuple):
    pattern: str
    density: float


ROWS = {
    f"{pattern}-{percent}": Row(pattern, percent / 100)
    for pattern in _CLUSTERS
    for percent in (4, 6, 30)
}


def measure(
    row: Row,
    seconds: float,
    counts: Sequence[int] = NODES,
    widths: Sequence[int] = VGG16_WIDTHS,
) -> Iterator[Results]:
    """Measure one row. Its model and cache take a gigabyte or two, and are deleted afterwards."""
    with tempfile.TemporaryDirectory(prefix="shardpipe-") as folder:
        model, cache = Path(folder, "pruned.onnx"), Path(folder, "cache")
        clusters = _CLUSTERS[row.pattern]
        onnx.save(pruned_mlp(widths, row.density, clusters, batch=1, folder=model.parent), model)
        cases = _cases(model, widths[0])
        caps = [_CORES] * max(counts)
        with rig(Hardware(caps, _LINK, "2Gi", lambda _: cache)) as site:
            # This first plan is only for its survey. Cuts load at once, and copy nothing.
            settings = {"objective": "latency", "splits": ["pipeline"]}
            site.serve(parse_spec({"model": {"uri": str(model)}, **settings}), uncapped=True)
            for nodes in counts:
                dense, sparse = (
                    _measure(site, split, nodes, cases, seconds)
                    for split in ("dense-output", "sparse")
                )
                found = SparseComparison(row.pattern, row.density, nodes, dense, sparse)
                yield Results(sparse={f"{row.pattern} {row.density} {nodes}": found})


def _cases(model: Path, width: int) -> list[Case]:
    options = ort.SessionOptions()
    options.add_session_config_entry("session.disable_prepacking", "1")
    session = ort.InferenceSession(model, options, providers=["CPUExecutionProvider"])
    requests = np.random.default_rng(0).random((_CASES, 1, width), np.float32)
    return [Case({"x": x}, {"y": session.run(["y"], {"x": x})[0]}) for x in requests]


def _plan(split: SplitName, nodes: int, spec: PipelineSpec, survey: Survey) -> Plan:
    """Force the split. A single node runs the layers whole, either dense or as blocks."""
    spec = replace(spec, splits=(split,), nodes=replace(spec.nodes, max=nodes))
    return make_plan(spec, survey.summary, survey.cluster, fallbacks=False, relax=nodes == 1)


def _measure(
    site: Rig, split: SplitName, nodes: int, cases: Sequence[Case], seconds: float
) -> DenseLayerRun:
    plan = site.serve_plan(partial(_plan, split, nodes))
    before_bytes = _sent_bytes(site, plan)
    machine_busy()
    answers = run_round(site.infer, cases, 1, seconds)
    shards = [shard for stage in plan.stages for shard in stage.shards]
    products = [x for shard in shards for x in shard.program.edits if isinstance(x, BlockMatMul)]
    return DenseLayerRun(
        latency_seconds=Percentiles.of(latencies(answers)),
        machine_busy=machine_busy(),
        sent_bytes=(_sent_bytes(site, plan) - before_bytes) / len(answers),
        weight_bytes=sum(shard.weight_bytes for shard in shards),
        dense_blocks=sum(bool(band.dense) for product in products for band in product.bands),
        answers=Tally.of(answers),
    )


def _sent_bytes(site: Rig, plan: Plan) -> int:
    """Return the bytes that the kernel has sent for the plan's nodes, headers included."""
    total = 0
    for node in plan.nodes:
        lines = Path(f"/proc/{site.boards[node.name].process.pid}/net/dev").read_text().splitlines()
        devices = dict(line.strip().split(":") for line in lines[2:])
        total += int(devices["eth0"].split()[_SENT_BYTES_COLUMN])
    return total
