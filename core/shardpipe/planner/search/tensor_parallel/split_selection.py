"""Choosing a split for each layer of a group's stage, as a shortest path (the Viterbi algorithm).

The path has one state per layer, its split. An edge costs the next layer's time plus the exchange
between the two shardings. The costs are rough but quick, and only select what is worth rewriting.
"""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple, get_args
from weakref import WeakKeyDictionary

import numpy as np

from shardpipe.memory_model import EXTRA_SESSION_BYTES
from shardpipe.planner.constants import COPIED_REQUESTS, handling_seconds
from shardpipe.planner.cost.problem import Problem
from shardpipe.planner.model.layer_chain import Floats, Indices, LayerChain
from shardpipe.planner.model.shard_candidates import RewriteCache
from shardpipe.planner.search.tensor_parallel.group_profile import GroupProfile
from shardpipe.splits.flops import CALL_WORK, COPY_WORK_PER_BYTE
from shardpipe.splits.registry import SPLITS
from shardpipe.splits.split import ShardingKind, SplitEffect
from shardpipe.splits.traffic import GroupTraffic, traffic, transfers

UNSPLIT = 0
"""The column of `SplitOptions` for running a layer whole."""

_SHARDINGS: tuple[ShardingKind, ...] = get_args(ShardingKind)
_NO_EFFECT = SplitEffect(1, "leader", "leader", parallel=0.0, divides_weights=False)
_FORBIDDEN_SECONDS = 1e9  # The cost of an impossible edge.
_DISCOURAGED_SECONDS = 1e6  # The cost of an edge to take only if there is no other path.
_COPY_SECONDS_PER_BYTE = 1e-12
"""Only breaks ties, in favour of weight slices that need no copy on disk."""

# Resharding traffic is linear in a tensor's size: _PER_TENSOR + _PER_BYTE * size. Both are indexed
# by the producer's sharding, the consumer's sharding and the field of `GroupTraffic`. The two masks
# select the fields that count rounds of messages, and halo bytes.
_PER_TENSOR = np.array([[traffic(a, b, 0, 1) for b in _SHARDINGS] for a in _SHARDINGS], float)
_PER_BYTE = np.array([[traffic(a, b, 1, 1) for b in _SHARDINGS] for a in _SHARDINGS]) - _PER_TENSOR
_IS_ROUND = np.array(GroupTraffic(leader_rounds=1, all_rounds=1, neighbour_rounds=1), bool)
_IS_HALO = _PER_TENSOR.any(axis=(0, 1)) & ~_IS_ROUND  # The only bytes not due to the tensor's size.


class TradeOff(NamedTuple):
    """The prices of link time and memory, relative to CPU time, in the cost of a path."""

    link_price: float
    """The cost of a second on a link. It is below 1 if members have other work meanwhile."""
    memory_price: float = 0.0
    """The cost of holding all weights on one member, in multiples of the group's time."""
    max_unsplit_load: float = math.inf
    """If finite, unsplit layers are spread over members. One may take this fraction of a member."""


class SplitAssignment(NamedTuple):
    """A split for each layer from `start` on, with its costs, including those of its inputs."""

    start: int
    choices: Indices  # Each layer's column of `SplitOptions`.
    spreads_unsplit: bool  # Whether unsplit layers may go to members other than the leader.
    cpu_seconds: Floats  # By layer, as are the fields below.
    link_seconds: Floats
    weight_bytes: Floats  # The weights on the leader, if it held all unsplit layers.
    exchange_bytes: Floats  # The memory that exchanges take on a member.


