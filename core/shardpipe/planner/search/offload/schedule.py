"""The shards of an offloaded stage: which chunks stay resident, and how fast they then run."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from shardpipe.api.cluster import Node
from shardpipe.api.plan import Residency
from shardpipe.memory_model import ARENA_FACTOR, CODE_BYTES, SESSION_BYTES
from shardpipe.planner.constants import CHUNK_SECONDS, MAPPING_SECONDS, REFERENCE_SPEED
from shardpipe.planner.cost.estimate import Estimate, NodeEstimate, estimate, period_seconds
from shardpipe.planner.cost.problem import Problem
from shardpipe.planner.model.cluster_index import node_free_bytes
from shardpipe.planner.model.layer_chain import LayerChain
from shardpipe.planner.model.layout import Placement
from shardpipe.planner.model.shard_candidates import GroupShards
from shardpipe.planner.search.offload.chunks import ChunkCandidate, ChunkedShard, ChunkVariant

_MAX_FILL = 0.92
"""The budget's share to fill. The rest is for a longer queue, and for unusually large requests."""
_MAX_QUEUED_LOADS = 4  # A queue holds the requests for at most this many loads of the weights.


class ChunkResidency(NamedTuple):
    """A chunk, the variant of it that runs, and when its weights are in memory."""

    chunk: ChunkCandidate
    variant: ChunkVariant
    mode: Residency  # "resident", "ahead" (prefetched), "inTurn" (not prefetched) or "byRow".

    @property
    def resident_bytes(self) -> float:
        return self.variant.kept_bytes + self.variant.shard.weight_bytes - self.offloaded_bytes

    @property
    def offloaded_bytes(self) -> int:
        return 0 if self.mode == "resident" else self.variant.shard.weight_bytes


class ResidencyPlan(NamedTuple):
    by_shard: list[list[ChunkResidency]]
    working_bytes: float  # What the member needs beyond the chunks' resident bytes.


class OffloadSchedule(GroupShards):
    """A group's offloaded shards. Their times are for a single request on the given nodes."""

    def __init__(
        self,
        chain: LayerChain,
        chunked: Sequence[ChunkedShard],
        plans: Sequence[ResidencyPlan],
        nodes: Sequence[Node],
        requests_per_load: int,
    ) -> None:
        self._chain, self._plans, self.requests_per_load = chain, plans, requests_per_load
        self.chunks: list[Sequence[ChunkResidency]] = []
        """Each shard's chunks. Empty for a shard without weights, which is an ordinary shard."""
        shards, counts = [], Counter[int]()  # `counts` has each member's shards so far.
        for merged, *_ in chunked:
            member, node = merged.member, nodes[merged.member]
            chunks = plans[member].by_shard[counts[member]]
            seconds = _shard_seconds(chunks, node, chain.speed, 1) * node.speed / chain.speed
            # A member's working memory is charged once, to its first shard.
            working_bytes = 0 if counts[member] else plans[member].working_bytes - chain.code_bytes
            memory_bytes = working_bytes + sum(chunk.resident_bytes for chunk in chunks)
            is_ordinary = len(chunks) == 1 and not merged.weight_bytes
            self.chunks.append(() if is_ordinary else chunks)
            shard = chunks[0].variant.shard if is_ordinary else merged
            shards.append(shard._replace(seconds=seconds, memory_bytes=memory_bytes))
            counts[member] += 1
        super().__init__(chain, shards, len(nodes))

    @property
    def offloads_weights(self) -> bool:
        return any(chunk.offloaded_bytes for chunks in self.chunks for chunk in chunks)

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
        """Convert times for a single request to times when `requests_per_load` share each load."""
        speed, count = self._chain.speed, self.requests_per_load
        loaded, waiting = [], 0.0
        for member, (times, node) in enumerate(zip(replica, nodes, strict=True)):
            single = together = 0.0  # The shards' time for one request, and for `count` requests.
            shards = (shard for shard in self.shards if shard.member == member)
            for shard, chunks in zip(shards, self._plans[member].by_shard, strict=True):
                rate = float(self._chain.rates[shard.start])
                single += rate * shard.seconds * speed / node.speed
                together += rate * _shard_seconds(chunks, node, speed, count)
            compute = max(0.0, times.compute_seconds - single) + together / count
            # A request holds its credit while the others of its load run, here and upstream.
            waiting += max(0.0, together - single)
            credit = times.credit_seconds + waiting + (together if count > 1 else 0)
            loaded.append(times._replace(compute_seconds=compute, credit_seconds=credit))
        return tuple(loaded)


def make_schedule(
    problem: Problem,
    chunked: Sequence[ChunkedShard],
    nodes: Sequence[Node],
    requests_per_load: int,
    chunk_bytes: int,
) -> OffloadSchedule | None:
    """Plan each member's residency. None if a member has no work or too little memory."""
    traffic = GroupShards(problem.chain, [one.shard for one in chunked], len(nodes))
    if traffic.has_idle_member:
        return None
    queued_loads = min(1 + len(nodes), _MAX_QUEUED_LOADS) if requests_per_load > 1 else 1
    plans = []
    for member, (node, memory) in enumerate(zip(nodes, traffic.memory, strict=True)):
        owned = [one for one in chunked if one.shard.member == member]
        queue_bytes = queued_loads * requests_per_load * max(1, memory.message_bytes)
        budget_bytes = node_free_bytes(node) - memory.copied_bytes - queue_bytes
        plan = _plan_residency(problem, owned, node, budget_bytes, requests_per_load, chunk_bytes)
        if plan is None:
            return None
        plans.append(plan)
    return OffloadSchedule(problem.chain, chunked, plans, nodes, requests_per_load)


