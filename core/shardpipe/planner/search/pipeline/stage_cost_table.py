"""The cost model for every run between chosen cuts at once, as arrays.

A stage is costed here without knowing its neighbours: it sends each tensor once, at the speed
of its own port, and requests reach it as late as in the best layout so far. `estimate` has the
last word on whatever is found with these figures.
"""

from collections.abc import Iterable
from functools import lru_cache, reduce
from statistics import fmean
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from shardpipe.planner.constants import COPIED_REQUESTS, handling_seconds
from shardpipe.planner.cost.estimate import Estimate
from shardpipe.planner.model.branch_tree import BranchProbabilities
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.planner.model.layer_chain import GATEWAY, ChainTensor, Floats, Indices, LayerChain

Figures = npt.NDArray[np.float32]


class Option(NamedTuple):
    """Some nodes holding each run: a row for mapped, and a row for packed where it is faster."""

    rate: Figures
    """Requests per second. Minus infinity where the run does not fit."""
    latency_seconds: Figures

    def beside(self, other: "Option") -> "Option":
        """Both as replicas of one stage."""
        return Option(
            self.rate + other.rate,
            np.maximum(self.latency_seconds, other.latency_seconds),
        )


class Table:
    """Run r holds the layers from `cuts[firsts[r]]` up to `cuts[stops[r]]`. Sorted by stop."""

    def __init__(
        self,
        chain: LayerChain,
        machines: ClusterIndex,
        cuts: Iterable[int],
        leader: Estimate | None,
        most_bytes: float = 0,
        path: BranchProbabilities | None = None,
    ) -> None:
        """Runs are left out if they are larger than any node, and than `most_bytes`.

        Latencies are for the branches of `path`, by default the longest.
        """
        self.widths: tuple[int, ...] = (1,)
        """The numbers of nodes that a replica can have."""
        self.cuts: Indices = np.array(sorted({0, len(chain), *map(chain.past_gates, cuts)}))
        stops, firsts = np.tril_indices(len(self.cuts), -1)
        weighings = [chain.tree.rates, path or chain.longest_path][: 1 + chain.tree.is_branched]
        seconds, memory = _time_and_memory(chain, self.cuts[firsts], self.cuts[stops], weighings)
        # The shortest run to each cut stays even if too large, so that each cut has one.
        kept = (memory.min(axis=0) <= max(most_bytes, *machines.room_bytes)) | (stops == firsts + 1)
        self.firsts, self.stops = firsts[kept], stops[kept]
        self.run_offsets = np.searchsorted(self.stops, np.arange(1, len(self.cuts) + 1))
        seconds, memory = seconds[..., kept], memory[:, kept]

        def by_run(blocks: _Blocks, weights: BranchProbabilities | None = None) -> Floats:
            return np.asarray(_sum_blocks(blocks, self.cuts, weights)[self.firsts, self.stops])

        # The first axis is for the mean request, and for one on the slowest path if that differs.
        *moved, charged = _traffic(chain)
        received, sent = (np.array([[by_run(blocks, w)] for w in weighings]) for blocks in moved)
        messages = by_run(charged)
        handling = handling_seconds(2, 0, 1) + handling_seconds(0, 1, 1) * (received + sent)
        work = seconds * chain.speed + handling
        upstream = _arrival_seconds(chain, machines, leader)[self.cuts[self.firsts]]

        fastest = max(machines.port(node).bytes_per_second for node in range(len(machines)))

        self._options: list[Option] = []
        for index, node in enumerate(machines.nodes):
            port = machines.port(index)
            receive, send = received / port.bytes_per_second, sent / port.bytes_per_second
            compute = work / node.speed
            # The next stage counts the transfer, but only this one knows that its port is slow.
            latency = port.latency_seconds + receive + compute + send - sent / fastest
            spare = machines.room_bytes[index] - memory
            slots = np.floor(spare / np.maximum(messages, 1)) - COPIED_REQUESTS
            busy = np.maximum(compute[0], np.maximum(receive[0], send[0]))
            rate = np.minimum(1 / busy, slots / (upstream + latency[0] + send[0]))
            rate[slots < 1] = -np.inf
            self._options.append(Option(rate.astype("f4"), latency[-1].astype("f4")))

    def option(self, members: tuple[int, ...]) -> Option:
        """One replica."""
        return self._options[members[0]]

    def replicated(self, nodes: tuple[int, ...], width: int) -> Option:
        starts = range(0, len(nodes), width)
        return reduce(Option.beside, (self.option(nodes[s : s + width]) for s in starts))


