"""The shards that a group's segments come to, and what each of its members bears."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from shardpipe.api.plan import step_tensor_id
from shardpipe.memory_model import CODE_BYTES
from shardpipe.planner.constants import COPIED_REQUESTS
from shardpipe.planner.model.branch_tree import BranchProbabilities
from shardpipe.planner.model.layer_chain import ChainTensor, LayerChain, LayerSpan
from shardpipe.planner.search.tensor_parallel.split_selection import SplitOptions
from shardpipe.splits.shard_costs import ShardCandidate
from shardpipe.splits.split import Segment

Segments = tuple[Segment, ...]


def whole_part(chain: LayerChain, piece: LayerSpan, member: int, packed: bool) -> ShardCandidate:
    costs, border = chain.costs(piece.step, packed), chain.border(piece)
    wires = (*border.inputs.values(), *border.outputs.values())
    weights = {name for layer in chain.layers[piece.first : piece.stop] for name in layer.weights}
    return ShardCandidate(
        member,
        piece.first,
        piece.stop,
        None,
        packed,
        border.inputs,
        border.outputs,
        {wire: chain.wires[wire].size_bytes for wire in wires},
        float(costs.seconds(piece.first, piece.stop)),
        sum(chain.steps[piece.step].weights[name] for name in weights),
        float(costs.memory_bytes(piece.first, piece.stop)),
    )


class MemberLoad(NamedTuple):
    """What one member bears for one request."""

    memory_bytes: float
    message_bytes: int
    """What a request costs in credit."""
    copied_bytes: int

    @property
    def needed_bytes(self) -> float:
        """The least room that holds it, with a queue of one request."""
        return self.memory_bytes + self.copied_bytes + max(self.message_bytes, 1)


class GroupRun:
    """The parts of a group, each after those that feed it, and the tensors between them."""

    def __init__(self, chain: LayerChain, parts: Sequence[ShardCandidate], width: int) -> None:
        self.parts = parts
        self.feeders: list[set[int]] = []
        """For each part, the parts of other members that it waits for."""
        self.sends = [Counter[int]() for _ in parts]
        """For each part, the bytes that it sends to each other member."""
        self.entering: list[list[ChainTensor]] = [[] for _ in range(width)]
        """For each member, what it reads from before the stage."""
        self.reads_outside: list[bool] = []
        self.seats = [chain.seats[chain.step_of(part.start)] for part in parts]
        self.window_feeders: list[set[int]] = []
        """For each part, those that it waits for by way of a window in the gateway."""
        self.message_bytes: list[int] = []
        """For each part, what it adds to its member: a worker holds each tensor once."""
        makers = {wire: index for index, part in enumerate(parts) for wire in part.outputs.values()}
        held: set[tuple[int, str]] = set()
        memory, charged, moved = [float(chain.code_bytes)] * width, [0] * width, [0] * width
        for part in parts:
            member, wires = part.member, dict.fromkeys(part.inputs.values())
            arriving = [wire for wire in wires if (member, wire) not in held]
            for wire in arriving:
                moved[member] += part.sizes[wire]
                if wire in makers:
                    self.sends[makers[wire]][member] += part.sizes[wire]
                    moved[parts[makers[wire]].member] += part.sizes[wire]
                else:
                    # It may read only a part, and is then sent no more.
                    whole = chain.wires[wire]
                    self.entering[member].append(
                        ChainTensor(part.sizes[wire], whole.maker, whole.branch)
                    )
            feeders = {makers[wire] for wire in wires if wire in makers}
            self.feeders.append({index for index in feeders if parts[index].member != member})
            self.reads_outside.append(any(wire not in makers for wire in wires))
            sources = (chain.source(wire) for wire in wires if wire not in makers)
            self.window_feeders.append({makers[wire] for wire in sources if wire in makers})
            new = (*arriving, *part.outputs.values())
            held.update((member, wire) for wire in new)
            self.message_bytes.append(sum(part.sizes[wire] for wire in new))
            memory[member] += part.memory_bytes
            charged[member] += self.message_bytes[-1]

        stop = max(part.stop for part in parts)
        made = [(parts[i].member, chain.wires[w]) for w, i in makers.items() if w in chain.wires]
        leaving = Counter({parts[-1].member: 0})
        for member, tensor in made:
            leaving[member] += tensor.size_bytes * (chain.last_use(tensor) >= stop)
        self.exit = max(leaving, key=leaving.__getitem__)
        """The member that makes most of what leaves the stage. All of it counts as its own."""
        self.received = tuple(wire for wires in self.entering for wire in wires)
        self.outputs = tuple(wire for _, wire in made if wire.is_output)
        self.duties = [
            MemberLoad(memory[m], charged[m], COPIED_REQUESTS * (moved[m] + leaving[m]))
            for m in range(width)
        ]
        self.employs_all = len({part.member for part in parts}) == width

    def inner_bytes(self, weights: BranchProbabilities) -> float:
        pairs = zip(self.sends, self.seats, strict=True)
        return sum(sends.total() * weights[seat.gives] for sends, seat in pairs if sends)


class RewriteCache:
    """Rewrites are costly, so they are kept: a plan and its fallbacks share most of them."""

    def __init__(self, chain: LayerChain) -> None:
        self.chain = chain
        self._ways: dict[frozenset[str], SplitOptions] = {}
        self._parts: dict[tuple[Segments, bool], list[ShardCandidate]] = {}
        self._runs: dict[tuple[Segments, frozenset[int]], GroupRun] = {}

    def ways(self, names: frozenset[str]) -> SplitOptions:
        if names not in self._ways:
            self._ways[names] = SplitOptions(self.chain, names)
        return self._ways[names]

    def run(self, segments: Segments, packed: frozenset[int]) -> GroupRun:
        if (segments, packed) not in self._runs:
            parts = self._all(segments, True)
            if any(part.packed and index not in packed for index, part in enumerate(parts)):
                pairs = enumerate(zip(self._all(segments, False), parts, strict=True))
                parts = [fast if index in packed else lean for index, (lean, fast) in pairs]
            width = 1 + max(max(segment.members) for segment in segments)
            self._runs[segments, packed] = GroupRun(self.chain, parts, width)
        return self._runs[segments, packed]

    def packing(self, segments: Segments, room_bytes: Sequence[int]) -> frozenset[int]:
        """The parts to pack: those that gain most time for their memory, while there is room."""
        fast = self._all(segments, True)
        faster = frozenset(index for index, part in enumerate(fast) if part.packed)
        duties = self.run(segments, faster).duties
        excess = [duty.needed_bytes - room for duty, room in zip(duties, room_bytes, strict=True)]
        if max(excess) <= 0 or not faster:
            return faster
        lean = self._all(segments, False)
        extra = {i: fast[i].memory_bytes - lean[i].memory_bytes for i in sorted(faster)}
        packed = set(faster)
        for i in sorted(
            extra, key=lambda i: (lean[i].seconds - fast[i].seconds) / max(extra[i], 1)
        ):
            if excess[fast[i].member] > 0 and extra[i] > 0:
                excess[fast[i].member] -= extra[i]
                packed.remove(i)
        return frozenset(packed)

    def _all(self, segments: Segments, packed: bool) -> list[ShardCandidate]:
        if (segments, packed) not in self._parts:
            parts: list[ShardCandidate] = []
            for piece in self.chain.pieces(segments[0].first, segments[-1].stop):
                own = [s for s in segments if piece.first <= s.first < piece.stop]
                make = self._rewritten if any(s.split for s in own) else self._whole
                parts += make(piece, own, packed)
            self._parts[segments, packed] = parts
        return self._parts[segments, packed]

    def _whole(
        self, within: LayerSpan, segments: list[Segment], may_pack: bool
    ) -> Iterator[ShardCandidate]:
        started = set[int]()
        for first, stop, (member, *_), *_ in segments:
            packed = may_pack and bool(self.chain.worth_packing(first, stop))
            part = whole_part(self.chain, LayerSpan(within.step, first, stop), member, packed)
            counted_bytes = (CODE_BYTES - self.chain.code_bytes) * (member in started)
            yield part._replace(memory_bytes=part.memory_bytes - counted_bytes)
            started.add(member)

    def _rewritten(
        self, within: LayerSpan, segments: list[Segment], may_pack: bool
    ) -> Iterator[ShardCandidate]:
        chain = self.chain
        step, offset = chain.steps[within.step], chain.offsets[within.step]
        border = chain.border(within)

        def wire(name: str) -> str:
            """Another stage's rewrite may make up the same name."""
            own = name if name in step.tensors else f"{name}@{within.first - offset}"
            return border.inputs.get(name) or step_tensor_id(step.name, own)

        for piece in chain.splitters[within.step].pieces(
            [s._replace(first=s.first - offset, stop=s.stop - offset) for s in segments],
            tuple(border.outputs),
            {member for s in segments for member in s.members} if may_pack else (),
        ):
            yield piece._replace(
                start=offset + piece.start,
                stop=offset + piece.stop,
                inputs={own: wire(name) for own, name in piece.inputs.items()},
                outputs={own: wire(name) for own, name in piece.outputs.items()},
                sizes={wire(name): size for name, size in piece.sizes.items()},
            )
