"""The cost model: the throughput and latency of a layout, and what limits each node."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from shardpipe.api.plan import TRUNK
from shardpipe.planner.constants import COPIED_REQUESTS, handling_seconds
from shardpipe.planner.cost.critical_path import timeline
from shardpipe.planner.model.branch_tree import BranchProbabilities
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.planner.model.layer_chain import GATEWAY, LayerChain, SpanCosts
from shardpipe.planner.model.layout import Layout, Placement
from shardpipe.planner.model.shard_candidates import GroupRun, MemberLoad, RewriteCache


class NodeEstimate(NamedTuple):
    """For one request, on average."""

    compute_seconds: float
    receive_seconds: float
    send_seconds: float
    credit_seconds: float
    """From dispatch until it has finished a request: how long that holds its credit."""
    slots: int
    """How many requests its memory can queue."""

    @property
    def busy_seconds(self) -> float:
        return max(self.compute_seconds, self.receive_seconds, self.send_seconds)

    @property
    def seconds(self) -> float:
        """The time between two requests. By Little's law, a short queue can lengthen it."""
        return max(self.busy_seconds, self.credit_seconds / self.slots)


class Estimate(NamedTuple):
    layout: Layout
    replicas: tuple[tuple[tuple[NodeEstimate, ...], ...], ...]
    """By stage, replica and member."""
    stage_rates: tuple[float, ...]
    network_rate: float
    """What the gateway's link allows, or the medium if all links share one."""
    latency_seconds: float
    """Through the slowest replicas and branches, so that a bound holds for every request."""
    moved_bytes: float

    @property
    def throughput(self) -> float:
        return min(*self.stage_rates, self.network_rate)

    @property
    def slowest_stage(self) -> int:
        return self.stage_rates.index(min(self.stage_rates))


def period_seconds(replica: Sequence[NodeEstimate]) -> float:
    return max(member.seconds for member in replica)


def duty_of(run: SpanCosts) -> MemberLoad:
    return MemberLoad(
        run.memory_bytes, run.message_bytes, COPIED_REQUESTS * max(run.message_bytes, 1)
    )


def needed_bytes(run: SpanCosts) -> float:
    return duty_of(run).needed_bytes


def place(
    chain: LayerChain, machines: ClusterIndex, first: int, stop: int, nodes: tuple[int, ...]
) -> Placement:
    """A stage that is packed where that is faster, if all of its nodes have the room."""
    packed = chain.worth_packing(first, stop)
    room_bytes = min((machines.room_bytes[node] for node in nodes), default=0)
    fits = needed_bytes(chain.run(first, stop, packed)) <= room_bytes
    return Placement(first, stop, tuple(sorted(nodes)), packed if fits else frozenset())


def estimate(workshop: RewriteCache, machines: ClusterIndex, layout: Layout) -> Estimate | None:
    """None if a stage has no node, does not fit one of its nodes, or has no work for one."""
    chain = workshop.chain
    runs = _runs(workshop, layout)
    if not all(_fits(machines, stage, run) for stage, run in zip(layout, runs, strict=True)):
        return None
    mean = _weighed(chain, machines, layout, runs, chain.tree.rates)
    if not chain.tree.is_branched:
        return mean
    path = chain.tree.slowest_path(_branch_seconds(chain, machines, layout, runs))
    slowest = _weighed(chain, machines, layout, runs, path)
    return mean._replace(latency_seconds=slowest.latency_seconds)


def seconds_by_branch(
    workshop: RewriteCache, machines: ClusterIndex, layout: Layout
) -> dict[int, dict[str, float]]:
    """For each node, what each branch adds to its computing. Empty if there is only the trunk."""
    chain, runs = workshop.chain, _runs(workshop, layout)
    if not chain.tree.is_branched:
        return {}

    def computing(*taken: str) -> list[float]:
        weights = {branch: float(branch in taken) for branch in chain.tree.rates}
        stages = _weighed(chain, machines, layout, runs, weights).replicas
        return [node.compute_seconds for stage in stages for replica in stage for node in replica]

    nodes, least = [node for stage in layout for node in stage.nodes], computing(TRUNK)
    seconds = {node: {TRUNK: own} for node, own in zip(nodes, least, strict=True)}
    for branch in (branch for branch in chain.tree.rates if branch != TRUNK):
        for node, own in zip(nodes, computing(TRUNK, branch), strict=True):
            if added := own - seconds[node][TRUNK]:
                seconds[node][branch] = added
    return seconds


