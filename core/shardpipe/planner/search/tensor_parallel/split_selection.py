"""Which split each layer gets in a group: a shortest path through layers and splits.

The figures are rough, and quick. They rank the schemes that are worth rewriting and judging.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple, get_args

import numpy as np

from shardpipe.memory_model import EXTRA_SESSION_BYTES
from shardpipe.planner.constants import COPIED_REQUESTS, handling_seconds
from shardpipe.planner.model.layer_chain import Floats, Indices, LayerChain
from shardpipe.planner.search.tensor_parallel.group_profile import GroupProfile
from shardpipe.splits.flops import CALL_WORK, COPY_WORK_PER_BYTE
from shardpipe.splits.registry import SPLITS
from shardpipe.splits.split import ShardingKind, SplitEffect
from shardpipe.splits.traffic import Traffic, traffic, transfers

WHOLE = 0
"""The way of a layer that is not split."""

_FORMS: tuple[ShardingKind, ...] = get_args(ShardingKind)
_UNSPLIT = SplitEffect(1, "leader", "leader", parallel=0.0, divides_weights=False)
_BARRED_SECONDS = 1e9
_COPY_SECONDS_PER_BYTE = 1e-12
"""Only breaks ties, in favour of slices that need no copy on disk."""

# By the form given, the form taken and the field of Traffic.
_PER_TENSOR = np.array([[traffic(a, b, 0, 1) for b in _FORMS] for a in _FORMS], float)
_PER_BYTE = np.array([[traffic(a, b, 1, 1) for b in _FORMS] for a in _FORMS]) - _PER_TENSOR
_IS_BORDER = np.array([name == "borders" for name in Traffic._fields])
_IS_ROUND = np.array([name.endswith("rounds") for name in Traffic._fields])


class CostWeights(NamedTuple):
    """What a path is shortest for."""

    link_weight: float
    """How much a second on a link counts. Members compute meanwhile, if they have other work."""
    memory_price: float = 0.0
    """What holding all weights on a member is worth, in multiples of the group's time."""
    largest_whole: float = math.inf
    """If finite, whole layers are dealt out, and none may take more than this share of a member."""


class SplitAssignment(NamedTuple):
    """Figures for each of its layers, what it takes to bring their inputs included."""

    first: int
    ways: Indices
    """For each layer, an index into `SplitOptions.keys`."""
    is_dealt: bool
    cpu_seconds: Floats
    link_seconds: Floats
    held_bytes: Floats
    """Weights on the leader, if all whole layers were there."""
    passing_bytes: Floats
    """The memory that exchanges take on a member."""


