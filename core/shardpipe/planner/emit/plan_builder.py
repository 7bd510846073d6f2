"""Building the `Plan` that workers and gateways execute from the layout that the search chose."""

import math
from collections.abc import Sequence

from msgspec.structs import replace

from shardpipe.api.cluster import Node
from shardpipe.api.plan import (
    PLAN_VERSION,
    TRUNK,
    ModelPart,
    OperationCall,
    Plan,
    PlanNode,
    Prediction,
    Program,
    Replica,
    Shard,
    Stage,
    StageSegment,
    input_tensor_id,
)
from shardpipe.api.spec import PipelineSpec
from shardpipe.api.tensor import SizedTensor, TensorType
from shardpipe.api.value import fingerprint
from shardpipe.planner.cost.estimate import Estimate, NodeEstimate, branch_seconds, period_seconds
from shardpipe.planner.cost.objective import splits_of
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.planner.model.layer_chain import LayerChain, MemberMemory
from shardpipe.planner.model.layout import Placement
from shardpipe.planner.model.shard_candidates import GroupShards, RewriteCache, unsplit_shard
from shardpipe.planner.model.sparse_variants import has_blocks
from shardpipe.planner.search.offload import strategy as offload
from shardpipe.splits.registry import REWRITES
from shardpipe.splits.shard_costs import ShardCandidate
from shardpipe.splits.sparse.blocks import edits_for_span
from shardpipe.splits.split import Segment
from shardpipe.units import MIB

SLACK_REQUESTS = 2
"""Credit beyond the requests in flight, so that jitter upstream leaves no node without work."""
MAX_EXTRA_CREDIT_BYTES = 16 * MIB
"""Credit for requests larger than typical. More would only lengthen queues, and so latency."""

_StageShards = tuple[tuple[Shard, ...], list[int], Sequence[MemberMemory]]
"""A stage's shards, the member that holds each shard, and each member's memory."""


class PlanBuilder:
    """Builds plans for one chain. It caches shards, because a plan's fallbacks repeat many."""

    def __init__(self, spec: PipelineSpec, rewrites: RewriteCache) -> None:
        self._steps = {step.name: step for step in spec.all_steps}
        self._rewrites, self._chain = rewrites, rewrites.chain
        self._cache: dict[Placement, _StageShards] = {}

    def plan(self, cluster: ClusterIndex, chosen: Estimate, notes: tuple[str, ...]) -> Plan:
        stages, nodes = [], []
        by_branch = branch_seconds(self._rewrites, cluster, chosen.layout)
        for index, placement in enumerate(chosen.layout):
            shards, holders, memory = self._stage_shards(placement._replace(nodes=()))
            replicas, usage = [], chosen.throughput / chosen.stage_rates[index]
            for members, times in zip(placement.replicas, chosen.replicas[index], strict=True):
                names, period = tuple(cluster.nodes[n].name for n in members), period_seconds(times)
                replicas.append(Replica(tuple(names[member] for member in holders), period, names))
                for member, node in enumerate(members):
                    held = [s for s, m in zip(shards, holders, strict=True) if m == member]
                    planned = _plan_node(
                        cluster.nodes[node], held, memory[member], times[member], period, usage
                    )
                    nodes.append(replace(planned, branch_seconds=by_branch.get(node, {})))
            segments = tuple(_stage_segment(self._chain, s) for s in placement.segments)
            stages.append(Stage(shards, tuple(replicas), segments))

        step_graph, tree = self._chain.step_graph, self._chain.tree
        steps = (step.name for step in self._steps.values() if step.op != "window" or step.when)
        branches = {step: tree.step_branches[step].run for step in steps}
        used = {node.name: node.shards for node in nodes}
        return Plan(
            version=PLAN_VERSION,
            id=fingerprint(used, step_graph.flow),
            splits=splits_of(chosen.layout, has_blocks(self._chain)),
            nodes=tuple(nodes),
            predicted=Prediction(chosen.throughput, chosen.latency_seconds, cluster.is_shared),
            stages=tuple(stages),
            inputs=tuple(_sized_input(self._chain, tensor) for tensor in step_graph.inputs),
            outputs=step_graph.outputs,
            flow=step_graph.flow,
            idle_nodes=tuple(node.name for node in cluster.nodes if node.name not in used),
            notes=notes,
            rates={step: tree.rates[name] for step, name in branches.items() if name != TRUNK},
        )

    def _stage_shards(self, stage: Placement) -> _StageShards:
        if stage not in self._cache:
            chain, costs = self._chain, stage.replica_costs(self._rewrites)
            if isinstance(costs, GroupShards):
                candidates, charges = costs.shards, costs.message_bytes
            else:
                spans = list(chain.spans(stage.start, stage.stop))
                candidates = [unsplit_shard(chain, s, 0, s.step in stage.packed) for s in spans]
                charges = [chain.boundary(span).size_bytes for span in spans]
            shards = tuple(self._shard(stage, i, c, charges[i]) for i, c in enumerate(candidates))
            self._cache[stage] = shards, [c.member for c in candidates], costs.memory
        return self._cache[stage]

    def _shard(
        self, stage: Placement, index: int, candidate: ShardCandidate, message_bytes: int
    ) -> Shard:
        chain, start, stop = self._chain, candidate.start, candidate.stop
        name, offset = chain.step_of(start).name, chain.offsets[chain.step_index(start)]
        offloaded = offload.build_program(stage, index, self._program)
        program, offloaded_bytes = offloaded or (self._program(candidate), 0)
        content = fingerprint(program, candidate.inputs, candidate.outputs)[:8]
        return Shard(
            id=f"{name}-{start - offset}-{stop - offset - 1}-{content}",
            step=name,
            first_layer=chain.layers[start].name,
            last_layer=chain.layers[stop - 1].name,
            program=program,
            inputs=candidate.inputs,
            outputs=candidate.outputs,
            weight_bytes=candidate.weight_bytes,
            memory_bytes=int(candidate.memory_bytes),
            message_bytes=message_bytes,
            offloaded_bytes=offloaded_bytes,
        )

    def _program(self, candidate: ShardCandidate) -> Program:
        if candidate.rewrite:
            return candidate.rewrite
        summary = self._chain.step_of(candidate.start)
        if gate := self._chain.step_graph.gates.get(summary.name):
            return gate
        step, digest = self._steps[summary.name], summary.signature.digest
        if step.op is not None or digest is None:
            return OperationCall(step, digest)
        first, last = self._chain.layers[candidate.start], self._chain.layers[candidate.stop - 1]
        types = tuple(summary.tensors[name].type for name in candidate.inputs)
        # An ONNX model needs an output, even if spec.outputs reads none of this one's.
        outputs = tuple(candidate.outputs) or last.outputs
        edits = edits_for_span(summary.metadata, first.start, last.stop)
        return ModelPart(digest, first.start, last.stop, types, outputs, candidate.packed, edits)


