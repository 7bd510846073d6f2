"""Turning a group's segments into shard candidates, and totalling each member's memory."""

from collections import Counter
from collections.abc import Iterator, Sequence

from shardpipe.api.plan import step_tensor_id
from shardpipe.memory_model import CODE_BYTES
from shardpipe.planner.constants import COPIED_REQUESTS
from shardpipe.planner.model.branch_tree import BranchProbabilities
from shardpipe.planner.model.layer_chain import ChainTensor, LayerChain, LayerSpan, MemberMemory
from shardpipe.splits.shard_costs import ShardCandidate
from shardpipe.splits.split import Segment

Segments = tuple[Segment, ...]


def unsplit_shard(chain: LayerChain, span: LayerSpan, member: int, packed: bool) -> ShardCandidate:
    """Return the candidate that runs a span of layers whole on one member."""
    step, start, stop = span
    costs, boundary = chain.step_costs[step, packed], chain.boundary(span)
    tensor_ids = (*boundary.inputs.values(), *boundary.outputs.values())
    weights = {name for layer in chain.layers[start:stop] for name in layer.weights}
    return ShardCandidate(
        member,
        start,
        stop,
        rewrite=None,
        packed=packed,
        inputs=boundary.inputs,
        outputs=boundary.outputs,
        sizes={tensor_id: chain.tensors[tensor_id].size_bytes for tensor_id in tensor_ids},
        seconds=float(costs.seconds(start, stop)),
        weight_bytes=sum(chain.steps[step].weights[name] for name in weights),
        memory_bytes=float(costs.memory_bytes(start, stop)),
    )


class GroupShards:
    """The shard candidates of one group in topological order, and the tensors between them.

    One pass over the shards finds where each input comes from: its own member, which is free,
    another member, or outside the stage. The cost model needs those transfers and dependencies.
    """

    def __init__(self, chain: LayerChain, shards: Sequence[ShardCandidate], width: int) -> None:
        self.shards = shards
        self.branches = [chain.step_branches[chain.step_index(shard.start)] for shard in shards]
        self.dependencies: list[set[int]] = []
        """For each shard, the shards on other members whose outputs it waits for."""
        self.window_dependencies: list[set[int]] = []
        """For each shard, the shards that it waits for through a window in the gateway."""
        self.reads_stage_input: list[bool] = []
        self.sent_bytes = [Counter[int]() for _ in shards]
        """For each shard, the bytes that it sends to each other member."""
        self.message_bytes: list[int] = []
        """For each shard, the credit that it adds. A worker holds each tensor only once."""
        self.member_inputs: list[list[ChainTensor]] = [[] for _ in range(width)]
        """For each member, the tensors that it receives from outside the stage."""
        producers = {t: index for index, shard in enumerate(shards) for t in shard.outputs.values()}
        held: set[tuple[int, str]] = set()  # The tensors that each member already has.
        # By member: its shards' memory, a request's credit, and the bytes sent or received.
        memory, charged, moved = [float(chain.code_bytes)] * width, [0] * width, [0] * width
        for shard in shards:
            member, inputs = shard.member, dict.fromkeys(shard.inputs.values())
            arriving = [tensor_id for tensor_id in inputs if (member, tensor_id) not in held]
            for tensor_id in arriving:
                size_bytes = shard.sizes[tensor_id]
                moved[member] += size_bytes
                if tensor_id in producers:
                    self.sent_bytes[producers[tensor_id]][member] += size_bytes
                    moved[shards[producers[tensor_id]].member] += size_bytes
                else:  # A shard that reads a crop is sent only the crop.
                    whole = chain.tensors[tensor_id]
                    received = ChainTensor(size_bytes, whole.producer, whole.branch)
                    self.member_inputs[member].append(received)
            upstream = {producers[t] for t in inputs if t in producers}
            self.dependencies.append({i for i in upstream if shards[i].member != member})
            # A window's output comes from the gateway, but this group may produce what fills it.
            external = [chain.before_windows(t) for t in inputs if t not in producers]
            self.reads_stage_input.append(bool(external))
            self.window_dependencies.append({producers[t] for t in external if t in producers})
            added = (*arriving, *shard.outputs.values())
            held.update((member, tensor_id) for tensor_id in added)
            self.message_bytes.append(sum(shard.sizes[tensor_id] for tensor_id in added))
            memory[member] += shard.memory_bytes
            charged[member] += self.message_bytes[-1]

        stop, tensors = max(shard.stop for shard in shards), chain.tensors
        produced = [(shards[i].member, tensors[t]) for t, i in producers.items() if t in tensors]
        leaving = Counter({shards[-1].member: 0})  # Bytes for later stages. This member wins ties.
        for member, tensor in produced:
            leaving[member] += tensor.size_bytes * (chain.last_use(tensor) >= stop)
        self.exit_member = max(leaving, key=leaving.__getitem__)
        """The member that produces most of the stage's output. It is charged for sending all."""
        self.received = tuple(tensor for inputs in self.member_inputs for tensor in inputs)
        self.outputs = tuple(tensor for _, tensor in produced if tensor.is_output)
        # Beside its shards and its queue, a member holds encrypted copies of what is in transit.
        self.memory = [
            MemberMemory(memory[m], charged[m], COPIED_REQUESTS * (moved[m] + leaving[m]))
            for m in range(width)
        ]
        self.has_idle_member = len({shard.member for shard in shards}) != width

    def internal_bytes(self, probabilities: BranchProbabilities) -> float:
        """Return the bytes that the members send each other for one request."""
        pairs = zip(self.sent_bytes, self.branches, strict=True)
        return sum(sent.total() * probabilities[b.output] for sent, b in pairs if sent)


