"""For each link of a finished plan, the share of zeros from which leaving them out pays."""

import math

from msgspec.structs import replace

from shardpipe.api.plan import Plan
from shardpipe.planner.constants import BYTE_SECONDS, MASK_SECONDS, REFERENCE_SPEED
from shardpipe.planner.cost.estimate import Estimate
from shardpipe.planner.cost.objective import Objective
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.planner.search.large_cluster import MAX_NODES

_MASK_SHARE = 1 / 32
"""A bit for each float32."""
_MOST_ZEROS = 0.7
"""So few tensors have more that looking for them costs more than they save."""
_MARGIN = 1.25
"""The saving has to exceed the cost by this much, since both are estimates."""


def least_zeros(link_seconds_per_byte: float, sender_speed: float, receiver_speed: float) -> float:
    """Both ends pass over the whole tensor. They encrypt less of it, and the link carries less."""
    slowness = REFERENCE_SPEED / sender_speed + REFERENCE_SPEED / receiver_speed
    saved_seconds = link_seconds_per_byte + BYTE_SECONDS * slowness
    return round(_MASK_SHARE + _MARGIN * MASK_SECONDS * slowness / saved_seconds, 2)


def with_least_zeros(plan: Plan, machines: ClusterIndex, goal: Objective, chosen: Estimate) -> Plan:
    """A link's time counts only if something waits for it: else it passes while nodes compute."""
    if len(plan.nodes) > MAX_NODES:
        return plan  # A figure for each pair of nodes would dwarf the rest of it.
    figures = {
        name: own
        for stage, replicas in zip(plan.stages, chosen.replicas, strict=True)
        for replica, members in zip(stage.replicas, replicas, strict=True)
        for name, own in zip(replica.members, members, strict=True)
    }
    every_link_counts = (
        goal.objective == "latency"
        or goal.max_latency_seconds < math.inf
        or (machines.is_shared and chosen.network_rate <= chosen.throughput)
    )

    def threshold(sender: str, receiver: str) -> float:
        one, other = machines.indices[sender], machines.indices[receiver]
        counts = (
            every_link_counts
            or figures[sender].send_seconds >= figures[sender].compute_seconds
            or figures[receiver].receive_seconds >= figures[receiver].compute_seconds
        )
        link_seconds = 1 / machines.link(one, other).bytes_per_second if counts else 0
        return least_zeros(link_seconds, machines.nodes[one].speed, machines.nodes[other].speed)

    def thresholds(sender: str) -> dict[str, float]:
        shares = {to: threshold(sender, to) for to in sorted(plan.receivers(sender))}
        return {to: share for to, share in shares.items() if share <= _MOST_ZEROS}

    nodes = (replace(node, least_zeros=thresholds(node.name)) for node in plan.nodes)
    return replace(plan, nodes=tuple(nodes))
