"""Choosing which of a member's chunks stay resident, and timing its shards under that choice."""

from collections.abc import Sequence
from typing import NamedTuple

from shardpipe.api.cluster import Node
from shardpipe.api.plan import Residency
from shardpipe.memory_model import ARENA_FACTOR, CODE_BYTES, SESSION_BYTES
from shardpipe.planner.constants import CHUNK_SECONDS, MAPPING_SECONDS, REFERENCE_SPEED
from shardpipe.planner.search.offload.chunks import ChunkCandidate, ChunkGroup, ChunkVariant

_MAX_FILL = 0.92
"""The rest of the budget is for a longer queue, and for requests that are larger than typical."""


class ChunkResidency(NamedTuple):
    """A chunk, the variant of it that runs, and when its weights are in memory."""

    chunk: ChunkCandidate
    variant: ChunkVariant
    mode: Residency

    @property
    def resident_bytes(self) -> float:
        return self.variant.kept_bytes + self.variant.shard.weight_bytes - self.offloaded_bytes

    @property
    def offloaded_bytes(self) -> int:
        return 0 if self.mode == "resident" else self.variant.shard.weight_bytes


class ResidencyPlan(NamedTuple):
    """The residency of all chunks of one member."""

    by_shard: list[list[ChunkResidency]]
    working_bytes: float
    """The memory that the member needs beyond the chunks' resident bytes."""


def plan_residency(
    groups: Sequence[ChunkGroup],
    node: Node,
    budget_bytes: float,
    summary_speed: float,
    requests_per_load: int,
    chunk_bytes: int,
    must_offload: bool,
) -> ResidencyPlan | None:
    """Offload everything, then greedily make resident the chunks that save most time per byte.

    Returns None if the budget is too small even with everything offloaded.
    """
    chunks = [chunk for group in groups for chunk in group.chunks]
    chosen = list(map(_offloaded, chunks))
    *_, second_bytes, largest_bytes = sorted([0, *(chunk.shard.weight_bytes for chunk in chunks)])
    # The buffer holds the weights of the running chunk and of the one that is being prefetched.
    buffer_bytes = largest_bytes + min(second_bytes, chunk_bytes)
    running_bytes = max(chunk.mapped.running_bytes + chunk.carried_bytes for chunk in chunks)
    waiting_bytes = ARENA_FACTOR * (requests_per_load - 1) * max(g.between_bytes for g in groups)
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
        saved += (chunk.shard.seconds - variant.shard.seconds) * summary_speed / node.speed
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
        if chosen[index].variant is chunk.packed or (must_offload and offloaded == {index}):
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
    by_shard = [_limit_prefetch(buffer_bytes, [next(remaining) for _ in g.chunks]) for g in groups]
    return ResidencyPlan(by_shard, CODE_BYTES + SESSION_BYTES + working_bytes)


def shard_seconds(
    chunks: Sequence[ChunkResidency], node: Node, summary_speed: float, requests: int
) -> float:
    """Simulate a shard for `requests` requests that share each load, with a cold page cache.

    The file may well be cached, but a worker can't count on memory beyond its own budget.
    """
    now = prefetch_from = read_until = 0.0
    for chunk, variant, mode in chunks:
        work = requests * (variant.shard.seconds * summary_speed + CHUNK_SECONDS * REFERENCE_SPEED)
        if mode == "resident":
            now += work / node.speed
            continue
        work += chunk.read_bytes * MAPPING_SECONDS * REFERENCE_SPEED
        read_until = max(read_until, prefetch_from if mode == "ahead" else now)
        read_until += _read_seconds(chunk, node, requests)
        prefetch_from = now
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
