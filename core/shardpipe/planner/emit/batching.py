"""Letting the nodes of a finished plan run waiting requests together, where that is faster.

Only a node's first shard takes batches. A node finishes old requests before it starts new ones, so
none ever pile up in front of a later shard.
"""

import math
from collections.abc import Iterator

from msgspec.structs import replace

from shardpipe.api.plan import BatchPolicy, Plan, PlanNode, Shard, Stage
from shardpipe.api.summary import BATCH_SIZES
from shardpipe.memory_model import Footprint
from shardpipe.planner.cost.estimate import Estimate, NodeEstimate, period_seconds
from shardpipe.planner.cost.objective import Objective
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.planner.model.layer_chain import LayerChain
from shardpipe.planner.model.layout import Placement

_SIZES = (8, 4, 2)
_WORTHWHILE = 1.08
"""A smaller gain may be noise, and does not repay the longer queues."""
_QUEUED_BATCHES = 2
"""One that runs, and the next as it gathers."""


def may_batch(chain: LayerChain, goal: Objective) -> bool:
    """A request in a batch waits for the others, so a plan that minds latency has none."""
    costs = (cost for layer in chain.layers for cost in (layer.mapped, layer.packed) if cost)
    minds_latency = goal.objective == "latency" or goal.max_latency_seconds < math.inf
    return not minds_latency and any(cost.batch_factors != BATCH_SIZES for cost in costs)


def with_batches(
    plan: Plan, chain: LayerChain, machines: ClusterIndex, goal: Objective, chosen: Estimate
) -> Plan:
    if not may_batch(chain, goal):
        return plan
    options = filter(None, (_up_to(size, plan, chain, machines, chosen) for size in _SIZES))
    best = max(options, key=lambda option: option.predicted.throughput, default=plan)
    gain = best.predicted.throughput / plan.predicted.throughput
    if gain < _WORTHWHILE:
        return plan
    most = max((node.batch.most for node in best.nodes if node.batch), default=1)
    note = f"Up to {most} waiting requests run as one batch, for {gain:.2f} times the throughput."
    return replace(best, notes=(*best.notes, note))


def _up_to(
    size: int, plan: Plan, chain: LayerChain, machines: ClusterIndex, chosen: Estimate
) -> Plan | None:
    """None if a node can't give credit for the requests that wait ahead of it."""
    nodes = {node.name: node for node in plan.nodes}
    rates, waiting = [], 0
    utilizations: dict[str, float] = {}
    for stage, placement, replicas in zip(plan.stages, chosen.layout, chosen.replicas, strict=True):
        offer = _offer(chain, placement, stage.shards[0], size)
        rate = sum(1 / period_seconds(figures) for figures in replicas)
        busy: dict[str, float] = {}
        batched_rate, added = 0.0, 0
        for replica, figures in zip(stage.replicas, replicas, strict=True):
            period = period_seconds(figures)
            # Credit is spent when a request sets out, so it also covers queues further up.
            queued = math.ceil(waiting / (rate * period))
            for name, own in zip(replica.members, figures, strict=True):
                requests = queued + math.ceil(own.credit_seconds / period)
                node = _with_queue(nodes[name], stage, requests) if queued else nodes[name]
                if offer:
                    batch, saved_seconds = offer
                    roomy = _with_queue(node, stage, requests + _QUEUED_BATCHES * size)
                    memory_bytes = roomy.memory_bytes + batch.memory_bytes
                    if memory_bytes <= node.budget_bytes:
                        node = replace(roomy, memory_bytes=memory_bytes, batch=batch)
                        speed = machines.nodes[machines.indices[name]].speed
                        own = _sped_up(own, saved_seconds * chain.speed / speed)
                        period, added = own.busy_seconds, added + _QUEUED_BATCHES * size
                if node.memory_bytes > node.budget_bytes:
                    return None
                nodes[name], busy[name] = node, own.compute_seconds / period
            batched_rate += 1 / period
        rates.append(batched_rate)
        waiting += added
        utilizations |= {name: share / batched_rate for name, share in busy.items()}
    throughput = min(*rates, chosen.network_rate)
    return replace(
        plan,
        nodes=tuple(
            replace(node, utilization=throughput * utilizations[name])
            for name, node in nodes.items()
        ),
        predicted=replace(plan.predicted, throughput=throughput),
    )


def _sped_up(figures: NodeEstimate, saved_seconds: float) -> NodeEstimate:
    return figures._replace(compute_seconds=figures.compute_seconds - saved_seconds)


def _with_queue(node: PlanNode, stage: Stage, requests: int) -> PlanNode:
    request_bytes = sum(shard.message_bytes for shard in stage.shards if shard.id in node.shards)
    more_bytes = max(0, requests * request_bytes - node.credit_bytes)
    return replace(
        node,
        credit_bytes=node.credit_bytes + more_bytes,
        memory_bytes=node.memory_bytes + more_bytes,
    )


def _offer(
    chain: LayerChain, placement: Placement, shard: Shard, size: int
) -> tuple[BatchPolicy, float] | None:
    """The batch for a stage's first shard, and the seconds that it saves each request."""
    index, first, stop = next(chain.pieces(placement.first, placement.stop))
    layers, packed = chain.layers[first:stop], index in placement.packed
    if placement.segments or not shard.inputs or not all(layer.keeps_rows for layer in layers):
        return None
    if chain.rates[first] < 1:
        return None  # Too few of the waiting requests would come this way.
    costs = [(layer.packed if packed else None) or layer.mapped for layer in layers]
    seconds = sum(cost.seconds for cost in costs)
    small, large = (
        sum(cost.seconds * cost.batch_factors[end] for cost in costs) / max(seconds, 1e-9)
        for end in (0, 1)
    )
    each = max(0.0, (large - small) / (BATCH_SIZES[1] - BATCH_SIZES[0]))
    once = large - each * BATCH_SIZES[1]
    if size < _WORTHWHILE * (once + each * size) or once + each * size <= 0:
        return None

    step, offset = chain.steps[index], chain.offsets[index]
    input_bytes = size * sum(step.tensors[name].size_bytes for name in shard.inputs)
    running_bytes = Footprint(step, packed).running_bytes(first - offset, stop - offset)
    batch = BatchPolicy(
        shard=shard.id,
        least=next(_gaining_sizes(once, each, size)),
        most=size,
        input_bytes=input_bytes,
        memory_bytes=size * (running_bytes + shard.message_bytes),
        once_factor=once,
        each_factor=each,
    )
    return batch, seconds * (1 - batch.factor(size) / size)


def _gaining_sizes(once: float, each: float, most: int) -> Iterator[int]:
    """The runtime has a kernel of its own for one row, which a small batch may not beat."""
    return (size for size in range(2, most + 1) if 0 < once + each * size < size)
