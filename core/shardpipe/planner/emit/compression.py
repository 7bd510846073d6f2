"""Compression thresholds: for each link, the fraction of zeros from which omitting them pays."""

from msgspec.structs import replace

from shardpipe.api.plan import Plan
from shardpipe.planner.constants import BYTE_SECONDS, MASK_SECONDS, REFERENCE_SPEED
from shardpipe.planner.cost.estimate import Estimate
from shardpipe.planner.cost.problem import Problem
from shardpipe.planner.search.driver import MAX_SEARCHED_NODES

_MASK_FRACTION = 1 / 32  # The mask of zeros has one bit for each float32.
_MAX_THRESHOLD = 0.7
"""So few tensors have more zeros than this that looking for them costs more than it saves."""
_MARGIN = 1.25  # The saving must exceed the cost by this factor, because both are estimates.


def zeros_threshold(seconds_per_byte: float, sender_speed: float, receiver_speed: float) -> float:
    """Return the fraction of zeros at which the bytes saved repay the mask and both ends' scans."""
    slowdown = REFERENCE_SPEED / sender_speed + REFERENCE_SPEED / receiver_speed
    saved_seconds = seconds_per_byte + BYTE_SECONDS * slowdown  # Per byte that is not sent.
    return round(_MASK_FRACTION + _MARGIN * MASK_SECONDS * slowdown / saved_seconds, 2)


def with_compression(plan: Plan, problem: Problem, chosen: Estimate) -> Plan:
    if len(plan.nodes) > MAX_SEARCHED_NODES:
        return plan  # A threshold for each pair of nodes would dwarf the rest of the plan.
    cluster, times = problem.cluster, chosen.by_node()
    is_medium_full = cluster.is_shared and chosen.network_rate <= chosen.throughput

    def threshold(sender: str, receiver: str) -> float:
        one, other = cluster.indices[sender], cluster.indices[receiver]
        # Link time counts only where something waits for it. Otherwise it overlaps computing.
        is_critical = (
            not problem.objective.ignores_latency
            or is_medium_full
            or times[one].send_seconds >= times[one].compute_seconds
            or times[other].receive_seconds >= times[other].compute_seconds
        )
        seconds_per_byte = 1 / cluster.link(one, other).bytes_per_second if is_critical else 0
        return zeros_threshold(seconds_per_byte, cluster.speeds[one], cluster.speeds[other])

    def thresholds(sender: str) -> dict[str, float]:
        fractions = {to: threshold(sender, to) for to in sorted(plan.receivers(sender))}
        return {to: fraction for to, fraction in fractions.items() if fraction <= _MAX_THRESHOLD}

    nodes = (replace(node, min_zero_share=thresholds(node.name)) for node in plan.nodes)
    return replace(plan, nodes=tuple(nodes))
