"""The shards of an offloaded stage: their programs, and their throughput under load."""

from collections import Counter
from collections.abc import Callable, Sequence

from shardpipe.api.cluster import Node
from shardpipe.api.plan import Chunk, ModelPart, OffloadedProgram, Program
from shardpipe.planner.cost.estimate import Estimate, NodeEstimate, estimate, period_seconds
from shardpipe.planner.cost.problem import Problem
from shardpipe.planner.model.cluster_index import node_free_bytes
from shardpipe.planner.model.layer_chain import LayerChain
from shardpipe.planner.model.layout import Placement
from shardpipe.planner.model.shard_candidates import GroupShards
from shardpipe.planner.search.offload.chunks import ChunkGroup
from shardpipe.planner.search.offload.residency import (
    ChunkResidency,
    ResidencyPlan,
    plan_residency,
    shard_seconds,
)
from shardpipe.splits.shard_costs import ShardCandidate

_MAX_QUEUED_LOADS = 4


class OffloadSchedule(GroupShards):
    """A group's offloaded shards. Their times are for a single request on the given nodes."""

    def __init__(
        self,
        chain: LayerChain,
        groups: Sequence[ChunkGroup],
        plans: Sequence[ResidencyPlan],
        nodes: Sequence[Node],
        requests_per_load: int,
    ) -> None:
        self._chain, self._plans, self._requests_per_load = chain, plans, requests_per_load
        self._chunks: list[Sequence[ChunkResidency]] = []
        """Each shard's chunks. Empty for a shard without weights, which is an ordinary shard."""
        shards, counts = [], Counter[int]()
        for merged, *_ in groups:
            member, node = merged.member, nodes[merged.member]
            chunks = plans[member].by_shard[counts[member]]
            seconds = shard_seconds(chunks, node, chain.speed, 1) * node.speed / chain.speed
            working_bytes = 0 if counts[member] else plans[member].working_bytes - chain.code_bytes
            memory_bytes = working_bytes + sum(chunk.resident_bytes for chunk in chunks)
            is_ordinary = len(chunks) == 1 and not merged.weight_bytes
            self._chunks.append(() if is_ordinary else chunks)
            shard = chunks[0].variant.shard if is_ordinary else merged
            shards.append(shard._replace(seconds=seconds, memory_bytes=memory_bytes))
            counts[member] += 1
        super().__init__(chain, shards, len(nodes))

    @property
    def offloads_weights(self) -> bool:
        return any(chunk.offloaded_bytes for chunks in self._chunks for chunk in chunks)

    def program(
        self, index: int, build_part: Callable[[ShardCandidate], Program]
    ) -> tuple[OffloadedProgram, int] | None:
        """Return a shard's program and its offloaded bytes, or None for an ordinary shard."""
        shard, chunks = self.shards[index], []
        if not self._chunks[index]:
            return None
        for _, variant, mode in self._chunks[index]:
            part = build_part(variant.shard)
            assert isinstance(part, ModelPart)
            chunks.append(Chunk(part, variant.shard.inputs, variant.shard.outputs, mode))
        return OffloadedProgram(
            chunks[0].part.digest,
            min(chunk.part.start for chunk in chunks),
            max(chunk.part.stop for chunk in chunks),
            tuple(chunks),
            tuple(shard.outputs),
            most_requests=self._requests_per_load,
            input_bytes=self._requests_per_load * sum(shard.sizes[t] for t in shard.inputs),
        ), sum(chunk.offloaded_bytes for chunk in self._chunks[index])

    def evaluate(self, problem: Problem, stage: Placement) -> Estimate | None:
        """Estimate the latency of a single request, and the throughput when loads are shared."""
        single = estimate(problem.rewrites, problem.cluster, (stage._replace(schedule=self),))
        if single is None:
            return None
        replicas = tuple(
            self._under_load(times, [problem.cluster.nodes[node] for node in members])
            for times, members in zip(single.replicas[0], stage.replicas, strict=True)
        )
        rate = sum(1 / period_seconds(replica) for replica in replicas)
        return single._replace(replicas=(replicas,), stage_rates=(rate,))

    def _under_load(
        self, replica: Sequence[NodeEstimate], nodes: Sequence[Node]
    ) -> tuple[NodeEstimate, ...]:
        speed, count = self._chain.speed, self._requests_per_load
        loaded, waiting = [], 0.0
        for member, (times, node) in enumerate(zip(replica, nodes, strict=True)):
            single = together = 0.0
            shards = (shard for shard in self.shards if shard.member == member)
            for shard, chunks in zip(shards, self._plans[member].by_shard, strict=True):
                rate = float(self._chain.rates[shard.start])
                single += rate * shard.seconds * speed / node.speed
                together += rate * shard_seconds(chunks, node, speed, count)
            compute = max(0.0, times.compute_seconds - single) + together / count
            # A request holds its credit while the others of its load run, here and upstream.
            waiting += max(0.0, together - single)
            credit = times.credit_seconds + waiting + (together if count > 1 else 0)
            loaded.append(times._replace(compute_seconds=compute, credit_seconds=credit))
        return tuple(loaded)


def make_schedule(
    problem: Problem,
    groups: Sequence[ChunkGroup],
    nodes: Sequence[Node],
    requests_per_load: int,
    chunk_bytes: int,
) -> OffloadSchedule | None:
    """Plan each member's residency. None if a member has no work or too little memory."""
    chain, is_forced = problem.chain, bool(problem.objective.splits)
    traffic = GroupShards(chain, [group.shard for group in groups], len(nodes))
    if traffic.has_idle_member:
        return None
    queued_loads = min(1 + len(nodes), _MAX_QUEUED_LOADS) if requests_per_load > 1 else 1
    plans = []
    for member, (node, load) in enumerate(zip(nodes, traffic.loads, strict=True)):
        owned = [group for group in groups if group.shard.member == member]
        queue_bytes = queued_loads * requests_per_load * max(1, load.message_bytes)
        budget_bytes = node_free_bytes(node) - load.copied_bytes - queue_bytes
        plan = plan_residency(
            owned, node, budget_bytes, chain.speed, requests_per_load, chunk_bytes, is_forced
        )
        if plan is None:
            return None
        plans.append(plan)
    return OffloadSchedule(chain, groups, plans, nodes, requests_per_load)


def schedule_of(stage: Placement) -> OffloadSchedule:
    assert isinstance(stage.schedule, OffloadSchedule)
    return stage.schedule