class SplitOptions:
    """For each layer of the chain and each way to run it, what does not depend on the nodes."""

    def __init__(self, chain: LayerChain, names: Collection[str]) -> None:
        self.chain = chain
        columns = {
            key: [division for s in chain.splitters for division in s.divisions(key)]
            for key, split in SPLITS.items()
            if split.name in names
        }
        columns = {k: column for k, column in columns.items() if any(d and d.leads for d in column)}
        self.keys: list[str | None] = [None, *columns]
        self.names = [key and SPLITS[key].name for key in self.keys]
        rows = list(zip([_UNSPLIT] * len(chain), *columns.values(), strict=True))

        def table(field: str) -> Floats:
            return np.array([[getattr(d or _UNSPLIT, field) for d in row] for row in rows], float)

        def forms(field: str) -> Indices:
            return np.array(
                [[_FORMS.index(getattr(d or _UNSPLIT, field)) for d in r] for r in rows]
            )

        self.applies = np.array([[division is not None for division in row] for row in rows])
        self.leads = self.applies & (table("leads") > 0)
        self.divides_weights = table("divides_weights") > 0
        self.most_parts, self.parallel = table("most_parts"), table("parallel")
        self.border_bytes, self.border_work = table("border_bytes"), table("border_work")
        self.copied_bytes = table("copied_bytes")
        self.takes, self.gives = forms("takes"), forms("gives")

        pairs = [(step, layer) for step in chain.steps for layer in step.layers]
        self.seconds = chain.least_seconds
        self.weight_bytes = np.array(
            [sum(s.weights[w] for w in x.weights) + x.mapped.kept_bytes for s, x in pairs], float
        )
        self.read_bytes, self.made_bytes = np.array(
            [
                [sum(s.tensors[t].size_bytes for t in names) for names in (x.inputs, x.outputs)]
                for s, x in pairs
            ],
            float,
        ).T

    def schemes(
        self, first: int, stop: int, crew: GroupProfile, tastes: Sequence[CostWeights], insist: bool
    ) -> list[SplitAssignment]:
        """One for each taste. With `insist`, every layer that can be split is, by every name."""
        layers, count = slice(first, stop), len(crew.speeds)
        seconds, weights = self.seconds[layers], self.weight_bytes[layers]
        cpu, link, passing = self._moves(first, stop, crew)
        held = np.zeros_like(passing)
        cpu[:-1] += self._computing(layers, crew)[:, None]
        held[:-1] += (
            np.where(self.divides_weights[layers], crew.shares[0], 1)[:, None]
            * (weights[:, None, None])
        )
        barred = self._barred(first, stop, insist)
        period = seconds.sum() / sum(crew.speeds)
        bulk = weights / max(crew.room_bytes)
        if crew.balances:
            bulk = np.maximum(bulk, seconds / crew.speeds[0] / (period or 1))

        link_weights, memory_prices, _ = np.array(tastes).T
        prices = memory_prices * period / max(weights.sum(), 1)
        costs = link[..., None] * link_weights
        costs += (held + passing)[..., None] * prices
        costs += (cpu + barred)[..., None]
        for index, taste in enumerate(tastes):
            if taste.largest_whole < math.inf:
                saved = prices[index] * weights + crew.balances * seconds / crew.speeds[0]
                too_large = bulk > taste.largest_whole
                change = np.where(too_large, _BARRED_SECONDS / 1e3, -saved * (1 - 1 / count))
                costs[:-1, :, WHOLE, index] += change[:, None]

        found, tables = [], np.stack([cpu, link, held, passing], axis=-1)
        for taste, ways in zip(tastes, _shortest_paths(costs), strict=True):
            if insist:
                self._use_every_name(first, ways)
            path = np.concatenate([[WHOLE], ways, [WHOLE]])
            figures = _folded(tables[np.arange(len(ways) + 1), path[:-1], path[1:]]).T
            found.append(SplitAssignment(first, ways, taste.largest_whole < math.inf, *figures))
        return found

    def _computing(self, layers: slice, crew: GroupProfile) -> Floats:
        count, total = len(crew.speeds), sum(crew.speeds)
        parts, parallel = self.most_parts[layers], self.parallel[layers]
        unevenness = np.ceil(parts / count) * count / parts
        repeated = self.border_work[layers] * min(2, count - 1) * count
        shares = (parallel * unevenness + repeated) / total + (1 - parallel) / crew.speeds[0]
        copying = self.copied_bytes[layers] * _COPY_SECONDS_PER_BYTE
        return np.asarray(self.seconds[layers, None] * shares + copying)

    def _moves(self, first: int, stop: int, crew: GroupProfile) -> tuple[Floats, Floats, Floats]:
        """CPU time, link time and memory, by border, the way before it and the way after it."""
        leader = np.zeros((1, len(self.keys)), np.intp)
        gives = np.vstack([leader, self.gives[first:stop]])[:, :, None]
        takes = np.vstack([self.takes[first:stop], leader])[:, None, :]
        borders = np.vstack([self.border_bytes[first:stop], leader])[:, None, :]
        made = np.r_[0, self.made_bytes[first:stop]][:, None, None]
        read = np.r_[self.read_bytes[first:stop], 0][:, None, None]
        sizes = np.where(gives == _FORMS.index("leader"), read, made)
        swaps = (_PER_TENSOR @ _IS_BORDER)[gives, takes] > 0
        cpu, link, held = (
            (_PER_BYTE @ unit)[gives, takes] * sizes
            + (_PER_TENSOR @ (unit * _IS_BORDER))[gives, takes] * borders
            + (_PER_TENSOR @ (unit * _IS_ROUND))[gives, takes] * ~(swaps & (borders == 0))
            for unit in _unit_costs(crew, self.chain.speed)
        )
        rates = self.chain.rates[np.r_[first:stop, stop - 1], None, None]
        # What a member keeps from before an exchange counts against its queue too.
        return cpu * rates, link * rates, held + (link > 0) * made * crew.shares[0]

    def _barred(self, first: int, stop: int, insist: bool) -> Floats:
        """A layer that only follows can't begin a segment, and a stage ends whole."""
        leads, count = self.leads[first:stop], len(self.keys)
        follows = self.applies[first:stop, None, :] & np.eye(count, dtype=bool)
        barred = np.zeros((stop - first + 1, count, count))
        barred[:-1] = np.where(leads[:, None, :] | follows, 0, _BARRED_SECONDS)
        if insist:
            barred[:-1, :, WHOLE] += leads[:, 1:].any(axis=1)[:, None] * _BARRED_SECONDS / 1e3
        return barred

    def _use_every_name(self, first: int, ways: Indices) -> None:
        """Give a split that the path left out the quickest layer that another can spare."""
        leads, seconds = self.leads[first : first + len(ways)], self.seconds[first:]
        for way, name in enumerate(self.names):
            led = [self.names[w] if leads[i, w] else None for i, w in enumerate(ways)]
            if name and name not in led:
                fitting = np.flatnonzero(leads[:, way]).tolist()
                if spare := [i for i in fitting if not led[i] or led.count(led[i]) > 1]:
                    ways[min(spare, key=seconds.__getitem__)] = way