def _runs(workshop: RewriteCache, layout: Layout) -> list[SpanCosts | GroupRun]:
    return [
        (s.rota or workshop.run(s.segments, s.packed))
        if s.segments
        else workshop.chain.run(s.first, s.stop, s.packed)
        for s in layout
    ]


def _branch_seconds(
    chain: LayerChain, machines: ClusterIndex, layout: Layout, runs: list[SpanCosts | GroupRun]
) -> dict[str, float]:
    """About what each branch adds to a lone request. It serves only to pick the slowest path."""
    seconds = defaultdict[str, float](float)
    for stage, run in zip(layout, runs, strict=True):
        slowest = min(machines.nodes[node].speed for node in stage.nodes)
        bandwidth = min(machines.port(node).bytes_per_second for node in stage.nodes)
        byte_seconds = 1 / bandwidth + 2 * handling_seconds(0, 1, slowest)
        for wire in (*run.received, *run.outputs):
            seconds[wire.branch] += wire.size_bytes * byte_seconds
        if isinstance(run, SpanCosts):
            for branch, own in run.branch_seconds.items():
                seconds[branch] += own * chain.speed / slowest
            continue
        # Members work at once, so only the branch's own timeline tells.
        members = min(stage.replicas, key=lambda r: sum(machines.nodes[n].speed for n in r))
        nothing = dict.fromkeys(chain.tree.rates, 0.0)
        idle = max(timeline(run, machines, members, (), chain.speed, nothing).finished)
        for branch in {seat.runs for seat in run.seats}:
            alone = timeline(run, machines, members, (), chain.speed, nothing | {branch: 1})
            seconds[branch] += max(alone.finished) - idle
    return seconds


def _weighed(
    chain: LayerChain,
    machines: ClusterIndex,
    layout: Layout,
    runs: list[SpanCosts | GroupRun],
    weights: BranchProbabilities,
) -> Estimate:
    """Time and bytes go by the weights. Messages don't: word of an absent tensor is one, too."""
    incoming, outgoing = _flows(layout, runs, weights)
    peers = {GATEWAY: (), **{index: stage.nodes for index, stage in enumerate(layout)}}

    replicas = []
    elapsed = 0.0
    for index, (stage, run) in enumerate(zip(layout, runs, strict=True)):
        sources = [(peers[peer], size) for peer, size in incoming[index].items()]
        sinks = [(peers[peer], size) for peer, size in outgoing[index].items()]
        context = _Context(machines, chain.speed, sources, sinks, elapsed, weights)
        if isinstance(run, GroupRun):
            timed = [_group(context, members, run) for members in stage.replicas]
        else:
            timed = [_single(context, node, run) for node in stage.nodes]
        replicas.append(tuple(replica for replica, _ in timed))
        elapsed = max(computed_seconds for _, computed_seconds in timed)

    network = machines.network
    moved_bytes = sum(sum(flows.values()) for flows in outgoing.values())
    moved_bytes += sum(run.inner_bytes(weights) for run in runs if isinstance(run, GroupRun))
    sent_bytes, returned_bytes = sum(outgoing[GATEWAY].values()), sum(incoming[GATEWAY].values())
    network_bytes = moved_bytes if machines.is_shared else max(sent_bytes, returned_bytes)
    reply_seconds = returned_bytes / network.bytes_per_second + network.latency_seconds
    return Estimate(
        layout,
        tuple(replicas),
        stage_rates=tuple(sum(1 / period_seconds(r) for r in stage) for stage in replicas),
        network_rate=network.bytes_per_second / network_bytes if network_bytes else math.inf,
        latency_seconds=elapsed + reply_seconds,
        moved_bytes=moved_bytes,
    )