class RewriteCache:
    """Memoises a chain's rewrites, which are slow and mostly shared by a plan and its fallbacks."""

    def __init__(self, chain: LayerChain) -> None:
        self.chain = chain
        self._shards: dict[tuple[Segments, bool], list[ShardCandidate]] = {}
        self._groups: dict[tuple[Segments, frozenset[int]], GroupShards] = {}

    def group(self, segments: Segments, packed: frozenset[int]) -> GroupShards:
        """Return the shards of `segments`. Those whose index is in `packed` may be prepacked."""
        if (segments, packed) not in self._groups:
            shards = self._candidates(segments, True)
            if any(shard.packed and index not in packed for index, shard in enumerate(shards)):
                pairs = enumerate(zip(self._candidates(segments, False), shards, strict=True))
                shards = [fast if index in packed else mapped for index, (mapped, fast) in pairs]
            width = 1 + max(max(segment.members) for segment in segments)
            self._groups[segments, packed] = GroupShards(self.chain, shards, width)
        return self._groups[segments, packed]

    def choose_prepacked(self, segments: Segments, free_bytes: Sequence[int]) -> frozenset[int]:
        """Choose the shards to prepack within each member's memory, by time saved per byte."""
        fast = self._candidates(segments, True)
        wanted = frozenset(index for index, shard in enumerate(fast) if shard.packed)
        memory = self.group(segments, wanted).memory
        excess = [used.needed_bytes - free for used, free in zip(memory, free_bytes, strict=True)]
        if max(excess) <= 0 or not wanted:
            return wanted
        mapped = self._candidates(segments, False)
        extra = {i: fast[i].memory_bytes - mapped[i].memory_bytes for i in sorted(wanted)}
        gains = {i: (mapped[i].seconds - fast[i].seconds) / max(extra[i], 1) for i in extra}
        packed = set(wanted)
        for index in sorted(gains, key=gains.__getitem__):  # Give up the least useful first.
            if excess[fast[index].member] > 0 and extra[index] > 0:
                excess[fast[index].member] -= extra[index]
                packed.remove(index)
        return frozenset(packed)

    def _candidates(self, segments: Segments, may_pack: bool) -> list[ShardCandidate]:
        if (segments, may_pack) not in self._shards:
            shards: list[ShardCandidate] = []
            for span in self.chain.spans(segments[0].start, segments[-1].stop):
                inside = tuple(s for s in segments if span.start <= s.start < span.stop)
                make = self._split if any(s.split for s in inside) else self._unsplit
                shards += make(span, inside, may_pack)
            self._shards[segments, may_pack] = shards
        return self._shards[segments, may_pack]

    def _unsplit(self, span: LayerSpan, segments: Segments, pack: bool) -> Iterator[ShardCandidate]:
        seen = set[int]()
        for start, stop, (member, *_), *_ in segments:
            packed = pack and bool(self.chain.faster_prepacked(start, stop))
            shard = unsplit_shard(self.chain, LayerSpan(span.step, start, stop), member, packed)
            # Each span's cost includes the runtime's code, which a member loads only once.
            # Whatever `chain.code_bytes` counts per member has been left out of that cost already.
            counted_bytes = (CODE_BYTES - self.chain.code_bytes) * (member in seen)
            yield shard._replace(memory_bytes=shard.memory_bytes - counted_bytes)
            seen.add(member)

    def _split(self, span: LayerSpan, segments: Segments, pack: bool) -> Iterator[ShardCandidate]:
        """Run the step's splitter, and convert its layer indices and names to the chain's."""
        chain, boundary = self.chain, self.chain.boundary(span)
        step, offset = chain.steps[span.step], chain.offsets[span.step]

        def tensor_id(name: str) -> str:
            # New names get a suffix, because another stage's rewrite may generate the same ones.
            unique = name if name in step.tensors else f"{name}@{span.start - offset}"
            return boundary.inputs.get(name) or step_tensor_id(step.name, unique)

        for shard in chain.splitters[span.step].shard_candidates(
            [s._replace(start=s.start - offset, stop=s.stop - offset) for s in segments],
            tuple(boundary.outputs),
            {member for s in segments for member in s.members} if pack else (),
        ):
            yield shard._replace(
                start=offset + shard.start,
                stop=offset + shard.stop,
                inputs={key: tensor_id(name) for key, name in shard.inputs.items()},
                outputs={key: tensor_id(name) for key, name in shard.outputs.items()},
                sizes={tensor_id(name): size for name, size in shard.sizes.items()},
            )