def _unit_costs(crew: GroupProfile, summary_speed: float) -> Floats:
    """CPU time, link time and memory for one unit of each field of Traffic, on the worst member."""
    count, per_work = len(crew.speeds), 1 / (summary_speed * 1e9)
    per_message, per_byte = (
        handling_seconds(1, 0, summary_speed),
        handling_seconds(0, 1, summary_speed),
    )
    columns = []
    for unit, is_round in zip(np.eye(len(Traffic._fields)).tolist(), _IS_ROUND, strict=True):
        sent, received, messages = np.array(
            [
                transfers(Traffic(*unit), share, count, m == 0, (m > 0) + (m < count - 1))
                for m, share in enumerate(crew.shares)
            ]
        ).T
        moved = sent + received
        work = (CALL_WORK * is_round + COPY_WORK_PER_BYTE * moved) * per_work
        cpu = work + per_message * messages + per_byte * moved
        on_link = sent.sum() if crew.is_shared else max(sent.max(), received.max())
        link = on_link / crew.link.bytes_per_second + is_round * crew.link.latency_seconds
        held = EXTRA_SESSION_BYTES * is_round + (1 + COPIED_REQUESTS) * moved.max()
        columns.append(((cpu / crew.speeds).max(), link, held))
    return np.array(columns).T


def _shortest_paths(costs: Floats) -> Indices:
    """For each taste. `costs` go by border, the way before, the way after and taste."""
    bests = [costs[0, WHOLE]]
    for border in costs[1:-1]:
        bests.append(np.minimum.reduce(bests[-1][:, None] + border))
    tastes = np.arange(costs.shape[-1])
    paths = [np.full(len(tastes), WHOLE)]
    for best, border in zip(reversed(bests), costs[:0:-1], strict=True):
        paths.append((best + border[:, paths[-1], tastes]).argmin(axis=0))
    return np.array(paths[:0:-1]).T


def _folded(by_border: Floats) -> Floats:
    """The last layer also pays for what leaves it."""
    by_border[-2] += by_border[-1]
    return by_border[:-1]
