"""The paper's way to place a tree, as a plan that the same workers serve.

"Efficient Computer Vision on Edge Devices with Pipeline-Parallel Hierarchical Neural Networks" puts
each model whole on one device. It tries every assignment, and takes that for which its equation 2
gives the highest throughput.
"""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

from shardpipe.api.control import Survey
from shardpipe.api.plan import Plan
from shardpipe.api.spec import PipelineSpec
from shardpipe.planner.cost.estimate import estimate
from shardpipe.planner.emit.plan_builder import PlanBuilder
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.planner.model.layer_chain import LayerChain
from shardpipe.planner.model.layout import Placement
from shardpipe.planner.model.shard_candidates import RewriteCache
from shardpipe.spec.dag import build_step_graph
from shardpipe.spec.validation import upstream_steps
from shardpipe.splits.split import Segment

_VIDEO_FRAMES = 1000


class Model(NamedTuple):
    parent: str | None
    rate: float
    seconds: float
    transfer_seconds: float
    """To get its parent's feature map from another device."""


def assign(models: Mapping[str, Model], devices: int) -> dict[str, int]:
    """The device of each model."""

    def video_seconds(homes: dict[str, int]) -> float:
        loads, transfers = [0.0] * devices, 0.0
        for name, model in models.items():
            loads[homes[name]] += model.rate * model.seconds
            if model.parent and homes[model.parent] != homes[name]:
                transfers += model.rate * model.transfer_seconds
        return (_VIDEO_FRAMES + devices - 1) * max(loads) + _VIDEO_FRAMES * transfers

    every = itertools.product(range(devices), repeat=len(models))
    return min((dict(zip(models, homes, strict=True)) for homes in every), key=video_seconds)


def paper_plan(spec: PipelineSpec, survey: Survey) -> Plan:
    """From the measurements that the planner has. A parent's device decides where a frame goes."""
    step_graph = build_step_graph(
        spec, {step.name: step.signature for step in survey.summary.steps}
    )
    chain, machines = LayerChain(survey.summary, step_graph), ClusterIndex(survey.cluster)
    parents = {step.name: next(iter(upstream_steps(step)), None) for step in spec.steps}
    slowness = chain.speed * len(machines) / sum(node.speed for node in machines.nodes)
    runs = dict(zip((s.name for s in chain.steps), itertools.pairwise(chain.offsets), strict=True))
    models = {}
    for name, parent in parents.items():
        run, rate = (
            chain.run(*runs[name], chain.worth_packing(*runs[name])),
            chain.rates[runs[name][0]],
        )
        seconds = sum(run.branch_seconds.values()) * slowness
        size_bytes = sum(wire.size_bytes for wire in run.received)
        models[name] = Model(parent, rate, seconds, size_bytes / machines.port(0).bytes_per_second)

    homes = assign(models, len(machines))
    homes |= {
        name: homes[parents[gate.step] or gate.step] for name, gate in step_graph.gates.items()
    }
    segments = tuple(Segment(*run, (homes[name],)) for name, run in runs.items())
    workshop, nodes = RewriteCache(chain), tuple(range(1 + max(homes.values())))
    packed = workshop.packing(segments, [machines.room_bytes[node] for node in nodes])
    found = estimate(workshop, machines, (Placement(0, len(chain), nodes, packed, segments),))
    assert found, "The paper's assignment does not fit the nodes."
    return PlanBuilder(spec, workshop).plan(machines, found, ())