def _plan_residency(
    problem: Problem,
    chunked: Sequence[ChunkedShard],
    node: Node,
    budget_bytes: float,
    requests_per_load: int,
    chunk_bytes: int,
) -> ResidencyPlan | None:
    """Offload everything, then greedily make resident the chunks that save most time per byte.

    Returns None if the budget is too small even with everything offloaded.
    """
    chunks = [chunk for one in chunked for chunk in one.chunks]
    chosen = list(map(_offloaded, chunks))
    *_, second_bytes, largest_bytes = sorted([0, *(chunk.shard.weight_bytes for chunk in chunks)])
    # The buffer holds the weights of the running chunk and of the one that is being prefetched.
    buffer_bytes = largest_bytes + min(second_bytes, chunk_bytes)
    running_bytes = max(chunk.mapped.running_bytes + chunk.carried_bytes for chunk in chunks)
    waiting_bytes = ARENA_FACTOR * (requests_per_load - 1) * max(s.between_bytes for s in chunked)
    # The arena never shrinks, so the largest chunk's tensors add to any chunk's weights.
    working_bytes = max(
        buffer_bytes + running_bytes + waiting_bytes, *(chunk.mapped.peak_bytes for chunk in chunks)
    )
    free_bytes = budget_bytes - CODE_BYTES - SESSION_BYTES - working_bytes
    free_bytes -= sum(residency.resident_bytes for residency in chosen)
    if free_bytes < 0:
        return None
    free_bytes -= (1 - _MAX_FILL) * budget_bytes

    def seconds_saved_per_byte(option: tuple[int, ChunkResidency]) -> float:
        index, (chunk, variant, _) = option
        saved = _read_seconds(chunk, node, requests_per_load) / requests_per_load
        saved += (chunk.shard.seconds - variant.shard.seconds) * problem.chain.speed / node.speed
        added_bytes = max(1.0, option[1].resident_bytes - chosen[index].resident_bytes)
        return float(f"{saved / added_bytes:.4g}")  # Rounded, so that similar chunks tie.

    options = [
        (index, ChunkResidency(chunk, variant, "resident"))
        for index, chunk in enumerate(chunks)
        for variant in (chunk.mapped, chunk.packed)
        if variant and chunk.shard.weight_bytes
    ]
    options.sort(key=seconds_saved_per_byte, reverse=True)
    offloaded = {index for index, _ in options}
    for index, option in options:
        chunk, variant, _ = option
        # If offloading is forced, one chunk has to remain offloaded.
        must_stay_offloaded = problem.objective.splits and offloaded == {index}
        if chosen[index].variant is chunk.packed or must_stay_offloaded:
            continue
        more_running = max(0, variant.running_bytes + chunk.carried_bytes - running_bytes)
        more_working = max(more_running, variant.peak_bytes - working_bytes)
        more_bytes = option.resident_bytes - chosen[index].resident_bytes + more_working
        if more_bytes <= free_bytes:
            chosen[index], free_bytes = option, free_bytes - more_bytes
            running_bytes += more_running
            working_bytes += more_working
            offloaded.discard(index)
    remaining = iter(chosen)
    by_shard = [_limit_prefetch(buffer_bytes, [next(remaining) for _ in s.chunks]) for s in chunked]
    return ResidencyPlan(by_shard, CODE_BYTES + SESSION_BYTES + working_bytes)


def _shard_seconds(
    chunks: Sequence[ChunkResidency], node: Node, summary_speed: float, requests: int
) -> float:
    """Simulate a shard for `requests` requests that share each load, with a cold page cache.

    The file may well be cached, but a worker can't count on memory beyond its own budget.
    """
    now = prefetch_from = read_until = 0.0  # The disk is busy until `read_until`.
    for chunk, variant, mode in chunks:
        work = requests * (variant.shard.seconds * summary_speed + CHUNK_SECONDS * REFERENCE_SPEED)
        if mode == "resident":
            now += work / node.speed
            continue
        work += chunk.read_bytes * MAPPING_SECONDS * REFERENCE_SPEED
        read_until = max(read_until, prefetch_from if mode == "ahead" else now)
        read_until += _read_seconds(chunk, node, requests)
        prefetch_from = now  # The next read may start when this chunk does.
        # With prefetching, computing overlaps the read. Otherwise it waits for each page.
        now = max(read_until, (now if mode == "ahead" else read_until) + work / node.speed)
    return now


def _offloaded(chunk: ChunkCandidate) -> ChunkResidency:
    if not chunk.shard.weight_bytes:
        return ChunkResidency(chunk, chunk.mapped, "resident")
    is_by_row = chunk.read_bytes < chunk.shard.weight_bytes
    return ChunkResidency(chunk, chunk.mapped, "byRow" if is_by_row else "ahead")


def _read_seconds(chunk: ChunkCandidate, node: Node, requests: int) -> float:
    return min(chunk.shard.weight_bytes, requests * chunk.read_bytes) / node.disk_bytes_per_second


def _limit_prefetch(buffer_bytes: int, chunks: Sequence[ChunkResidency]) -> list[ChunkResidency]:
    """Turn prefetching off for each chunk that does not fit beside the previous offloaded one."""
    limited, previous_bytes = [], 0
    for residency in chunks:
        size_bytes = residency.chunk.shard.weight_bytes
        overflows = residency.mode == "ahead" and previous_bytes + size_bytes > buffer_bytes
        limited.append(residency._replace(mode="inTurn") if overflows else residency)
        previous_bytes = previous_bytes if residency.mode == "resident" else size_bytes
    return limited