def _arrival_seconds(chain: LayerChain, machines: ClusterIndex, leader: Estimate | None) -> Floats:
    """For each cut, about how long after its dispatch a request gets there."""
    seconds = np.array([layer.mapped.seconds for layer in chain.layers])
    elapsed: Floats = np.cumsum(np.r_[0.0, seconds * chain.rates])
    if leader and elapsed[-1]:
        slowest = np.cumsum(seconds * chain.layer_weights(chain.longest_path))[-1]
        pace = leader.latency_seconds / float(slowest)
    else:
        pace = chain.speed / fmean(node.speed for node in machines.nodes)
    return elapsed * pace


def _time_and_memory(
    chain: LayerChain, firsts: Indices, stops: Indices, weighings: list[BranchProbabilities]
) -> tuple[Floats, Floats]:
    seconds, memory = np.zeros((len(weighings), 2, len(firsts))), np.zeros((2, len(firsts)))
    for step, seat in enumerate(chain.seats):
        weights = np.array([weights[seat.runs] for weights in weighings])[:, None, None]
        lows = np.maximum(firsts, chain.offsets[step])
        highs = np.minimum(stops, chain.offsets[step + 1])
        mapped, packed = chain.costs(step, False), chain.costs(step, True)
        for low in np.unique(lows[lows < highs]).tolist():
            runs = np.flatnonzero((lows == low) & (highs > low))
            high = highs[runs]
            plain = np.array([mapped.seconds(low, high), mapped.memory_bytes(low, high)])
            fast = np.array([packed.seconds(low, high), packed.memory_bytes(low, high)])
            fast = np.where((fast[0] < plain[0]) & np.isfinite(fast[1]), fast, plain)
            seconds[..., runs] += weights * [plain[0], fast[0]]
            memory[:, runs] += [plain[1], fast[1]]
    return seconds, memory + chain.code_bytes


class _Block(NamedTuple):
    """Bytes that count for the runs with after < first <= layer < stop <= until."""

    after: int
    layer: int
    until: int
    wire: ChainTensor


class _Blocks(NamedTuple):
    bounds: Indices
    sizes: Floats
    branches: list[str]

    @classmethod
    def of(cls, blocks: list[_Block]) -> "_Blocks":
        return cls(
            np.array([block[:3] for block in blocks], np.intp).reshape(-1, 3).T,
            np.array([block.wire.size_bytes for block in blocks], float),
            [block.wire.branch for block in blocks],
        )


@lru_cache(maxsize=1)
def _traffic(chain: LayerChain) -> list[_Blocks]:
    """What runs receive, what they send, and what their shards are charged in credit."""
    received, sent, charged = [], [], []
    end = len(chain)
    for wire in chain.wires.values():
        for before, reader in zip([wire.maker, *wire.readers], wire.readers, strict=False):
            received.append(_Block(before, reader, end, wire))
            same_shard = chain.step_of(before) == chain.step_of(reader)
            if reader not in chain.gates or wire.maker == GATEWAY:
                charged.append(_Block(before if same_shard else -1, reader, end, wire))
        if wire.maker != GATEWAY:
            last = chain.last_use(wire)
            sent.append(_Block(-1, wire.maker, last, wire))
            same_shard = chain.step_of(wire.maker) == chain.step_of(last)
            if wire.maker not in chain.gates:
                charged.append(_Block(-1, wire.maker, last if same_shard else end, wire))
    return [_Blocks.of(blocks) for blocks in (received, sent, charged)]


def _sum_blocks(blocks: _Blocks, cuts: Indices, weights: BranchProbabilities | None) -> Floats:
    """By first cut and stop cut. Each block is a rectangle, so mark its corners and integrate."""
    top, middle, right = np.searchsorted(cuts, blocks.bounds, side="right")
    sizes = blocks.sizes
    if weights and len(weights) > 1:
        sizes = sizes * [weights[branch] for branch in blocks.branches]
    corners = np.zeros((len(cuts) + 1, len(cuts) + 1))
    for row, column, sign in (
        (top, middle, 1),
        (top, right, -1),
        (middle, middle, -1),
        (middle, right, 1),
    ):
        np.add.at(corners, (row, column), sign * sizes)
    return corners.cumsum(axis=0).cumsum(axis=1)