class SplitOptions:
    """The `SplitEffect` of every split on every layer, as arrays indexed by layer and column.

    Column `UNSPLIT` is followed by one column for each split in `names` that suits some layer.
    """

    def __init__(self, chain: LayerChain, names: Collection[str]) -> None:
        self.chain = chain
        columns = {
            key: [effect for splitter in chain.splitters for effect in splitter.effects(key)]
            for key, split in SPLITS.items()
            if split.name in names
        }
        columns = {k: column for k, column in columns.items() if any(e and e.leads for e in column)}
        self.keys: list[str | None] = [None, *columns]
        """Each column's key in the registry. Variants of a split have the same name."""
        self.names = [key and SPLITS[key].name for key in self.keys]
        rows = list(zip([_NO_EFFECT] * len(chain), *columns.values(), strict=True))

        def table(value: Callable[[SplitEffect], float]) -> Floats:
            return np.array([[value(e or _NO_EFFECT) for e in row] for row in rows], float)

        self.applies = np.array([[effect is not None for effect in row] for row in rows])
        self.can_start = self.applies & (table(lambda e: e.leads) > 0)
        """Whether a segment can start here, rather than only continue from the previous layer."""
        self.divides_weights = table(lambda e: e.divides_weights) > 0
        self._max_parts, self._parallel = table(lambda e: e.max_parts), table(lambda e: e.parallel)
        self._halo_bytes = table(lambda e: e.halo_bytes)
        self._halo_work = table(lambda e: e.halo_work)
        self._copied_bytes = table(lambda e: e.copied_bytes)
        self._input_sharding = table(lambda e: _SHARDINGS.index(e.takes)).astype(np.intp)
        self._output_sharding = table(lambda e: _SHARDINGS.index(e.gives)).astype(np.intp)

        self.seconds = chain.min_seconds
        kept_bytes = [layer.mapped.kept_bytes for layer in chain.layers]
        self.weight_bytes = np.add(chain.weight_bytes, kept_bytes, dtype=float)
        sizes = [
            [sum(step.tensors[name].size_bytes for name in side) for side in (x.inputs, x.outputs)]
            for step in chain.steps
            for x in step.layers
        ]
        self.input_bytes, self.output_bytes = np.array(sizes, float).T

    def assign(
        self, layers: slice, group: GroupProfile, trade_offs: list[TradeOff], is_forced: bool
    ) -> list[SplitAssignment]:
        """Find the shortest path for each trade-off.

        If `is_forced`, every layer that can be split is split, and every split is used if possible.
        """
        start, count = layers.start, len(group.speeds)
        seconds, weights = self.seconds[layers], self.weight_bytes[layers]
        # These arrays are indexed by cut, the column before the cut and the column after it.
        cpu, link, exchange = self._exchange_costs(layers, group)
        cpu[:-1] += self._compute_seconds(layers, group)[:, None]
        held = np.zeros_like(exchange)
        leader_share = np.where(self.divides_weights[layers], group.shares[0], 1)
        held[:-1] += leader_share[:, None] * weights[:, None, None]
        period = seconds.sum() / sum(group.speeds)  # If the work were divided perfectly.
        unsplit_load = weights / max(group.free_bytes)  # The fraction of a member that it takes.
        if group.balances:
            unsplit_load = np.maximum(unsplit_load, seconds / group.speeds[0] / (period or 1))

        link_prices, memory_prices, _ = np.array(trade_offs).T
        prices = memory_prices * period / max(weights.sum(), 1)  # In seconds per byte.
        costs = link[..., None] * link_prices
        costs += (held + exchange)[..., None] * prices
        costs += (cpu + self._penalties(layers, is_forced))[..., None]
        for index, trade_off in enumerate(trade_offs):
            if trade_off.max_unsplit_load < math.inf:  # Refund what leaves the leader.
                saved = prices[index] * weights + group.balances * seconds / group.speeds[0]
                too_large = unsplit_load > trade_off.max_unsplit_load
                change = np.where(too_large, _DISCOURAGED_SECONDS, -saved * (1 - 1 / count))
                costs[:-1, :, UNSPLIT, index] += change[:, None]

        found, tables = [], np.stack([cpu, link, held, exchange], axis=-1)
        for trade_off, choices in zip(trade_offs, _shortest_paths(costs), strict=True):
            if is_forced:
                self._use_every_split(layers, choices)
            path = np.concatenate([[UNSPLIT], choices, [UNSPLIT]])
            by_cut = tables[np.arange(len(choices) + 1), path[:-1], path[1:]]
            by_cut[-2] += by_cut[-1]  # The last layer also pays for gathering its output.
            spreads_unsplit = trade_off.max_unsplit_load < math.inf
            found.append(SplitAssignment(start, choices, spreads_unsplit, *by_cut[:-1].T))
        return found

    def _compute_seconds(self, layers: slice, group: GroupProfile) -> Floats:
        """Return the slowest member's time for each layer and split, by Amdahl's law."""
        count, total_speed = len(group.speeds), sum(group.speeds)
        parts, parallel = self._max_parts[layers], self._parallel[layers]
        imbalance = np.ceil(parts / count) * count / parts  # The busiest member over the mean.
        repeated = self._halo_work[layers] * min(2, count - 1) * count  # At most two halos each.
        factors = (parallel * imbalance + repeated) / total_speed + (1 - parallel) / group.speeds[0]
        copying = self._copied_bytes[layers] * _COPY_SECONDS_PER_BYTE
        return np.asarray(self.seconds[layers, None] * factors + copying)

    def _exchange_costs(self, layers: slice, group: GroupProfile) -> list[Floats]:
        """Return the CPU time, link time and memory to reshard the tensors at each cut."""
        on_leader = np.zeros((1, len(self.keys)), np.intp)  # The stage's own inputs and outputs.
        before = np.vstack([on_leader, self._output_sharding[layers]])[:, :, None]
        after = np.vstack([self._input_sharding[layers], on_leader])[:, None, :]
        halos = np.vstack([self._halo_bytes[layers], on_leader])[:, None, :]
        produced = np.r_[0, self.output_bytes[layers]][:, None, None]
        consumed = np.r_[self.input_bytes[layers], 0][:, None, None]
        sizes = np.where(before == _SHARDINGS.index("leader"), consumed, produced)
        # A halo exchange of no bytes is skipped, so it costs no round of messages.
        has_empty_halo = ((_PER_TENSOR @ _IS_HALO)[before, after] > 0) & (halos == 0)
        cpu, link, memory = (
            (_PER_BYTE @ unit)[before, after] * sizes
            + (_PER_TENSOR @ (unit * _IS_HALO))[before, after] * halos
            + (_PER_TENSOR @ (unit * _IS_ROUND))[before, after] * ~has_empty_halo
            for unit in _unit_costs(group)
        )
        rates = self.chain.rates[np.r_[layers, layers.stop - 1], None, None]
        # The part that a member keeps during an exchange also counts against its queue.
        return [cpu * rates, link * rates, memory + (link > 0) * produced * group.shares[0]]

    def _penalties(self, layers: slice, is_forced: bool) -> Floats:
        """Forbid the edges into a split that can neither start nor continue at that layer."""
        can_start, count = self.can_start[layers], len(self.keys)
        continues = self.applies[layers, None, :] & np.eye(count, dtype=bool)
        penalties = np.zeros((len(can_start) + 1, count, count))
        penalties[:-1] = np.where(can_start[:, None, :] | continues, 0, _FORBIDDEN_SECONDS)
        if is_forced:
            is_divisible = can_start[:, 1:].any(axis=1)
            penalties[:-1, :, UNSPLIT] += is_divisible[:, None] * _DISCOURAGED_SECONDS
        return penalties

    def _use_every_split(self, layers: slice, choices: Indices) -> None:
        """Give each unused split its quickest layer, unless that is another split's only one."""
        can_start, seconds = self.can_start[layers], self.seconds[layers]
        for column, name in enumerate(self.names):
            used = [self.names[c] if can_start[i, c] else None for i, c in enumerate(choices)]
            if name and name not in used:
                suitable = np.flatnonzero(can_start[:, column]).tolist()
                if available := [i for i in suitable if not used[i] or used.count(used[i]) > 1]:
                    choices[min(available, key=seconds.__getitem__)] = column


