"""Joining work units into chunks, and each member's consecutive chunks into shards.

A chunk is the part of an offloaded shard whose weights are loaded and released together.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from shardpipe.memory_model import ARENA_FACTOR, CODE_BYTES, EXTRA_SESSION_BYTES, SESSION_BYTES
from shardpipe.planner.model.layer_chain import LayerChain, LayerSpan
from shardpipe.planner.model.shard_candidates import unsplit_shard
from shardpipe.planner.search.offload.units import WorkUnit
from shardpipe.splits.shard_costs import ShardCandidate


class ChunkVariant(NamedTuple):
    """A chunk with either mapped or prepacked weights, and its memory in that mode."""

    shard: ShardCandidate
    kept_bytes: float  # The memory besides the weights that stays in use between runs.
    running_bytes: float  # Its tensors and scratch space while it runs.
    peak_bytes: float  # The larger of `running_bytes` and the copies that are made while it loads.


class ChunkCandidate(NamedTuple):
    mapped: ChunkVariant
    packed: ChunkVariant | None  # None unless prepacking is faster.
    read_bytes: int  # Read from disk per request if offloaded: its weights, or less for a lookup.
    carried_bytes: int = 0  # The tensors that its shard holds for later chunks while this one runs.

    @property
    def shard(self) -> ShardCandidate:
        return self.mapped.shard


class ChunkedShard(NamedTuple):
    shard: ShardCandidate  # All chunks as one candidate, whose time and memory are not known yet.
    chunks: tuple[ChunkCandidate, ...]
    between_bytes: int  # The peak size of the tensors that one request holds between two chunks.


def chunked_shards(
    chain: LayerChain, units: Sequence[WorkUnit], owners: Sequence[int], chunk_bytes: int
) -> list[ChunkedShard]:
    """Return a stage's shards in topological order."""
    by_shard = _chunks_by_shard(chain, list(_chunks(chain, units, owners, chunk_bytes)))
    consumers = defaultdict[str, set[int]](set)
    for index, chunks in enumerate(by_shard):
        for tensor_id in (t for chunk in chunks for t in chunk.shard.inputs.values()):
            consumers[tensor_id].add(index)
    for_gateway = {tensor_id for tensor_id, tensor in chain.tensors.items() if tensor.is_output}
    shards = []
    for index, chunks in enumerate(by_shard):
        produced = (t for chunk in chunks for t in chunk.shard.outputs.values())
        outputs = [t for t in produced if t in for_gateway or consumers[t] - {index}]
        shards.append(_merge(chain, chunks, outputs))
    return shards


def _chunks(
    chain: LayerChain, units: Sequence[WorkUnit], owners: Sequence[int], chunk_bytes: int
) -> Iterator[ChunkCandidate]:
    """Greedily join each member's consecutive whole layers, up to `chunk_bytes` of weights."""
    start = size_bytes = 0
    for stop, (unit, member) in enumerate(zip(units, owners, strict=True), 1):
        size_bytes += unit.weight_bytes
        if stop < len(units) and owners[stop] == member and _may_join(chain, unit, units[stop]):
            next_bytes = units[stop].weight_bytes
            if not next_bytes or size_bytes + next_bytes <= chunk_bytes:
                continue
        if unit.shard:
            yield _slice_chunk(chain, unit, unit.shard._replace(member=member))
        else:
            yield _layers_chunk(chain, units[start:stop], member)
        start, size_bytes = stop, 0


def _may_join(chain: LayerChain, one: WorkUnit, other: WorkUnit) -> bool:
    needs_own_chunk = any(unit.shard or unit.is_by_row for unit in (one, other))
    return not needs_own_chunk and chain.step_index(one.layer) == chain.step_index(other.layer)


def _slice_chunk(chain: LayerChain, unit: WorkUnit, shard: ShardCandidate) -> ChunkCandidate:
    fraction = shard.weight_bytes / max(1, chain.weight_bytes[unit.layer])
    kept_bytes = EXTRA_SESSION_BYTES + fraction * chain.layers[unit.layer].mapped.kept_bytes
    mapped = ChunkVariant(shard, kept_bytes, unit.running_bytes, unit.running_bytes)
    return ChunkCandidate(mapped, None, unit.read_bytes)