def _stage_segment(chain: LayerChain, segment: Segment) -> StageSegment:
    step = chain.step_index(segment.start)
    return StageSegment(
        step=chain.steps[step].name,
        start=segment.start - chain.offsets[step],
        stop=segment.stop - chain.offsets[step],
        first_layer=chain.layers[segment.start].name,
        last_layer=chain.layers[segment.stop - 1].name,
        members=segment.members,
        split=segment.split and REWRITES[segment.split].name,
        variant=segment.split,
        shares=segment.shares,
        link=segment.link,
        speed=segment.speed,
    )


def _plan_node(
    node: Node,
    shards: Sequence[Shard],
    memory: MemberMemory,
    times: NodeEstimate,
    period: float,
    usage: float,
) -> PlanNode:
    """`period` is the replica's time per request, `usage` the share of stage capacity in use."""
    fixed_bytes = node.base_bytes + int(memory.shard_bytes) + memory.copied_bytes
    in_flight = math.ceil(times.credit_seconds / period)
    credit_bytes = min(in_flight + SLACK_REQUESTS, times.slots) * max(1, memory.message_bytes)
    free_bytes = node.memory_bytes - fixed_bytes - credit_bytes
    # Add credit for larger requests: up to four times in all, from half of the memory left.
    credit_bytes += min(3 * credit_bytes, MAX_EXTRA_CREDIT_BYTES, free_bytes // 2)
    return PlanNode(
        name=node.name,
        shards=tuple(shard.id for shard in shards),
        memory_bytes=fixed_bytes + credit_bytes,
        budget_bytes=node.memory_bytes,
        credit_bytes=credit_bytes,
        utilization=usage * times.compute_seconds / period,
        seconds=times.compute_seconds,
        offloaded_bytes=sum(shard.offloaded_bytes for shard in shards),
    )


def _sized_input(chain: LayerChain, tensor: TensorType) -> SizedTensor:
    if measured := chain.typical_tensors.get(input_tensor_id(tensor.name)):
        return SizedTensor(tensor, measured.typical_shape, measured.size_bytes)
    # No layer reads this input, so it was never measured and is never forwarded.
    shape = tuple(axis if isinstance(axis, int) else 1 for axis in tensor.shape or ())
    return SizedTensor(tensor, shape, 0)
