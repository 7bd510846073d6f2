"""From a chosen layout to the Plan that workers and gateways act on."""

import math

from shardpipe.api.plan import (
    PLAN_VERSION,
    ModelPart,
    OperationCall,
    Plan,
    PlanNode,
    Prediction,
    Program,
    Replica,
    Shard,
    Stage,
    input_wire,
)
from shardpipe.api.spec import PipelineSpec
from shardpipe.api.tensor import SizedTensor, TensorType
from shardpipe.api.value import fingerprint
from shardpipe.planner.chain import Chain, Piece
from shardpipe.planner.estimate import COPIED_REQUESTS, Estimate, ReplicaEstimate
from shardpipe.planner.goal import splits_of
from shardpipe.planner.machines import Machines
from shardpipe.units import MIB

SLACK_REQUESTS = 2
"""Credit beyond the requests under way, so that jitter upstream leaves no node without work."""
MAX_EXTRA_CREDIT_BYTES = 16 * MIB
"""For requests larger than typical. More would only let queues, and so latency, grow."""


def build_plan(
    spec: PipelineSpec, chain: Chain, machines: Machines, chosen: Estimate, notes: tuple[str, ...]
) -> Plan:
    stages, nodes = [], []
    for placement, estimates, rate in zip(
        chosen.layout, chosen.replicas, chosen.stage_rates, strict=True
    ):
        pieces = chain.pieces(placement.first, placement.stop)
        shards = tuple(_shard(spec, chain, p, p.step in placement.packed) for p in pieces)
        replicas = []
        for index, replica in zip(placement.nodes, estimates, strict=True):
            node = _plan_node(machines, index, shards, replica, load=chosen.throughput / rate)
            nodes.append(node)
            replicas.append(Replica((node.name,) * len(shards), replica.seconds))
        stages.append(Stage(shards, tuple(replicas)))

    wiring = chain.wiring
    used = {node.name: node.shards for node in nodes}
    return Plan(
        version=PLAN_VERSION,
        id=fingerprint(used, wiring.output_sources),
        splits=splits_of(chosen.layout),
        nodes=tuple(nodes),
        predicted=Prediction(chosen.throughput, chosen.latency_seconds),
        stages=tuple(stages),
        inputs=tuple(_sized_input(chain, tensor) for tensor in wiring.inputs),
        outputs=wiring.outputs,
        output_sources=wiring.output_sources,
        idle_nodes=tuple(node.name for node in machines.nodes if node.name not in used),
        notes=notes,
    )


def _shard(spec: PipelineSpec, chain: Chain, piece: Piece, packed: bool) -> Shard:
    summary, offset = chain.steps[piece.step], chain.offsets[piece.step]
    step = next(step for step in spec.all_steps if step.name == summary.name)
    layers = chain.layers[piece.first : piece.stop]
    border = chain.border(piece)
    digest = summary.outline.digest

    program: Program
    if step.op is not None or digest is None:
        program = OperationCall(step, digest)
    else:
        types = tuple(summary.tensors[name].type for name in border.inputs)
        # A model needs an output, even where spec.outputs leaves all of this one's unread.
        outputs = tuple(border.outputs) or layers[-1].outputs
        program = ModelPart(digest, layers[0].start, layers[-1].stop, types, outputs, packed)

    content = fingerprint(program, border.inputs, border.outputs)[:8]
    weights = {name for layer in layers for name in layer.weights}
    return Shard(
        id=f"{step.name}-{piece.first - offset}-{piece.stop - offset - 1}-{content}",
        step=step.name,
        first_layer=layers[0].name,
        last_layer=layers[-1].name,
        program=program,
        inputs=border.inputs,
        outputs=border.outputs,
        weight_bytes=sum(summary.weights[name] for name in weights),
        memory_bytes=int(chain.costs(piece.step, packed).memory_bytes(piece.first, piece.stop)),
        message_bytes=border.size_bytes,
    )


def _plan_node(
    machines: Machines, index: int, shards: tuple[Shard, ...], replica: ReplicaEstimate, load: float
) -> PlanNode:
    """`load` is the share of its stage's capacity that the pipeline's throughput takes."""
    node = machines.nodes[index]
    message_bytes = max(1, sum(shard.message_bytes for shard in shards))
    fixed_bytes = (
        node.base_bytes
        + sum(shard.memory_bytes for shard in shards)
        + COPIED_REQUESTS * message_bytes
    )
    under_way = math.ceil(replica.credit_seconds / replica.seconds)
    credit_bytes = min(under_way + SLACK_REQUESTS, replica.slots) * message_bytes
    spare_bytes = node.memory_bytes - fixed_bytes - credit_bytes
    credit_bytes += min(3 * credit_bytes, MAX_EXTRA_CREDIT_BYTES, spare_bytes // 2)
    return PlanNode(
        name=node.name,
        shards=tuple(shard.id for shard in shards),
        memory_bytes=fixed_bytes + credit_bytes,
        budget_bytes=node.memory_bytes,
        credit_bytes=credit_bytes,
        utilization=load * replica.compute_seconds / replica.seconds,
    )


def _sized_input(chain: Chain, tensor: TensorType) -> SizedTensor:
    for step in chain.steps:
        is_fed = chain.wiring.step_inputs[step.name].get(tensor.name) == input_wire(tensor.name)
        if is_fed and (seen := step.tensors.get(tensor.name)):
            return SizedTensor(tensor, seen.typical_shape, seen.size_bytes)
    # No layer reads it, so it was never measured, and is never sent on.
    shape = tuple(axis if isinstance(axis, int) else 1 for axis in tensor.shape or ())
    return SizedTensor(tensor, shape, 0)
