"""The cost model: the throughput and latency of a layout, and the bottleneck of each node."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from shardpipe.api.plan import TRUNK
from shardpipe.planner.constants import handling_seconds
from shardpipe.planner.model.branch_tree import BranchProbabilities
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.planner.model.layer_chain import GATEWAY, LayerChain, SpanCosts
from shardpipe.planner.model.layout import Layout, Placement, used_nodes
from shardpipe.planner.model.shard_candidates import GroupShards, RewriteCache


class MemberTimes(NamedTuple):
    """The seconds that each member spends on one request."""

    computing: list[float]
    receiving: list[float]
    sending: list[float]
    finished: list[float]
    """When each member is done, counted from when the stage's inputs start to be sent."""


def simulate_group(
    group: GroupShards,
    cluster: ClusterIndex,
    members: tuple[int, ...],
    upstream: tuple[int, ...],
    summary_speed: float,
    probabilities: BranchProbabilities,
) -> MemberTimes:
    """Run list scheduling over the group's shards, whose inputs come from the `upstream` nodes.

    A member computes, sends and receives concurrently, but does each for one shard at a time.
    """
    count = len(members)
    slowdown = [summary_speed / cluster.speeds[node] for node in members]
    times = MemberTimes([0.0] * count, [0.0] * count, [0.0] * count, [0.0] * count)
    input_transfer, input_latency, input_handling = [0.0] * count, [0.0] * count, [0.0] * count
    for member, tensors in enumerate(group.member_inputs):
        if tensors:
            links = cluster.link_costs(members[member], upstream)
            size_bytes = sum(tensor.size_bytes * probabilities[tensor.branch] for tensor in tensors)
            times.receiving[member] += size_bytes * links.mean_seconds_per_byte
            input_transfer[member] = size_bytes * links.worst_seconds_per_byte
            input_latency[member] = links.worst_latency_seconds
            input_handling[member] = handling_seconds(1, size_bytes, summary_speed)
    # The inputs share their sender's link evenly, so the smallest arrive first.
    input_arrival = [
        latency + sum(min(transfer, other) for other in input_transfer)
        for transfer, latency in zip(input_transfer, input_latency, strict=True)
    ]

    medium_free_at = sum(input_transfer)  # A shared medium carries the inputs first.
    send_free_at, receive_free_at = [0.0] * count, [0.0] * count
    arrivals: dict[tuple[int, int], float] = {}  # Of unread messages, by shard and receiver.
    ends: list[float] = []  # When each shard is done.
    for index, shard in enumerate(group.shards):
        member, branches = shard.member, group.branches[index]
        start, work = times.finished[member], shard.seconds * probabilities[branches.run]
        for producer in group.window_dependencies[index]:
            start = max(start, ends[producer] + input_latency[member] + input_arrival[member])
        if group.reads_stage_input[index]:
            start = max(start, input_arrival[member])
            work, input_handling[member] = work + input_handling[member], 0  # Paid only once.
        for producer in group.dependencies[index]:
            if (producer, member) in arrivals:
                start = max(start, arrivals.pop((producer, member)))
                probability = probabilities[group.branches[producer].output]
                size_bytes = group.sent_bytes[producer][member] * probability
                work += handling_seconds(1, size_bytes, summary_speed)
        now = start + work * slowdown[member]
        for receiver, sent_bytes in group.sent_bytes[index].items():
            size_bytes = sent_bytes * probabilities[branches.output]
            handling = handling_seconds(1, size_bytes, summary_speed)
            work, now = work + handling, now + handling * slowdown[member]
            link = cluster.link(members[member], members[receiver])
            seconds = size_bytes / link.bytes_per_second
            times.sending[member] += seconds
            times.receiving[receiver] += seconds
            if cluster.is_shared:
                done = medium_free_at = max(now, medium_free_at) + seconds
            else:
                send_free_at[member] = max(now, send_free_at[member]) + seconds
                receive_free_at[receiver] = max(now, receive_free_at[receiver]) + seconds
                done = max(send_free_at[member], receive_free_at[receiver])
            arrivals[index, receiver] = done + link.latency_seconds
        times.computing[member] += work * slowdown[member]
        times.finished[member] = now
        ends.append(now)
    return times


