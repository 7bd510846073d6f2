"""Joining units into turns, and a member's consecutive turns into shards."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from shardpipe.memory_model import ARENA_FACTOR, CODE_BYTES, EXTRA_SESSION_BYTES, SESSION_BYTES
from shardpipe.planner.model.layer_chain import LayerChain, LayerSpan
from shardpipe.planner.model.shard_candidates import whole_part
from shardpipe.planner.search.offload.units import Unit
from shardpipe.splits.shard_costs import ShardCandidate


class Loading(NamedTuple):
    """One way to load a turn."""

    part: ShardCandidate
    kept_bytes: float
    """What stays in memory, besides the weights."""
    running_bytes: float
    peak_bytes: float
    """The same, or the copies made while it loads if those are more."""


class Turn(NamedTuple):
    mapped: Loading
    packed: Loading | None
    """None unless that is faster."""
    read_bytes: int
    carried_bytes: int = 0
    """The tensors that its shard holds meanwhile for other turns."""

    @property
    def part(self) -> ShardCandidate:
        return self.mapped.part

    @property
    def is_by_row(self) -> bool:
        return self.read_bytes < self.part.weight_bytes


class Round(NamedTuple):
    """The turns of one shard."""

    part: ShardCandidate
    """All of them as one, without a time or a size in memory."""
    turns: tuple[Turn, ...]
    between_bytes: int
    """The most that one request holds between two of them."""


def rounds_of(
    chain: LayerChain, units: Sequence[Unit], homes: Sequence[int], turn_bytes: int
) -> list[Round]:
    """Each after those that feed it."""
    groups = _without_waits(chain, list(_turns(chain, units, homes, turn_bytes)))
    readers = defaultdict[str, set[int]](set)
    for number, turns in enumerate(groups):
        for wire in (wire for turn in turns for wire in turn.part.inputs.values()):
            readers[wire].add(number)

    def leaves(wire: str, number: int) -> bool:
        is_output = wire in chain.wires and chain.wires[wire].is_output
        return is_output or bool(readers[wire] - {number})

    return [
        _round(chain, own, [w for t in own for w in t.part.outputs.values() if leaves(w, number)])
        for number, own in enumerate(groups)
    ]


def _turns(
    chain: LayerChain, units: Sequence[Unit], homes: Sequence[int], turn_bytes: int
) -> Iterator[Turn]:
    first = size_bytes = 0
    for stop, (unit, member) in enumerate(zip(units, homes, strict=True), 1):
        size_bytes += unit.weight_bytes
        if stop < len(units) and homes[stop] == member and _may_join(chain, unit, units[stop]):
            more_bytes = units[stop].weight_bytes
            if not more_bytes or size_bytes + more_bytes <= turn_bytes:
                continue
        if unit.piece:
            yield _slice(chain, unit, unit.piece._replace(member=member))
        else:
            yield _whole(chain, units[first:stop], member)
        first, size_bytes = stop, 0


def _may_join(chain: LayerChain, one: Unit, other: Unit) -> bool:
    is_apart = any(unit.piece or unit.is_by_row for unit in (one, other))
    return not is_apart and chain.step_of(one.layer) == chain.step_of(other.layer)


def _slice(chain: LayerChain, unit: Unit, part: ShardCandidate) -> Turn:
    layer, step = chain.layers[unit.layer], chain.steps[chain.step_of(part.start)]
    share = part.weight_bytes / max(1, sum(step.weights[name] for name in layer.weights))
    kept_bytes = EXTRA_SESSION_BYTES + share * layer.mapped.kept_bytes
    return Turn(
        Loading(part, kept_bytes, unit.running_bytes, unit.running_bytes), None, unit.read_bytes
    )


def _whole(chain: LayerChain, units: Sequence[Unit], member: int) -> Turn:
    piece = LayerSpan(chain.step_of(units[0].layer), units[0].layer, units[-1].layer + 1)
    step, layers = chain.steps[piece.step], chain.layers[piece.first : piece.stop]

    def loading(packed: bool) -> Loading:
        part = whole_part(chain, piece, member, packed)
        added_bytes = part.memory_bytes - part.weight_bytes - CODE_BYTES - SESSION_BYTES
        added_bytes += chain.code_bytes
        if not step.weights:  # It has no part in the turns' arena.
            return Loading(part, added_bytes + SESSION_BYTES, 0, 0)
        kept_bytes = sum(((packed and x.packed) or x.mapped).kept_bytes for x in layers)
        if packed:  # Layers pack a copy each of a weight that they share.
            kept_bytes += sum(unit.weight_bytes for unit in units) - part.weight_bytes
        running_bytes = chain.costs(piece.step, packed).running_bytes(piece.first, piece.stop)
        return Loading(
            part, EXTRA_SESSION_BYTES + kept_bytes, running_bytes, added_bytes - kept_bytes
        )

    mapped = loading(packed=False)
    is_faster = step.weights and chain.worth_packing(piece.first, piece.stop)
    read_bytes = min(mapped.part.weight_bytes, sum(unit.read_bytes for unit in units))
    return Turn(mapped, loading(packed=True) if is_faster else None, read_bytes)


def _without_waits(chain: LayerChain, turns: Sequence[Turn]) -> list[list[Turn]]:
    """A shard starts when all its inputs are there, and sends when it ends.

    So a turn joins its member's last shard only if that holds up neither it nor another member.
    """
    groups: list[list[Turn]] = []
    awaited: list[set[int]] = []
    makers: dict[str, int] = {}
    unsent: dict[int, int] = {}
    for turn in turns:
        member, wires = turn.part.member, turn.part.inputs.values()
        feeders = {makers[wire] for wire in wires if wire in makers}
        feeders = {number for number in feeders if groups[number][0].part.member != member}
        unsent = {other: number for other, number in unsent.items() if number not in feeders}
        last = unsent.get(member)
        is_alike = last is not None and chain.step_of(groups[last][0].part.start) == chain.step_of(
            turn.part.start
        )
        if last is None or not is_alike or not feeders <= awaited[last]:
            last = unsent[member] = len(groups)
            groups.append([])
            awaited.append(feeders)
        groups[last].append(turn)
        makers |= dict.fromkeys(turn.part.outputs.values(), last)
    return groups


def _round(chain: LayerChain, turns: Sequence[Turn], outputs: Sequence[str]) -> Round:
    parts = [turn.part for turn in turns]
    sizes = {wire: size for part in parts for wire, size in part.sizes.items()}
    # A slice may read a part of its input, but its shard is sent the whole.
    sizes |= {wire: chain.wires[wire].size_bytes for wire in sizes if wire in chain.wires}
    born = {wire: index for index, part in enumerate(parts) for wire in part.outputs.values()}
    last_used = {wire: index for index, part in enumerate(parts) for wire in part.sizes}
    last_used |= dict.fromkeys(outputs, len(parts))
    carrying, between_bytes = [], 0
    for index, turn in enumerate(turns):
        live = [wire for wire in born if born[wire] <= index < last_used[wire]]
        between_bytes = max(between_bytes, sum(sizes[wire] for wire in live))
        carried_bytes = sum(sizes[wire] for wire in live if wire not in turn.part.sizes)
        carrying.append(turn._replace(carried_bytes=int(ARENA_FACTOR * carried_bytes)))
    inputs = {wire: wire for part in parts for wire in part.inputs.values() if wire not in born}
    whole = ShardCandidate(
        parts[0].member,
        parts[0].start,
        parts[-1].stop,
        rewrite=None,
        packed=False,
        inputs=inputs,
        outputs={wire: wire for wire in outputs},
        sizes={wire: sizes[wire] for wire in (*inputs, *outputs)},
        seconds=0,
        weight_bytes=sum(part.weight_bytes for part in parts),
        memory_bytes=0,
    )
    return Round(whole, tuple(carrying), between_bytes)
