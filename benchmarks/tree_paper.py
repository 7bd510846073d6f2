"""A baseline for trees: the paper's placement, as a plan that the same workers serve.

"Efficient Computer Vision on Edge Devices with Pipeline-Parallel Hierarchical Neural Networks" puts
each model whole on one device. It tries every assignment, and takes the one for which its equation
2 gives the highest throughput.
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
    """The time to get its parent's feature map from another device."""


def assign(models: Mapping[str, Model], devices: int) -> dict[str, int]:
    """Return the device of each model."""

    def video_seconds(assignment: dict[str, int]) -> float:
        loads, transfers = [0.0] * devices, 0.0
        for name, model in models.items():
            loads[assignment[name]] += model.rate * model.seconds
            if model.parent and assignment[model.parent] != assignment[name]:
                transfers += model.rate * model.transfer_seconds
        return (_VIDEO_FRAMES + devices - 1) * max(loads) + _VIDEO_FRAMES * transfers

    options = itertools.product(range(devices), repeat=len(models))
    return min((dict(zip(models, option, strict=True)) for option in options), key=video_seconds)


def paper_plan(spec: PipelineSpec, survey: Survey) -> Plan:
    """Apply the paper's method to the planner's measurements. Gates run on the parent's device."""
    step_graph = build_step_graph(
        spec, {step.name: step.signature for step in survey.summary.steps}
    )
    chain, cluster = LayerChain(survey.summary, step_graph), ClusterIndex(survey.cluster)
    parents = {step.name: next(iter(upstream_steps(step)), None) for step in spec.steps}
    slowdown = chain.speed * len(cluster) / sum(node.speed for node in cluster.nodes)
    spans = dict(zip((s.name for s in chain.steps), itertools.pairwise(chain.offsets), strict=True))
    models = {}
    for name, parent in parents.items():
        start, stop = spans[name]
        costs = chain.span_costs(start, stop, chain.faster_prepacked(start, stop))
        rate = chain.rates[start]
        seconds = sum(costs.branch_seconds.values()) * slowdown
        size_bytes = sum(tensor.size_bytes for tensor in costs.received)
        models[name] = Model(parent, rate, seconds, size_bytes / cluster.port(0).bytes_per_second)

    assignment = assign(models, len(cluster))
    assignment |= {
        name: assignment[parents[gate.step] or gate.step] for name, gate in step_graph.gates.items()
    }
    segments = tuple(Segment(*span, (assignment[name],)) for name, span in spans.items())
    rewrites, nodes = RewriteCache(chain), tuple(range(1 + max(assignment.values())))
    packed = rewrites.choose_prepacked(segments, [cluster.free_bytes[node] for node in nodes])
    found = estimate(rewrites, cluster, (Placement(0, len(chain), nodes, packed, segments),))
    assert found, "The paper's assignment does not fit the nodes."
    return PlanBuilder(spec, rewrites).plan(cluster, found, ())
