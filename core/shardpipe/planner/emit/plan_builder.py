"""From a chosen layout to the Plan that workers and gateways act on."""

import math
from collections.abc import Sequence
from itertools import repeat

from msgspec.structs import replace

from shardpipe.api.plan import (
    PLAN_VERSION,
    TRUNK,
    Chunk,
    ModelPart,
    OffloadedProgram,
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
from shardpipe.planner.cost.estimate import (
    Estimate,
    NodeEstimate,
    duty_of,
    period_seconds,
    seconds_by_branch,
)
from shardpipe.planner.cost.objective import splits_of
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.planner.model.layer_chain import LayerChain
from shardpipe.planner.model.layout import Placement
from shardpipe.planner.model.shard_candidates import MemberLoad, RewriteCache, whole_part
from shardpipe.planner.model.sparse_variants import has_blocks
from shardpipe.planner.search.offload.residency import Seat
from shardpipe.planner.search.offload.schedule import OffloadSchedule
from shardpipe.splits.registry import REWRITES
from shardpipe.splits.shard_costs import ShardCandidate
from shardpipe.splits.sparse.layer import run_with_blocks
from shardpipe.splits.split import Segment
from shardpipe.units import MIB

SLACK_REQUESTS = 2
"""Credit beyond the requests under way, so that jitter upstream leaves no node without work."""
MAX_EXTRA_CREDIT_BYTES = 16 * MIB
"""For requests larger than typical. More would only let queues, and so latency, grow."""


class PlanBuilder:
    """Keeps the shards that it has made, since a plan's fallbacks repeat many."""

    def __init__(self, spec: PipelineSpec, workshop: RewriteCache) -> None:
        self._steps = {step.name: step for step in spec.all_steps}
        self._workshop, self._chain = workshop, workshop.chain
        self._made: dict[Placement, tuple[tuple[Shard, ...], list[int], list[MemberLoad]]] = {}

    def plan(self, machines: ClusterIndex, chosen: Estimate, notes: tuple[str, ...]) -> Plan:
        stages, nodes = [], []
        by_branch = seconds_by_branch(self._workshop, machines, chosen.layout)
        for placement, estimates, rate in zip(
            chosen.layout, chosen.replicas, chosen.stage_rates, strict=True
        ):
            shards, homes, duties = self._contents(placement._replace(nodes=()))
            replicas = []
            for members, figures in zip(placement.replicas, estimates, strict=True):
                names = tuple(machines.nodes[node].name for node in members)
                seconds = period_seconds(figures)
                replicas.append(Replica(tuple(names[home] for home in homes), seconds, names))
                for member, node in enumerate(members):
                    own = [s for s, home in zip(shards, homes, strict=True) if home == member]
                    share = figures[member], seconds, chosen.throughput / rate
                    planned = _plan_node(machines, node, own, duties[member], *share)
                    nodes.append(replace(planned, branch_seconds=by_branch.get(node, {})))
            shared = tuple(_shared(self._chain, segment) for segment in placement.segments)
            stages.append(Stage(shards, tuple(replicas), shared))

        step_graph, tree = self._chain.step_graph, self._chain.tree
        branches = {
            s.name: tree.seats[s.name].runs
            for s in self._steps.values()
            if s.op != "window" or s.when
        }
        used = {node.name: node.shards for node in nodes}
        return Plan(
            version=PLAN_VERSION,
            id=fingerprint(used, step_graph.flow),
            splits=splits_of(chosen.layout, has_blocks(self._chain)),
            nodes=tuple(nodes),
            predicted=Prediction(chosen.throughput, chosen.latency_seconds, machines.is_shared),
            stages=tuple(stages),
            inputs=tuple(_sized_input(self._chain, tensor) for tensor in step_graph.inputs),
            outputs=step_graph.outputs,
            flow=step_graph.flow,
            idle_nodes=tuple(node.name for node in machines.nodes if node.name not in used),
            notes=notes,
            rates={step: tree.rates[own] for step, own in branches.items() if own != TRUNK},
        )

    def _contents(self, stage: Placement) -> tuple[tuple[Shard, ...], list[int], list[MemberLoad]]:
        """Its shards, the member that holds each, and what each member bears."""
        if stage not in self._made:
            chain = self._chain
            if stage.segments:
                run = stage.rota or self._workshop.run(stage.segments, stage.packed)
                parts, charges, duties = run.parts, run.message_bytes, run.duties
            else:
                pieces = list(chain.pieces(stage.first, stage.stop))
                parts = [
                    whole_part(chain, piece, 0, piece.step in stage.packed) for piece in pieces
                ]
                charges = [chain.border(piece).size_bytes for piece in pieces]
                duties = [duty_of(chain.run(stage.first, stage.stop, stage.packed))]
            if isinstance(rota := stage.rota, OffloadSchedule):
                shards = tuple(map(self._shard, parts, charges, rota.turns, repeat(rota.sharing)))
            else:
                shards = tuple(map(self._shard, parts, charges))
            self._made[stage] = shards, [part.member for part in parts], duties
        return self._made[stage]

    def _shard(
        self, part: ShardCandidate, message_bytes: int, seats: Sequence[Seat] = (), sharing: int = 1
    ) -> Shard:
        chain, first, stop = self._chain, part.start, part.stop
        index = chain.step_of(first)
        name, offset = chain.steps[index].name, chain.offsets[index]
        program = self._turns(part, seats, sharing) if seats else self._program(part)
        content = fingerprint(program, part.inputs, part.outputs)[:8]
        return Shard(
            id=f"{name}-{first - offset}-{stop - offset - 1}-{content}",
            step=name,
            first_layer=chain.layers[first].name,
            last_layer=chain.layers[stop - 1].name,
            program=program,
            inputs=part.inputs,
            outputs=part.outputs,
            weight_bytes=part.weight_bytes,
            memory_bytes=int(part.memory_bytes),
            message_bytes=message_bytes,
            reloaded_bytes=sum(seat.reloaded_bytes for seat in seats),
        )

    def _turns(self, part: ShardCandidate, seats: Sequence[Seat], sharing: int) -> OffloadedProgram:
        turns = []
        for _, (own, *_), weights in seats:
            program = self._program(own)
            assert isinstance(program, ModelPart)
            turns.append(Chunk(program, own.inputs, own.outputs, weights))
        return OffloadedProgram(
            turns[0].part.digest,
            min(turn.part.start for turn in turns),
            max(turn.part.stop for turn in turns),
            tuple(turns),
            tuple(part.outputs),
            most_requests=sharing,
            input_bytes=sharing * sum(part.sizes[wire] for wire in part.inputs),
        )

    def _program(self, part: ShardCandidate) -> Program:
        if part.rewrite:
            return part.rewrite
        summary = self._chain.steps[self._chain.step_of(part.start)]
        if gate := self._chain.step_graph.gates.get(summary.name):
            return gate
        step, digest = self._steps[summary.name], summary.signature.digest
        if step.op is not None or digest is None:
            return OperationCall(step, digest)
        first, last = self._chain.layers[part.start], self._chain.layers[part.stop - 1]
        types = tuple(summary.tensors[name].type for name in part.inputs)
        # A model needs an output, even where spec.outputs leaves all of this one's unread.
        outputs = tuple(part.outputs) or last.outputs
        blocks = run_with_blocks(summary.metadata, first.start, last.stop)
        return ModelPart(digest, first.start, last.stop, types, outputs, part.packed, blocks)


def _shared(chain: LayerChain, segment: Segment) -> StageSegment:
    index = chain.step_of(segment.first)
    return StageSegment(
        step=chain.steps[index].name,
        first=segment.first - chain.offsets[index],
        stop=segment.stop - chain.offsets[index],
        first_layer=chain.layers[segment.first].name,
        last_layer=chain.layers[segment.stop - 1].name,
        members=segment.members,
        split=segment.split and REWRITES[segment.split].name,
        variant=segment.split,
        shares=segment.shares,
        link=segment.link,
        speed=segment.speed,
    )


def _plan_node(
    machines: ClusterIndex,
    index: int,
    shards: Sequence[Shard],
    duty: MemberLoad,
    figures: NodeEstimate,
    period: float,
    load: float,
) -> PlanNode:
    """`period` is its replica's. `load` is the share of that which the throughput takes."""
    node = machines.nodes[index]
    fixed_bytes = node.base_bytes + int(duty.memory_bytes) + duty.copied_bytes
    under_way = math.ceil(figures.credit_seconds / period)
    credit_bytes = min(under_way + SLACK_REQUESTS, figures.slots) * max(1, duty.message_bytes)
    spare_bytes = node.memory_bytes - fixed_bytes - credit_bytes
    credit_bytes += min(3 * credit_bytes, MAX_EXTRA_CREDIT_BYTES, spare_bytes // 2)
    return PlanNode(
        name=node.name,
        shards=tuple(shard.id for shard in shards),
        memory_bytes=fixed_bytes + credit_bytes,
        budget_bytes=node.memory_bytes,
        credit_bytes=credit_bytes,
        utilization=load * figures.compute_seconds / period,
        seconds=figures.compute_seconds,
        reloaded_bytes=sum(shard.reloaded_bytes for shard in shards),
    )


def _sized_input(chain: LayerChain, tensor: TensorType) -> SizedTensor:
    if seen := chain.typical.get(input_tensor_id(tensor.name)):
        return SizedTensor(tensor, seen.typical_shape, seen.size_bytes)
    # No layer reads it, so it was never measured, and is never sent on.
    shape = tuple(axis if isinstance(axis, int) else 1 for axis in tensor.shape or ())
    return SizedTensor(tensor, shape, 0)
