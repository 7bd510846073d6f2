"""A tree of models on a few nodes: as planned, as a plain pipeline, and as its paper places it."""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing

import numpy as np
from msgspec.structs import replace

from benchmarks import tree_models
from benchmarks.baseline import Baseline
from benchmarks.results import Results, TreeRun
from benchmarks.rig import Hardware, rig, shared_cache
from benchmarks.rounds import Effort, Experiment
from benchmarks.tree_models import TREE, Branch, PlainTree
from benchmarks.tree_paper import paper_plan
from shardpipe.api.cluster import BUSY_WATTS, IDLE_WATTS
from shardpipe.api.plan import Plan
from shardpipe.api.value import fingerprint
from shardpipe.units import parse_bytes_per_second
from shardpipe.verify.load_generator import Case

TARGETS = {2: 1.9, 3: 2.9, 4: 3.7}
METHODS = {"planned": 0, "pipeline": 1, "paper": 2}
"""The placement methods, with their order in the table."""

_CORES = 0.2
_CLIENTS_PER_NODE = 4


def measure(nodes: int, effort: Effort, tree: Branch = TREE) -> Iterator[Results]:
    """Measure each method on the same boards."""
    folder = shared_cache() / "trees" / fingerprint(repr(tree))
    spec, frames = tree_models.write_tree(tree, folder), tree_models.frames()
    whole = PlainTree(folder)
    cases = [Case({"x": x}, {"logits": whole(x)}) for x in frames]
    hardware = Hardware([_CORES] * nodes, parse_bytes_per_second("1Gbit"), "700Mi")
    with (
        rig(hardware) as testbed,
        closing(Baseline(testbed, folder, {"x": frames}, _CORES, tree_models.__name__)) as baseline,
    ):
        # Each client begins at another frame, so that even a short round has the whole mix.
        clients = len(cases) * math.ceil(_CLIENTS_PER_NODE * nodes / len(cases))
        experiment = Experiment(testbed, baseline, "tree", cases, "throughput", nodes, clients)
        # Memory that a worker once used may stay resident, so the smallest plans go first.
        if nodes > 1:
            plan = testbed.serve(replace(spec, splits=("pipeline",)), uncapped=True)
            yield _run("pipeline", experiment, plan, effort)
            yield _run("paper", experiment, testbed.serve_plan(paper_plan), effort)
        yield _run("planned", experiment, testbed.serve(spec, uncapped=True), effort)


def _run(method: str, experiment: Experiment, plan: Plan, effort: Effort) -> Results:
    boards = [experiment.testbed.boards[node.name] for node in plan.nodes]
    baseline_seconds, rounds = [experiment.time_baseline(effort)], []
    cpu_seconds = np.zeros(len(boards))
    for _ in range(effort.rounds):
        cpu_seconds -= [board.cpu_seconds() for board in boards]
        rounds.append(experiment.run(effort.seconds))
        cpu_seconds += [board.cpu_seconds() for board in boards]
        baseline_seconds.append(experiment.time_baseline(effort))
    speed = experiment.summarize(rounds, baseline_seconds)
    busy_seconds = cpu_seconds / _CORES / speed.answers.requests
    joules = IDLE_WATTS / speed.measured.median + (BUSY_WATTS - IDLE_WATTS) * busy_seconds
    found = TreeRun(
        method=method,
        speed=speed,
        memory_bytes=tuple(board.process.memory_info().rss for board in boards),
        weight_bytes=tuple(_weight_bytes(plan, node.shards) for node in plan.nodes),
        joules=tuple(joules.tolist()),
    )
    return Results(trees={f"{experiment.nodes} {method}": found})


def _weight_bytes(plan: Plan, held: Sequence[str]) -> int:
    return sum(s.weight_bytes for stage in plan.stages for s in stage.shards if s.id in held)
