"""Dynamic batching: letting a finished plan's nodes run queued requests together, if it is faster.

Only a node's first shard takes batches. A node finishes old requests before it starts new ones, so
requests never queue in front of a later shard.
"""

import math

from msgspec.structs import replace

from shardpipe.api.plan import BatchPolicy, Plan, PlanNode, Shard, Stage
from shardpipe.api.summary import BATCH_SIZES
from shardpipe.planner.cost.estimate import Estimate, period_seconds
from shardpipe.planner.cost.problem import Problem
from shardpipe.planner.model.layer_chain import LayerChain
from shardpipe.planner.model.layout import Placement

_MAX_SIZES = (8, 4, 2)  # The batch size limits to try.
_MIN_GAIN = 1.08
"""The least factor on throughput. Less may be noise, and does not justify longer queues."""
_QUEUED_BATCHES = 2  # One batch runs while the next one fills.


def may_batch(problem: Problem) -> bool:
    """Return whether latency is ignored (a request waits for its batch) and batches were timed."""
    costs = (c for layer in problem.chain.layers for c in (layer.mapped, layer.packed) if c)
    return problem.objective.ignores_latency and any(c.batch_factors != BATCH_SIZES for c in costs)


def with_batching(plan: Plan, problem: Problem, chosen: Estimate) -> Plan:
    if not may_batch(problem):
        return plan
    options = filter(None, (_with_max_size(size, plan, problem, chosen) for size in _MAX_SIZES))
    best = max(options, key=lambda option: option.predicted.throughput, default=plan)
    gain = best.predicted.throughput / plan.predicted.throughput
    if gain < _MIN_GAIN:
        return plan
    size = max((node.batch.max_size for node in best.nodes if node.batch), default=1)
    note = f"Up to {size} waiting requests run as one batch, for {gain:.2f} times the throughput."
    return replace(best, notes=(*best.notes, note))


def _with_max_size(size: int, plan: Plan, problem: Problem, chosen: Estimate) -> Plan | None:
    """Batch up to `size` where it fits. None if a node lacks credit for the queues upstream."""
    chain, cluster = problem.chain, problem.cluster
    nodes = {node.name: node for node in plan.nodes}
    rates, queued_upstream = [], 0
    utilizations: dict[str, float] = {}
    stages = zip(plan.stages, chosen.layout, chosen.replicas, chosen.stage_rates, strict=True)
    for stage, placement, replicas, rate in stages:
        option = _batch_policy(chain, placement, stage.shards[0], size)
        busy: dict[str, float] = {}
        batched_rate, queued_here = 0.0, 0
        for replica, members in zip(stage.replicas, replicas, strict=True):
            period = period_seconds(members)
            # Credit is charged at dispatch, so it must also cover the requests queued upstream.
            queued = math.ceil(queued_upstream / (rate * period))  # This replica's share.
            for name, times in zip(replica.members, members, strict=True):
                requests = queued + math.ceil(times.credit_seconds / period)
                node = _with_credit(nodes[name], stage, requests) if queued else nodes[name]
                if option:
                    batch, saved_seconds = option
                    batching = _with_credit(node, stage, requests + _QUEUED_BATCHES * size)
                    memory_bytes = batching.memory_bytes + batch.memory_bytes
                    if memory_bytes <= node.budget_bytes:
                        node = replace(batching, memory_bytes=memory_bytes, batch=batch)
                        saved = saved_seconds * chain.speed / cluster.speeds[cluster.indices[name]]
                        times = times._replace(compute_seconds=times.compute_seconds - saved)
                        period = times.busy_seconds
                        queued_here += _QUEUED_BATCHES * size
                if node.memory_bytes > node.budget_bytes:
                    return None
                nodes[name], busy[name] = node, times.compute_seconds / period
            batched_rate += 1 / period
        rates.append(batched_rate)
        queued_upstream += queued_here
        utilizations |= {name: fraction / batched_rate for name, fraction in busy.items()}
    throughput = min(*rates, chosen.network_rate)
    loaded = tuple(replace(n, utilization=throughput * utilizations[k]) for k, n in nodes.items())
    return replace(plan, nodes=loaded, predicted=replace(plan.predicted, throughput=throughput))


def _with_credit(node: PlanNode, stage: Stage, requests: int) -> PlanNode:
    request_bytes = sum(shard.message_bytes for shard in stage.shards if shard.id in node.shards)
    credit_bytes = max(node.credit_bytes, requests * request_bytes)
    memory_bytes = node.memory_bytes + credit_bytes - node.credit_bytes
    return replace(node, credit_bytes=credit_bytes, memory_bytes=memory_bytes)


def _batch_policy(
    chain: LayerChain, placement: Placement, shard: Shard, size: int
) -> tuple[BatchPolicy, float] | None:
    """Return the policy for a stage's first shard, and the seconds that it saves per request."""
    step, start, stop = next(chain.spans(placement.start, placement.stop))
    layers, packed = chain.layers[start:stop], step in placement.packed
    if placement.segments or not shard.inputs or not all(layer.keeps_rows for layer in layers):
        return None
    if chain.rates[start] < 1:
        return None  # Too few of the queued requests would take this branch.
    # Fit a line through the two measured sizes: n requests take fixed + n * each times as long.
    costs = [(layer.packed if packed else None) or layer.mapped for layer in layers]
    seconds = sum(cost.seconds for cost in costs)
    small, large = (
        sum(cost.seconds * cost.batch_factors[index] for cost in costs) / max(seconds, 1e-9)
        for index in (0, 1)
    )
    each = max(0.0, (large - small) / (BATCH_SIZES[1] - BATCH_SIZES[0]))
    fixed = large - each * BATCH_SIZES[1]
    if size < _MIN_GAIN * (fixed + each * size) or fixed + each * size <= 0:  # No clear gain.
        return None

    running_bytes = chain.step_costs[step, packed].running_bytes(start, stop)
    batch = BatchPolicy(
        shard=shard.id,
        # The runtime has a special kernel for one row, which a small batch may not beat.
        min_size=next(n for n in range(2, size + 1) if 0 < fixed + each * n < n),
        max_size=size,
        input_bytes=size * sum(chain.steps[step].tensors[name].size_bytes for name in shard.inputs),
        memory_bytes=size * (running_bytes + shard.message_bytes),
        once_factor=fixed,
        each_factor=each,
    )
    return batch, seconds * (1 - batch.factor(size) / size)