_ReplicaCosts = SpanCosts | GroupShards  # The costs of a stage on one node, or on one group.


class NodeEstimate(NamedTuple):
    """The times that one node spends on the mean request."""

    compute_seconds: float
    receive_seconds: float
    send_seconds: float
    credit_seconds: float
    """How long a request holds this node's credit: from dispatch until the node is done."""
    slots: int  # The number of requests that the node's memory can queue.

    @property
    def busy_seconds(self) -> float:
        return max(self.compute_seconds, self.receive_seconds, self.send_seconds)

    @property
    def seconds(self) -> float:
        """The time between two requests. By Little's law, a short queue can lengthen it."""
        return max(self.busy_seconds, self.credit_seconds / self.slots)


class Estimate(NamedTuple):
    """A layout with its predicted performance. Rates are in requests per second."""

    layout: Layout
    replicas: tuple[tuple[tuple[NodeEstimate, ...], ...], ...]  # By stage, replica and member.
    stage_rates: tuple[float, ...]
    network_rate: float
    """The limit set by the gateway's link, or by the medium if all links share one."""
    latency_seconds: float
    """The latency through the slowest replicas and branches, so that it bounds every request."""
    moved_bytes: float  # All bytes that the mean request sends over links.

    @property
    def throughput(self) -> float:
        return min(*self.stage_rates, self.network_rate)

    @property
    def slowest_stage(self) -> int:
        return self.stage_rates.index(min(self.stage_rates))

    def by_node(self) -> dict[int, NodeEstimate]:
        members = (member for stage in self.replicas for replica in stage for member in replica)
        return dict(zip(used_nodes(self.layout), members, strict=True))


def period_seconds(replica: Sequence[NodeEstimate]) -> float:
    """Return the time between two requests on a busy replica."""
    return max(member.seconds for member in replica)


def estimate(rewrites: RewriteCache, cluster: ClusterIndex, layout: Layout) -> Estimate | None:
    """Predict a layout's performance. None if a stage has no node, an idle node or a full one."""
    chain, costs = rewrites.chain, [stage.replica_costs(rewrites) for stage in layout]
    if not all(_fits(cluster, stage, cost) for stage, cost in zip(layout, costs, strict=True)):
        return None
    mean = _estimate_request(chain, cluster, layout, costs, chain.tree.rates)
    if not chain.tree.is_branched:
        return mean
    path = chain.tree.slowest_path(_branch_latencies(chain, cluster, layout, costs))
    slowest = _estimate_request(chain, cluster, layout, costs, path)
    return mean._replace(latency_seconds=slowest.latency_seconds)


def branch_seconds(
    rewrites: RewriteCache, cluster: ClusterIndex, layout: Layout
) -> dict[int, dict[str, float]]:
    """Return the compute time that each branch adds on each node. Empty without branches."""
    chain, costs = rewrites.chain, [stage.replica_costs(rewrites) for stage in layout]
    if not chain.tree.is_branched:
        return {}

    def compute_seconds(*taken: str) -> dict[int, float]:
        probabilities = {branch: float(branch in taken) for branch in chain.tree.rates}
        found = _estimate_request(chain, cluster, layout, costs, probabilities)
        return {node: times.compute_seconds for node, times in found.by_node().items()}

    seconds = {node: {TRUNK: time} for node, time in compute_seconds(TRUNK).items()}
    for branch in (branch for branch in chain.tree.rates if branch != TRUNK):
        for node, time in compute_seconds(TRUNK, branch).items():
            if added := time - seconds[node][TRUNK]:
                seconds[node][branch] = added
    return seconds


