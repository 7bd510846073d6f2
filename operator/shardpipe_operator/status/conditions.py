"""Derives a pipeline's status, and the events that a change of status is worth."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec.structs import replace

from shardpipe.api.control import HTTP_PORT, Progress
from shardpipe.api.plan import Plan
from shardpipe.api.source import SourceStatus
from shardpipe.api.spec import PipelineSpec
from shardpipe.api.status import (
    ConditionType,
    NodeStatus,
    Phase,
    PipelineStatus,
    PlanBrief,
    StatusCondition,
)
from shardpipe.control.rollout_controller import RolloutReport
from shardpipe.units import format_seconds
from shardpipe_operator.kube.models import Pipeline, Pod

_MAX_MESSAGE_CHARACTERS = 1000
_FAILURE_REASONS = {
    "doesNotFit": "DoesNotFit",
    "input": "BadModel",
    "unavailable": "Retrying",
    "internal": "InternalError",
}
_WORKING = ("Serving", "Idle")
_TROUBLED = ("Lost", "Failing")


class Cause(NamedTuple):
    reason: str
    message: str


class Event(NamedTuple):
    warning: bool
    reason: str
    message: str


@dataclass(frozen=True)
class Facts:
    pipeline: Pipeline
    spec: PipelineSpec = field(default_factory=PipelineSpec)
    report: RolloutReport | None = None
    problem: Cause | None = None
    """What keeps the operator from even trying the spec."""
    nodes: Sequence[NodeStatus] = ()
    ready_gateways: int = 0
    gateway_troubles: Mapping[str, str] = field(default_factory=dict)
    replacing: Sequence[Pod] = ()
    """Outdated pods that still run."""


def derive(facts: Facts, previous: PipelineStatus | None, timestamp: str) -> PipelineStatus:
    report, generation = facts.report, facts.pipeline.generation
    plan = report.rollout.plan if report and report.rollout else None
    available = bool(plan and report and report.ready and facts.ready_gateways)
    blocker = _blocker(facts)
    change = _change(facts, available)
    # Once this spec has been served, following the nodes does not make it less ready.
    before = previous.condition("Ready") if previous else None
    was_ready = bool(before and (before.status, before.observed_generation) == ("True", generation))
    current = bool(report and report.current and not facts.problem)
    ready = available and current and (was_ready or not (blocker or change))
    trouble = blocker or _trouble(facts)

    serving = Cause("Serving", _describe(plan) if plan else "")
    cause = blocker or (trouble if ready else None) or change or serving
    starting = plan is None or (previous is not None and previous.phase == "Starting")
    phase: Phase
    if not available:
        phase = "Starting" if starting and not blocker else "Unavailable"
    elif blocker or (ready and trouble):
        phase = "Degraded"
    elif change:
        phase = "Starting" if starting else "Updating"
    else:
        phase = "Ready"
    if blocker and available and not current:
        cause = Cause(blocker.reason, f"{blocker.message} The earlier spec is still served.")

    def condition(kind: ConditionType, holds: bool, why: Cause) -> StatusCondition:
        old = previous.condition(kind) if previous else None
        same = old is not None and (old.status == "True") == holds
        since = old.last_transition_time if old and same else timestamp
        message = why.message[:_MAX_MESSAGE_CHARACTERS]
        return StatusCondition(
            kind, "True" if holds else "False", why.reason, message, generation, since
        )

    working = sum(node.state in _WORKING for node in facts.nodes)
    expected = sum(node.state not in ("Unused", "Leaving") for node in facts.nodes)
    return PipelineStatus(
        observed_generation=generation,
        phase=phase,
        reason=cause.reason,
        message=cause.message[:_MAX_MESSAGE_CHARACTERS],
        conditions=(
            condition("Ready", ready, serving if ready else cause),
            condition("Available", available, serving if available else cause),
            condition("Progressing", bool(change and not blocker), blocker or change or serving),
            condition("Degraded", bool(trouble), trouble or Cause("AsExpected", "")),
        ),
        endpoint=f"http://{facts.pipeline.name}.{facts.pipeline.namespace}.svc:{HTTP_PORT}",
        workers=f"{working}/{min(expected, facts.spec.nodes.max or expected)}",
        gateways=f"{facts.ready_gateways}/{facts.spec.gateway.replicas}",
        plan=_brief(plan) if plan and available else None,
        nodes=tuple(facts.nodes),
        sources=tuple(map(_rounded, report.sources if report else ())),
    )


def events(previous: PipelineStatus | None, status: PipelineStatus) -> Iterator[Event]:
    before = {node.name: node for node in previous.nodes} if previous else {}
    for node in status.nodes:
        old = before.get(node.name, NodeStatus(node.name, "Unused"))
        if node.restarts > (old.restarts if old.pod == node.pod else 0):
            yield Event(True, "WorkerEnded", f"Worker {node.pod} on {node.name} {node.last_exit}.")
        elif node.state in _TROUBLED and node.state != old.state:
            yield Event(True, _node_reason(node), _sentence(node))
        elif node.state in _WORKING and old.state in _TROUBLED:
            yield Event(False, "NodeReturned", f"{node.name} is in use again.")
    if status.plan and not (previous and previous.plan and previous.plan.id == status.plan.id):
        plan = status.plan
        figures = f"{plan.throughput} and {plan.latency} predicted"
        yield Event(False, "Planned", f"Plan {plan.id} uses {_nodes(plan.nodes)}: {figures}.")
    warning = status.phase in ("Degraded", "Unavailable")
    is_new = previous is None or (previous.phase, previous.reason) != (status.phase, status.reason)
    told = status.reason in ("NodeLost", "WorkerFailing")
    if is_new and not told and (warning or status.phase == "Ready"):
        yield Event(warning, status.reason, status.message)


def _blocker(facts: Facts) -> Cause | None:
    """Why the spec will not be served as asked until someone acts, or a node comes."""
    if facts.problem:
        return facts.problem
    states = {node.state for node in facts.nodes}
    absent = " ".join(_sentence(node) for node in facts.nodes if node.state not in _WORKING)
    if not facts.nodes:
        selector = ",".join(f"{key}={value}" for key, value in facts.spec.nodes.selector.items())
        return Cause("NoNodes", f"No node matches nodes.selector: {selector or 'there is none'}.")
    if states.isdisjoint(("Starting", *_WORKING)):
        return Cause("WorkerFailing" if "Failing" in states else "NoNodes", absent)
    if facts.gateway_troubles and not facts.ready_gateways:
        return _gateway_cause(facts)
    failure = facts.report.failure if facts.report else None
    if failure is None:
        return None
    if failure.kind in ("input", "internal"):
        return Cause(_FAILURE_REASONS[failure.kind], failure.message)
    if "Starting" in states:
        return None
    advice = ""
    if failure.kind == "doesNotFit" and facts.spec.nodes.memory is None:
        advice = "Without nodes.memory, a worker takes only half of its node's free memory."
    message = " ".join(filter(None, (failure.message, absent, advice)))
    return Cause(_FAILURE_REASONS[failure.kind], message)


def _change(facts: Facts, available: bool) -> Cause | None:
    report = facts.report
    starting = [node.name for node in facts.nodes if node.state == "Starting"]
    if report and report.progress:
        return Cause("Planning", _progress(report.progress))
    if starting:
        return Cause("StartingWorkers", f"Waiting for the workers on {', '.join(starting)}.")
    if facts.replacing:
        pods = ", ".join(sorted(pod.name for pod in facts.replacing))
        return Cause("ReplacingPods", f"Replacing {pods}.")
    if not (report and report.settled and report.current):
        return Cause("RollingOut", "Waiting for the gateways to serve the plan.")
    waiting = facts.spec.gateway.replicas - facts.ready_gateways - len(facts.gateway_troubles)
    if waiting > 0 or not available:
        return Cause("StartingGateways", "Waiting for the gateways to be ready.")
    return None


def _trouble(facts: Facts) -> Cause | None:
    troubled = [node for node in facts.nodes if node.state in _TROUBLED]
    plan = facts.report.rollout.plan if facts.report and facts.report.rollout else None
    reloading = [plan.degradation] if plan and plan.degraded_by else []
    if troubled or reloading:
        reason = _node_reason(troubled[0]) if troubled else "Reloading"
        return Cause(reason, " ".join([*map(_sentence, troubled), *reloading]))
    if facts.gateway_troubles:
        return _gateway_cause(facts)
    sources = facts.report.sources if facts.report else ()
    failing = [f"Source {s.name}: {s.message}" for s in sources if s.state == "Failing"]
    return Cause("SourceFailing", " ".join(failing)) if failing else None


def _gateway_cause(facts: Facts) -> Cause:
    troubles = sorted(facts.gateway_troubles.items())
    return Cause("GatewayFailing", " ".join(f"Gateway {pod} {why}." for pod, why in troubles))


def _node_reason(node: NodeStatus) -> str:
    return "NodeLost" if node.state == "Lost" else "WorkerFailing"


def _sentence(node: NodeStatus) -> str:
    return f"{node.name}: {node.message.rstrip('.')}."


def _progress(progress: Progress) -> str:
    """In steps of a tenth, since every new wording is a write to the datastore."""
    share = f": {int(10 * progress.done / progress.total) * 10}%" if progress.total else ""
    return f"{progress.activity}{share}."


def _rounded(source: SourceStatus) -> SourceStatus:
    """Or every frame would be a write to the datastore."""

    def first_digit(count: int) -> int:
        return int(str(count)[0].ljust(len(str(count)), "0"))

    return replace(source, frames=first_digit(source.frames), dropped=first_digit(source.dropped))


def _brief(plan: Plan) -> PlanBrief:
    throughput = plan.predicted.throughput
    return PlanBrief(
        id=plan.id,
        splits=plan.splits,
        nodes=len(plan.nodes),
        throughput=f"{throughput:.0f}/s" if throughput >= 100 else f"{throughput:.3g}/s",
        latency=format_seconds(plan.predicted.latency_seconds),
    )


def _describe(plan: Plan) -> str:
    splits = f" ({', '.join(plan.splits)})" if plan.splits else ""
    return f"Serving from {_nodes(len(plan.nodes))}{splits}."


def _nodes(count: int) -> str:
    return "1 node" if count == 1 else f"{count} nodes"