def _layers_chunk(chain: LayerChain, units: Sequence[WorkUnit], member: int) -> ChunkCandidate:
    start, stop = units[0].layer, units[-1].layer + 1
    step, layers = chain.step_index(start), chain.layers[start:stop]
    has_weights = bool(chain.steps[step].weights)

    def variant(packed: bool) -> ChunkVariant:
        shard = unsplit_shard(chain, LayerSpan(step, start, stop), member, packed)
        # Take out what a member pays only once. `code_bytes` was already left out of the shard.
        added_bytes = shard.memory_bytes - shard.weight_bytes - CODE_BYTES - SESSION_BYTES
        added_bytes += chain.code_bytes
        if not has_weights:  # Such a step does not share the chunks' arena.
            return ChunkVariant(shard, added_bytes + SESSION_BYTES, 0, 0)
        kept_bytes = sum(((packed and x.packed) or x.mapped).kept_bytes for x in layers)
        if packed:  # Each layer prepacks its own copy of a shared weight.
            kept_bytes += sum(unit.weight_bytes for unit in units) - shard.weight_bytes
        running_bytes = chain.step_costs[step, packed].running_bytes(start, stop)
        peak_bytes = added_bytes - kept_bytes  # What remains is temporary.
        return ChunkVariant(shard, EXTRA_SESSION_BYTES + kept_bytes, running_bytes, peak_bytes)

    mapped = variant(packed=False)
    packed = variant(packed=True) if has_weights and chain.faster_prepacked(start, stop) else None
    read_bytes = min(mapped.shard.weight_bytes, sum(unit.read_bytes for unit in units))
    return ChunkCandidate(mapped, packed, read_bytes)


def _chunks_by_shard(chain: LayerChain, chunks: list[ChunkCandidate]) -> list[list[ChunkCandidate]]:
    """Append each chunk to its member's latest shard, unless that would delay some member.

    A shard starts when all its inputs have arrived, and sends its outputs only when it ends.
    """
    shards: list[list[ChunkCandidate]] = []
    dependencies: list[set[int]] = []
    producers: dict[str, int] = {}
    open_shards: dict[int, int] = {}  # By member: the latest shard, until another member reads it.
    for chunk in chunks:
        member, step = chunk.shard.member, chain.step_index(chunk.shard.start)
        upstream = {producers[t] for t in chunk.shard.inputs.values() if t in producers}
        upstream = {index for index in upstream if shards[index][0].shard.member != member}
        open_shards = {m: index for m, index in open_shards.items() if index not in upstream}
        index = open_shards.get(member)
        is_same_step = index is not None and chain.step_index(shards[index][0].shard.start) == step
        if index is None or not is_same_step or not upstream <= dependencies[index]:
            index = open_shards[member] = len(shards)
            shards.append([])
            dependencies.append(upstream)
        shards[index].append(chunk)
        producers |= dict.fromkeys(chunk.shard.outputs.values(), index)
    return shards


def _merge(chain: LayerChain, chunks: Sequence[ChunkCandidate], outputs: list[str]) -> ChunkedShard:
    """Make one shard of the chunks, and find the tensors that are live between them."""
    shards = [chunk.shard for chunk in chunks]
    sizes = {tensor_id: size for shard in shards for tensor_id, size in shard.sizes.items()}
    # A slice may read only a crop of its input, but the merged shard is sent the whole tensor.
    sizes |= {t: chain.tensors[t].size_bytes for t in sizes if t in chain.tensors}
    producers = {t: index for index, shard in enumerate(shards) for t in shard.outputs.values()}
    last_use = {t: index for index, shard in enumerate(shards) for t in shard.sizes}
    last_use |= dict.fromkeys(outputs, len(shards))
    sized_chunks, between_bytes = [], 0
    for index, chunk in enumerate(chunks):
        live = [t for t in producers if producers[t] <= index < last_use[t]]
        between_bytes = max(between_bytes, sum(sizes[t] for t in live))
        carried_bytes = sum(sizes[t] for t in live if t not in chunk.shard.sizes)
        sized_chunks.append(chunk._replace(carried_bytes=int(ARENA_FACTOR * carried_bytes)))
    inputs = {t: t for shard in shards for t in shard.inputs.values() if t not in producers}
    merged = shards[0]._replace(
        stop=shards[-1].stop,
        rewrite=None,
        packed=False,
        inputs=inputs,
        outputs={tensor_id: tensor_id for tensor_id in outputs},
        sizes={tensor_id: sizes[tensor_id] for tensor_id in (*inputs, *outputs)},
        seconds=0,
        weight_bytes=sum(shard.weight_bytes for shard in shards),
        memory_bytes=0,
    )
    return ChunkedShard(merged, tuple(sized_chunks), between_bytes)