_Flows = dict[int, defaultdict[int, float]]
_Traffic = list[tuple[tuple[int, ...], float]]
_Timed = tuple[tuple[NodeEstimate, ...], float]
"""A replica's figures, and the time from dispatch until it has computed a lone request."""


class _Context(NamedTuple):
    """What surrounds a stage."""

    machines: ClusterIndex
    summary_speed: float
    sources: _Traffic
    sinks: _Traffic
    upstream_seconds: float
    weights: BranchProbabilities

    def sending(self, node: int) -> tuple[float, float]:
        """The time on its CPU and on its link for what leaves the stage."""
        speed, sent_bytes = self.machines.nodes[node].speed, sum(size for _, size in self.sinks)
        return handling_seconds(len(self.sinks), sent_bytes, speed), sum(
            size_bytes * self.machines.route(node, peers).mean_seconds_per_byte
            for peers, size_bytes in self.sinks
        )

    def slots(self, node: int, duty: MemberLoad) -> int:
        spare_bytes = self.machines.room_bytes[node] - duty.memory_bytes - duty.copied_bytes
        return int(spare_bytes) // max(duty.message_bytes, 1)


def _fits(machines: ClusterIndex, stage: Placement, run: SpanCosts | GroupRun) -> bool:
    if not stage.nodes or (isinstance(run, GroupRun) and not run.employs_all):
        return False
    needs = [d.needed_bytes for d in (run.duties if isinstance(run, GroupRun) else [duty_of(run)])]
    return all(needs[i % len(needs)] <= machines.room_bytes[n] for i, n in enumerate(stage.nodes))


def _flows(
    layout: Layout, runs: list[SpanCosts | GroupRun], weights: BranchProbabilities
) -> tuple[_Flows, _Flows]:
    """For each stage and the gateway, the bytes by peer that it receives, and that it sends."""
    firsts = [stage.first for stage in layout]
    incoming: _Flows = {index: defaultdict(float) for index in range(GATEWAY, len(layout))}
    outgoing: _Flows = {index: defaultdict(float) for index in range(GATEWAY, len(layout))}
    for index, run in enumerate(runs):
        for wire in run.received:
            maker = bisect_right(firsts, wire.maker) - 1
            size_bytes = wire.size_bytes * weights[wire.branch]
            incoming[index][maker] += size_bytes
            outgoing[maker][index] += size_bytes
        if run.outputs:
            size_bytes = sum(wire.size_bytes * weights[wire.branch] for wire in run.outputs)
            incoming[GATEWAY][index] = outgoing[index][GATEWAY] = size_bytes
    return incoming, outgoing


def _single(context: _Context, node: int, run: SpanCosts) -> _Timed:
    receive = transfer = delay = 0.0
    speed = context.machines.nodes[node].speed
    work = run.seconds(context.weights) * context.summary_speed / speed
    for peers, size_bytes in context.sources:
        route = context.machines.route(node, peers)
        receive += size_bytes * route.mean_seconds_per_byte
        transfer += size_bytes * route.worst_seconds_per_byte
        delay = max(delay, route.worst_latency_seconds)
        work += handling_seconds(1, size_bytes, speed)
    handling, send = context.sending(node)
    compute = max(work, handling_seconds(1, 0, speed)) + handling
    computed = context.upstream_seconds + delay + transfer + compute
    slots = context.slots(node, duty_of(run))
    return (NodeEstimate(compute, receive, send, computed + send, slots),), computed


def _group(context: _Context, members: tuple[int, ...], run: GroupRun) -> _Timed:
    upstream, _ = max(context.sources, key=lambda source: source[1], default=((), 0))
    times = timeline(
        run, context.machines, members, upstream, context.summary_speed, context.weights
    )
    handling, send = context.sending(members[run.exit])
    times.computing[run.exit] += handling
    times.finished[run.exit] += handling
    times.sending[run.exit] += send
    computed = context.upstream_seconds + max(times.finished)
    return tuple(
        NodeEstimate(compute, receive, sending, computed + send, context.slots(node, duty))
        for node, duty, compute, receive, sending in zip(
            members, run.duties, *times[:3], strict=True
        )
    ), computed
