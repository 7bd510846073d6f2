"""Finds what limits a plan's throughput, by prediction or by measurement."""

from collections.abc import Mapping
from dataclasses import dataclass
from statistics import fmean

from shardpipe.api.plan import Plan, Stage

_MAX_NAMES = 6  # More nodes than this are counted rather than named.
_SATURATED = 0.999  # A plan below this fraction of its slowest stage's rate is network-bound.
_BUSY = 0.7
"""Below this load the clients limit the rate, and the busiest stage need not be the slowest."""


@dataclass(frozen=True)
class Bottleneck:
    place: str  # In words, such as "stage 2, on pi-1".
    nodes: tuple[str, ...] = ()
    is_measured: bool = False


def predicted_bottleneck(plan: Plan) -> Bottleneck:
    stage = min(plan.stages, key=_requests_per_second)
    if plan.predicted.throughput < _SATURATED * _requests_per_second(stage):
        is_shared = plan.predicted.is_medium_shared
        return Bottleneck("the shared medium" if is_shared else "the gateway's link")
    nodes = _busiest(stage, {node.name: node.utilization for node in plan.nodes})
    return Bottleneck(_place(plan, stage, nodes), nodes)


def measured_bottleneck(plan: Plan, loads: Mapping[str, float]) -> Bottleneck | None:
    """Return the stage with the highest load, or None if no stage is busy."""

    def load(stage: Stage) -> float:
        return fmean(loads.get(node, 0) for node in _busiest(stage, loads))

    stage = max(plan.stages, key=load)
    nodes = _busiest(stage, loads)
    return Bottleneck(_place(plan, stage, nodes), nodes, True) if load(stage) >= _BUSY else None


def _requests_per_second(stage: Stage) -> float:
    return sum(1 / replica.seconds for replica in stage.replicas)


def _busiest(stage: Stage, loads: Mapping[str, float]) -> tuple[str, ...]:
    """Return the busiest node of each replica."""
    return tuple(max(r.members, key=lambda node: loads.get(node, 0)) for r in stage.replicas)


def _place(plan: Plan, stage: Stage, nodes: tuple[str, ...]) -> str:
    where = ", ".join(nodes) if len(nodes) <= _MAX_NAMES else f"{len(nodes)} replicas"
    return f"stage {plan.stages.index(stage) + 1}, on {where}"