def _fits(cluster: ClusterIndex, stage: Placement, cost: _ReplicaCosts) -> bool:
    if not stage.nodes or (isinstance(cost, GroupShards) and cost.has_idle_member):
        return False
    needs = [memory.needed_bytes for memory in cost.memory]
    return all(needs[i % len(needs)] <= cluster.free_bytes[n] for i, n in enumerate(stage.nodes))


def _branch_latencies(
    chain: LayerChain, cluster: ClusterIndex, layout: Layout, costs: list[_ReplicaCosts]
) -> dict[str, float]:
    """Approximate the latency that each branch adds, well enough to pick the slowest path."""
    seconds = defaultdict[str, float](float)
    for stage, cost in zip(layout, costs, strict=True):
        min_speed = min(cluster.speeds[node] for node in stage.nodes)
        bandwidth = min(cluster.port(node).bytes_per_second for node in stage.nodes)
        byte_seconds = 1 / bandwidth + 2 * handling_seconds(0, 1, min_speed)  # Link, and both CPUs.
        for tensor in (*cost.received, *cost.outputs):
            seconds[tensor.branch] += tensor.size_bytes * byte_seconds
        if isinstance(cost, SpanCosts):
            for branch, time in cost.branch_seconds.items():
                seconds[branch] += time * chain.speed / min_speed
            continue
        # Members work in parallel, so their times don't add up. Simulate each branch alone.
        members = min(stage.replicas, key=lambda nodes: sum(cluster.speeds[n] for n in nodes))
        none_taken = dict.fromkeys(chain.tree.rates, 0.0)
        idle = max(simulate_group(cost, cluster, members, (), chain.speed, none_taken).finished)
        for name in {branches.run for branches in cost.branches}:
            alone = simulate_group(cost, cluster, members, (), chain.speed, none_taken | {name: 1})
            seconds[name] += max(alone.finished) - idle
    return seconds


def _estimate_request(
    chain: LayerChain,
    cluster: ClusterIndex,
    layout: Layout,
    costs: list[_ReplicaCosts],
    probabilities: BranchProbabilities,
) -> Estimate:
    """Estimate a layout for requests that take each branch with the given probability.

    Times and bytes scale with it. Message counts don't, because an absent tensor is a message too.
    """
    incoming, outgoing = _traffic_matrices(layout, costs, probabilities)
    nodes = {GATEWAY: (), **{index: stage.nodes for index, stage in enumerate(layout)}}

    replicas, elapsed = [], 0.0
    for index, (stage, cost) in enumerate(zip(layout, costs, strict=True)):
        inputs = [(nodes[peer], size) for peer, size in incoming[index].items()]
        outputs = [(nodes[peer], size) for peer, size in outgoing[index].items()]
        context = _StageContext(cluster, chain.speed, inputs, outputs, elapsed, probabilities)
        if isinstance(cost, GroupShards):
            results = [context.estimate_group(members, cost) for members in stage.replicas]
        else:
            results = [context.estimate_node(node, cost) for node in stage.nodes]
        replicas.append(tuple(replica for replica, _ in results))
        elapsed = max(finished for _, finished in results)

    network = cluster.network
    moved_bytes = sum(sum(by_peer.values()) for by_peer in outgoing.values())
    moved_bytes += sum(c.internal_bytes(probabilities) for c in costs if isinstance(c, GroupShards))
    sent_bytes, returned_bytes = sum(outgoing[GATEWAY].values()), sum(incoming[GATEWAY].values())
    network_bytes = moved_bytes if cluster.is_shared else max(sent_bytes, returned_bytes)
    reply_seconds = returned_bytes / network.bytes_per_second + network.latency_seconds
    return Estimate(
        layout,
        tuple(replicas),
        stage_rates=tuple(sum(1 / period_seconds(r) for r in stage) for stage in replicas),
        network_rate=network.bytes_per_second / network_bytes if network_bytes else math.inf,
        latency_seconds=elapsed + reply_seconds,
        moved_bytes=moved_bytes,
    )