_options_cache = WeakKeyDictionary[RewriteCache, dict[frozenset[str], SplitOptions]]()


def split_options(problem: Problem) -> SplitOptions:
    """Return the options for the allowed splits, cached while the problem's rewrites live."""
    cache, names = _options_cache.setdefault(problem.rewrites, {}), problem.objective.layer_splits
    if names not in cache:
        cache[names] = SplitOptions(problem.chain, names)
    return cache[names]


def _unit_costs(group: GroupProfile) -> Floats:
    """Return the worst member's CPU time, link time and memory per unit of each traffic field."""
    count, speed = len(group.speeds), group.summary_speed
    per_work = 1 / (speed * 1e9)
    per_message, per_byte = handling_seconds(1, 0, speed), handling_seconds(0, 1, speed)
    columns = []
    for unit, is_round in zip(np.eye(len(GroupTraffic._fields)).tolist(), _IS_ROUND, strict=True):
        by_member = [
            transfers(GroupTraffic(*unit), share, count, m == 0, (m > 0) + (m < count - 1))
            for m, share in enumerate(group.shares)
        ]
        sent, received, messages = np.array(by_member).T
        moved = sent + received
        work = (CALL_WORK * is_round + COPY_WORK_PER_BYTE * moved) * per_work
        cpu = work + per_message * messages + per_byte * moved
        link_bytes = sent.sum() if group.is_shared else max(sent.max(), received.max())
        link = link_bytes / group.link.bytes_per_second + is_round * group.link.latency_seconds
        memory = EXTRA_SESSION_BYTES * is_round + (1 + COPIED_REQUESTS) * moved.max()
        columns.append(((cpu / group.speeds).max(), link, memory))
    return np.array(columns).T


def _shortest_paths(costs: Floats) -> Indices:
    """Return each trade-off's path, which enters and leaves the stage unsplit.

    `costs` is indexed by cut, the column before it, the column after it and trade-off.
    """
    distances = [costs[0, UNSPLIT]]
    for edges in costs[1:-1]:
        distances.append(np.minimum.reduce(distances[-1][:, None] + edges))
    trade_offs = np.arange(costs.shape[-1])
    paths = [np.full(len(trade_offs), UNSPLIT)]
    for distance, edges in zip(reversed(distances), costs[:0:-1], strict=True):
        paths.append((distance + edges[:, paths[-1], trade_offs]).argmin(axis=0))
    return np.array(paths[:0:-1]).T
