"""A stage whose groups take turns, and what it yields when waiting requests share each load."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from itertools import groupby

from shardpipe.api.cluster import Node
from shardpipe.planner.cost.estimate import Estimate, NodeEstimate, period_seconds
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.planner.model.layer_chain import LayerChain
from shardpipe.planner.model.shard_candidates import GroupRun
from shardpipe.planner.search.offload.chunks import Round
from shardpipe.planner.search.offload.residency import Residence, Seat, seconds_for, settle
from shardpipe.planner.search.offload.units import Unit
from shardpipe.splits.split import Segment

_MOST_QUEUED_LOADS = 4


class OffloadSchedule(GroupRun):
    """Its parts' times are for a lone request, on the nodes that it was made for."""

    def __init__(
        self,
        chain: LayerChain,
        rounds: Sequence[Round],
        residences: Sequence[Residence],
        nodes: Sequence[Node],
        sharing: int,
    ) -> None:
        self.sharing, self._residences, self._speed = sharing, residences, chain.speed
        self._rates = chain.rates
        self.turns: list[Sequence[Seat]] = []
        """For each part. Empty for one without weights, which is a shard like any other."""
        parts, counts = [], Counter[int]()
        for one in rounds:
            member = one.part.member
            seats = residences[member].seats[counts[member]]
            seconds = seconds_for(seats, nodes[member], chain.speed, 1)
            working_bytes = (
                0 if counts[member] else residences[member].working_bytes - chain.code_bytes
            )
            is_plain = len(seats) == 1 and not one.part.weight_bytes
            self.turns.append(() if is_plain else seats)
            parts.append(
                (seats[0].loading.part if is_plain else one.part)._replace(
                    seconds=seconds * nodes[member].speed / chain.speed,
                    memory_bytes=working_bytes + sum(seat.held_bytes for seat in seats),
                )
            )
            counts[member] += 1
        super().__init__(chain, parts, len(nodes))

    @property
    def reloads(self) -> bool:
        return any(seat.reloaded_bytes for seats in self.turns for seat in seats)

    def at_full_load(self, lone: Estimate, machines: ClusterIndex) -> Estimate:
        """For a layout of this one stage. Its latency stays that of a lone request."""
        replicas = tuple(
            self._shared(figures, [machines.nodes[node] for node in members])
            for figures, members in zip(lone.replicas[0], lone.layout[0].replicas, strict=True)
        )
        rate = sum(1 / period_seconds(replica) for replica in replicas)
        return lone._replace(replicas=(replicas,), stage_rates=(rate,))

    def _shared(
        self, figures: Sequence[NodeEstimate], nodes: Sequence[Node]
    ) -> tuple[NodeEstimate, ...]:
        shared, waited_seconds = [], 0.0
        for member, (own, node) in enumerate(zip(figures, nodes, strict=True)):
            lone = together = 0.0
            parts = (part for part in self.parts if part.member == member)
            for part, seats in zip(parts, self._residences[member].seats, strict=True):
                rate = float(self._rates[part.start])
                lone += rate * part.seconds * self._speed / node.speed
                together += rate * seconds_for(seats, node, self._speed, self.sharing)
            compute_seconds = max(0.0, own.compute_seconds - lone) + together / self.sharing
            # Its credit is held while the others of its load run, here and on the members before.
            waited_seconds += max(0.0, together - lone)
            gathering_seconds = together if self.sharing > 1 else 0
            credit_seconds = own.credit_seconds + waited_seconds + gathering_seconds
            shared.append(
                own._replace(compute_seconds=compute_seconds, credit_seconds=credit_seconds)
            )
        return tuple(shared)


def make_rota(
    chain: LayerChain,
    rounds: Sequence[Round],
    nodes: Sequence[Node],
    sharing: int,
    turn_bytes: int,
    *,
    must_reload: bool,
) -> OffloadSchedule | None:
    """None if a member has no work, or too little room."""
    bare = GroupRun(chain, [one.part for one in rounds], len(nodes))
    if not bare.employs_all:
        return None
    queued = 1 if sharing == 1 else sharing * min(1 + len(nodes), _MOST_QUEUED_LOADS)
    residences = []
    for member, (node, duty) in enumerate(zip(nodes, bare.duties, strict=True)):
        own = [one for one in rounds if one.part.member == member]
        room_bytes = node.memory_bytes - node.base_bytes
        room_bytes -= duty.copied_bytes + queued * max(1, duty.message_bytes)
        found = settle(
            own, node, room_bytes, chain.speed, sharing, turn_bytes, must_reload=must_reload
        )
        if found is None:
            return None
        residences.append(found)
    return OffloadSchedule(chain, rounds, residences, nodes, sharing)


def segments_of(
    chain: LayerChain, units: Sequence[Unit], homes: Sequence[int], named: Collection[str]
) -> tuple[Segment, ...]:
    """Who runs which layers, for readers of the plan. Slices count as `reload`, unless named."""
    segments: list[Segment] = []
    for this in _layer_by_layer(chain, units, homes, named):
        last = segments[-1] if segments else None
        is_one_step = last and chain.step_of(last.first) == chain.step_of(this.first)
        if last and is_one_step and last[2:] == this[2:]:
            segments[-1] = last._replace(stop=this.stop)
        else:
            segments.append(this)
    return tuple(segments)


def _layer_by_layer(
    chain: LayerChain, units: Sequence[Unit], homes: Sequence[int], named: Collection[str]
) -> Iterator[Segment]:
    for layer, run in groupby(zip(units, homes, strict=True), lambda pair: pair[0].layer):
        shares, split = Counter[int](), None
        for unit, member in run:
            shares[member] += bool(unit.weight_bytes)
            split = unit.split if unit.split in named else "reload"
        members = tuple(sorted(shares))
        counts = [float(shares[m]) for m in members] if members[1:] else [1.0]
        has_weights = bool(chain.steps[chain.step_of(layer)].weights)
        yield Segment(layer, layer + 1, members, split if has_weights else None, tuple(counts))