_TrafficMatrix = dict[int, defaultdict[int, float]]
_Transfers = list[tuple[tuple[int, ...], float]]
"""For each peer stage, its nodes (none for the gateway) and the bytes exchanged with it."""
_ReplicaResult = tuple[tuple[NodeEstimate, ...], float]
"""A replica's estimates, and the time from dispatch until it has computed a single request."""


def _traffic_matrices(
    layout: Layout, costs: list[_ReplicaCosts], probabilities: BranchProbabilities
) -> tuple[_TrafficMatrix, _TrafficMatrix]:
    """Return the bytes that each stage or the gateway receives from, and sends to, each other."""
    starts = [stage.start for stage in layout]
    incoming: _TrafficMatrix = {index: defaultdict(float) for index in range(GATEWAY, len(layout))}
    outgoing: _TrafficMatrix = {index: defaultdict(float) for index in range(GATEWAY, len(layout))}
    for index, cost in enumerate(costs):
        for tensor in cost.received:
            producer = bisect_right(starts, tensor.producer) - 1  # A stage, or -1: GATEWAY.
            size_bytes = tensor.size_bytes * probabilities[tensor.branch]
            incoming[index][producer] += size_bytes
            outgoing[producer][index] += size_bytes
        if cost.outputs:
            size_bytes = sum(t.size_bytes * probabilities[t.branch] for t in cost.outputs)
            incoming[GATEWAY][index] = outgoing[index][GATEWAY] = size_bytes
    return incoming, outgoing


class _StageContext(NamedTuple):
    """The rest of the layout as one stage sees it, which is enough to estimate its replicas."""

    cluster: ClusterIndex
    summary_speed: float
    inputs: _Transfers
    outputs: _Transfers
    upstream_seconds: float  # From dispatch until the previous stage is done.
    probabilities: BranchProbabilities

    def estimate_node(self, node: int, cost: SpanCosts) -> _ReplicaResult:
        receive = transfer = latency = 0.0
        speed = self.cluster.speeds[node]
        work = cost.seconds(self.probabilities) * self.summary_speed / speed
        for peers, size_bytes in self.inputs:
            links = self.cluster.link_costs(node, peers)
            receive += size_bytes * links.mean_seconds_per_byte
            transfer += size_bytes * links.worst_seconds_per_byte
            latency = max(latency, links.worst_latency_seconds)
            work += handling_seconds(1, size_bytes, speed)
        handling, send = self._output_seconds(node)
        compute = max(work, handling_seconds(1, 0, speed)) + handling  # At least one message.
        finished = self.upstream_seconds + latency + transfer + compute
        slots = cost.memory[0].slots(self.cluster.free_bytes[node])
        return (NodeEstimate(compute, receive, send, finished + send, slots),), finished

    def estimate_group(self, members: tuple[int, ...], group: GroupShards) -> _ReplicaResult:
        upstream, _ = max(self.inputs, key=lambda transfer: transfer[1], default=((), 0))
        times = simulate_group(
            group, self.cluster, members, upstream, self.summary_speed, self.probabilities
        )
        handling, send = self._output_seconds(members[group.exit_member])
        times.computing[group.exit_member] += handling
        times.finished[group.exit_member] += handling
        times.sending[group.exit_member] += send
        finished = self.upstream_seconds + max(times.finished)
        by_member = zip(members, group.memory, *times[:3], strict=True)
        free_bytes = self.cluster.free_bytes
        return tuple(
            NodeEstimate(compute, receive, sending, finished + send, memory.slots(free_bytes[node]))
            for node, memory, compute, receive, sending in by_member
        ), finished

    def _output_seconds(self, node: int) -> tuple[float, float]:
        """Return the CPU time and the link time for `node` to send the stage's outputs."""
        speed, sent_bytes = self.cluster.speeds[node], sum(size for _, size in self.outputs)
        return handling_seconds(len(self.outputs), sent_bytes, speed), sum(
            size_bytes * self.cluster.link_costs(node, peers).mean_seconds_per_byte
            for peers, size_bytes in self.outputs
        )
