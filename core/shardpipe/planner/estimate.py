"""The cost model: the throughput and latency of a layout, and what limits each node."""

import math
from bisect import bisect_right
from collections import Counter
from typing import NamedTuple

from shardpipe.planner.chain import GATEWAY, Chain, Run
from shardpipe.planner.layout import Layout, Placement
from shardpipe.planner.machines import Machines

MESSAGE_SECONDS = 100e-6
BYTE_SECONDS = 1 / 0.85e9
"""The CPU time to send or receive, with encryption, at the summary's speed."""

COPIED_REQUESTS = 1
"""Encryption copies each frame, so the request in transit is in memory twice."""


class ReplicaEstimate(NamedTuple):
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
    replicas: tuple[tuple[ReplicaEstimate, ...], ...]
    stage_rates: tuple[float, ...]
    gateway_rate: float
    latency_seconds: float
    """Through the slowest replica of every stage, so that a bound holds for every request."""
    moved_bytes: int

    @property
    def throughput(self) -> float:
        return min(*self.stage_rates, self.gateway_rate)

    @property
    def slowest_stage(self) -> int:
        return self.stage_rates.index(min(self.stage_rates))


def needed_bytes(run: Run) -> float:
    """The least room that holds the run, with a queue of one request."""
    return run.memory_bytes + (1 + COPIED_REQUESTS) * max(run.message_bytes, 1)


def place(
    chain: Chain, machines: Machines, first: int, stop: int, nodes: tuple[int, ...]
) -> Placement:
    """A stage that is packed where that is faster, if all of its nodes have the room."""
    packed = chain.worth_packing(first, stop)
    room_bytes = min((machines.room_bytes[node] for node in nodes), default=0)
    fits = needed_bytes(chain.run(first, stop, packed)) <= room_bytes
    return Placement(first, stop, tuple(sorted(nodes)), packed if fits else frozenset())


def estimate(chain: Chain, machines: Machines, layout: Layout) -> Estimate | None:
    """None if a stage has no node, or does not fit one of its nodes."""
    runs = [chain.run(stage.first, stage.stop, stage.packed) for stage in layout]
    for stage, run in zip(layout, runs, strict=True):
        if needed_bytes(run) > min((machines.room_bytes[n] for n in stage.nodes), default=0):
            return None
    incoming, outgoing = _flows(layout, runs)
    peers = {GATEWAY: (), **{index: stage.nodes for index, stage in enumerate(layout)}}

    replicas = []
    upstream_seconds = 0.0
    for index, (stage, run) in enumerate(zip(layout, runs, strict=True)):
        sources = [(peers[peer], size) for peer, size in incoming[index].items()]
        sinks = [(peers[peer], size) for peer, size in outgoing[index].items()]
        timed = [
            _replica(chain, machines, node, run, sources, sinks, upstream_seconds)
            for node in stage.nodes
        ]
        replicas.append(tuple(replica for replica, _ in timed))
        upstream_seconds = max(computed_seconds for _, computed_seconds in timed)

    network = machines.network
    sent_bytes, returned_bytes = outgoing[GATEWAY].total(), incoming[GATEWAY].total()
    gateway_bytes = max(sent_bytes, returned_bytes)
    reply_seconds = returned_bytes / network.bytes_per_second + network.latency_seconds
    return Estimate(
        layout,
        tuple(replicas),
        stage_rates=tuple(sum(1 / replica.seconds for replica in stage) for stage in replicas),
        gateway_rate=network.bytes_per_second / gateway_bytes if gateway_bytes else math.inf,
        latency_seconds=upstream_seconds + reply_seconds,
        moved_bytes=sum(flows.total() for flows in outgoing.values()),
    )


_Flows = dict[int, Counter[int]]
_Traffic = list[tuple[tuple[int, ...], int]]


def _flows(layout: Layout, runs: list[Run]) -> tuple[_Flows, _Flows]:
    """For each stage and the gateway, the bytes by peer that it receives, and that it sends."""
    firsts = [stage.first for stage in layout]
    incoming: _Flows = {index: Counter() for index in range(GATEWAY, len(layout))}
    outgoing: _Flows = {index: Counter() for index in range(GATEWAY, len(layout))}
    for index, run in enumerate(runs):
        for wire in run.received:
            maker = bisect_right(firsts, wire.maker) - 1
            incoming[index][maker] += wire.size_bytes
            outgoing[maker][index] += wire.size_bytes
        if run.output_bytes:
            incoming[GATEWAY][index] = outgoing[index][GATEWAY] = run.output_bytes
    return incoming, outgoing


def _replica(
    chain: Chain,
    machines: Machines,
    node: int,
    run: Run,
    sources: _Traffic,
    sinks: _Traffic,
    upstream_seconds: float,
) -> tuple[ReplicaEstimate, float]:
    """Its figures, and the time from dispatch until it has computed a lone request."""
    receive = send = transfer = delay = 0.0
    work = run.seconds + MESSAGE_SECONDS * (len(sources) + len(sinks))
    for peers, size_bytes in sources:
        route = machines.route(node, peers)
        receive += size_bytes * route.mean_seconds_per_byte
        transfer += size_bytes * route.worst_seconds_per_byte
        delay = max(delay, route.worst_latency_seconds)
        work += size_bytes * BYTE_SECONDS
    for peers, size_bytes in sinks:
        send += size_bytes * machines.route(node, peers).mean_seconds_per_byte
        work += size_bytes * BYTE_SECONDS
    compute = max(work, MESSAGE_SECONDS) * chain.speed / machines.nodes[node].speed
    computed = upstream_seconds + delay + transfer + compute
    spare_bytes = int(machines.room_bytes[node] - run.memory_bytes)
    slots = spare_bytes // max(run.message_bytes, 1) - COPIED_REQUESTS
    return ReplicaEstimate(compute, receive, send, computed + send, slots), computed
