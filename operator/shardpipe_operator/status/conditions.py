"""Derives a pipeline's status, and the Kubernetes events that a change of status produces."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec.structs import replace

from shardpipe.api.control import HTTP_PORT, Progress
from shardpipe.api.plan import Plan
from shardpipe.api.spec import PipelineSpec
from shardpipe.api.status import (
    ConditionType,
    NodeStatus,
    Phase,
    PipelineStatus,
    PlanBrief,
    SourceStatus,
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
_WORKING = ("Serving", "Idle")  # States of a node whose worker is usable.
_UNHEALTHY = ("Lost", "Failing")


class Cause(NamedTuple):
    reason: str
    message: str


class StatusEvent(NamedTuple):
    warning: bool
    reason: str
    message: str


@dataclass(frozen=True)
class StatusInputs:
    pipeline: Pipeline
    spec: PipelineSpec = field(default_factory=PipelineSpec)
    report: RolloutReport | None = None
    problem: Cause | None = None  # Why the operator can't even try to serve the spec.
    nodes: Sequence[NodeStatus] = ()
    ready_gateways: int = 0
    gateway_problems: Mapping[str, str] = field(default_factory=dict)  # By pod name.
    outdated: Sequence[Pod] = ()  # Workers and gateways that have yet to be replaced.


def derive_status(
    inputs: StatusInputs, previous: PipelineStatus | None, timestamp: str
) -> PipelineStatus:
    """Derive the status. A condition keeps its transition time from `previous` until it flips."""
    report, generation = inputs.report, inputs.pipeline.generation
    plan = report.rollout.plan if report and report.rollout else None
    # Available: some spec is served. Ready: the desired one is, and its rollout has finished.
    available = bool(plan and report and report.ready and inputs.ready_gateways)
    blocker = _blocker(inputs)
    change = _pending_change(inputs, available)
    # Once this generation has been Ready, replanning for changed nodes does not clear Ready.
    before = previous.condition("Ready") if previous else None
    was_ready = bool(before and (before.status, before.observed_generation) == ("True", generation))
    spec_served = bool(report and report.current and not inputs.problem)
    ready = available and spec_served and (was_ready or not (blocker or change))
    degradation = blocker or _degradation(inputs)

    serving = Cause("Serving", _serving_message(plan) if plan else "")
    # The most pressing one is reported. Until Ready, progress matters more than a degradation.
    cause = blocker or (degradation if ready else None) or change or serving
    starting = plan is None or (previous is not None and previous.phase == "Starting")
    phase: Phase
    if not available:
        phase = "Starting" if starting and not blocker else "Unavailable"
    elif blocker or (ready and degradation):
        phase = "Degraded"
    elif change:
        phase = "Starting" if starting else "Updating"
    else:
        phase = "Ready"
    if blocker and available and not spec_served:
        cause = Cause(blocker.reason, f"{blocker.message} The earlier spec is still served.")

    def condition(kind: ConditionType, is_true: bool, why: Cause) -> StatusCondition:
        old = previous.condition(kind) if previous else None
        same = old is not None and (old.status == "True") == is_true
        since = old.last_transition_time if old and same else timestamp
        message = why.message[:_MAX_MESSAGE_CHARACTERS]
        return StatusCondition(
            kind, "True" if is_true else "False", why.reason, message, generation, since
        )

    working = sum(node.state in _WORKING for node in inputs.nodes)
    expected = sum(node.state not in ("Unused", "Leaving") for node in inputs.nodes)
    return PipelineStatus(
        observed_generation=generation,
        phase=phase,
        reason=cause.reason,
        message=cause.message[:_MAX_MESSAGE_CHARACTERS],
        conditions=(
            condition("Ready", ready, serving if ready else cause),
            condition("Available", available, serving if available else cause),
            condition("Progressing", bool(change and not blocker), blocker or change or serving),
            condition("Degraded", bool(degradation), degradation or Cause("AsExpected", "")),
        ),
        endpoint=f"http://{inputs.pipeline.name}.{inputs.pipeline.namespace}.svc:{HTTP_PORT}",
        workers=f"{working}/{min(expected, inputs.spec.nodes.max or expected)}",
        gateways=f"{inputs.ready_gateways}/{inputs.spec.gateway.replicas}",
        plan=_brief(plan) if plan and available else None,
        nodes=tuple(inputs.nodes),
        sources=tuple(map(_rounded, report.sources if report else ())),
    )


def status_events(previous: PipelineStatus | None, status: PipelineStatus) -> Iterator[StatusEvent]:
    before = {node.name: node for node in previous.nodes} if previous else {}
    for node in status.nodes:
        old = before.get(node.name, NodeStatus(node.name, "Unused"))
        if node.restarts > (old.restarts if old.pod == node.pod else 0):
            message = f"Worker {node.pod} on {node.name} {node.last_exit}."
            yield StatusEvent(True, "WorkerEnded", message)
        elif node.state in _UNHEALTHY and node.state != old.state:
            yield StatusEvent(True, _node_reason(node), _node_message(node))
        elif node.state in _WORKING and old.state in _UNHEALTHY:
            yield StatusEvent(False, "NodeReturned", f"{node.name} is in use again.")
    if status.plan and not (previous and previous.plan and previous.plan.id == status.plan.id):
        plan = status.plan
        nodes, figures = _node_count(plan.nodes), f"{plan.throughput} and {plan.latency} predicted"
        yield StatusEvent(False, "Planned", f"Plan {plan.id} uses {nodes}: {figures}.")
    warning = status.phase in ("Degraded", "Unavailable")
    is_new = previous is None or (previous.phase, previous.reason) != (status.phase, status.reason)
    has_node_event = status.reason in ("NodeLost", "WorkerFailing")  # Reported above.
    if is_new and not has_node_event and (warning or status.phase == "Ready"):
        yield StatusEvent(warning, status.reason, status.message)


def _blocker(inputs: StatusInputs) -> Cause | None:
    """Return why the spec can't be served as asked until a user acts or a node joins."""
    if inputs.problem:
        return inputs.problem
    states = {node.state for node in inputs.nodes}
    details = " ".join(_node_message(node) for node in inputs.nodes if node.state not in _WORKING)
    if not inputs.nodes:
        selector = ",".join(f"{key}={value}" for key, value in inputs.spec.nodes.selector.items())
        return Cause("NoNodes", f"No node matches nodes.selector: {selector or 'there is none'}.")
    if states.isdisjoint(("Starting", *_WORKING)):
        return Cause("WorkerFailing" if "Failing" in states else "NoNodes", details)
    if inputs.gateway_problems and not inputs.ready_gateways:
        return _gateway_cause(inputs)
    failure = inputs.report.failure if inputs.report else None
    if failure is None:
        return None
    if failure.kind in ("input", "internal"):
        return Cause(_FAILURE_REASONS[failure.kind], failure.message)
    if "Starting" in states:  # The workers that are starting may cure the failure.
        return None
    advice = ""
    if failure.kind == "doesNotFit" and inputs.spec.nodes.memory is None:
        advice = "Without nodes.memory, a worker takes only half of its node's free memory."
    message = " ".join(filter(None, (failure.message, details, advice)))
    return Cause(_FAILURE_REASONS[failure.kind], message)


def _pending_change(inputs: StatusInputs, available: bool) -> Cause | None:
    """Return the change that is in progress, if any."""
    report = inputs.report
    starting = [node.name for node in inputs.nodes if node.state == "Starting"]
    if report and report.progress:
        return Cause("Planning", _progress_message(report.progress))
    if starting:
        return Cause("StartingWorkers", f"Waiting for the workers on {', '.join(starting)}.")
    if inputs.outdated:
        pods = ", ".join(sorted(pod.name for pod in inputs.outdated))
        return Cause("ReplacingPods", f"Replacing {pods}.")
    if not (report and report.settled and report.current):
        return Cause("RollingOut", "Waiting for the gateways to serve the plan.")
    waiting = inputs.spec.gateway.replicas - inputs.ready_gateways - len(inputs.gateway_problems)
    if waiting > 0 or not available:
        return Cause("StartingGateways", "Waiting for the gateways to be ready.")
    return None


def _degradation(inputs: StatusInputs) -> Cause | None:
    """Return what has failed, although the spec can be served without it."""
    unhealthy = [node for node in inputs.nodes if node.state in _UNHEALTHY]
    plan = inputs.report.rollout.plan if inputs.report and inputs.report.rollout else None
    offloading = [plan.degradation] if plan and plan.degraded_by else []
    if unhealthy or offloading:
        reason = _node_reason(unhealthy[0]) if unhealthy else "Reloading"
        return Cause(reason, " ".join([*map(_node_message, unhealthy), *offloading]))
    if inputs.gateway_problems:
        return _gateway_cause(inputs)
    sources = inputs.report.sources if inputs.report else ()
    failing = [f"Source {s.name}: {s.message}" for s in sources if s.state == "Failing"]
    return Cause("SourceFailing", " ".join(failing)) if failing else None


def _gateway_cause(inputs: StatusInputs) -> Cause:
    problems = sorted(inputs.gateway_problems.items())
    return Cause("GatewayFailing", " ".join(f"Gateway {pod} {why}." for pod, why in problems))


def _node_reason(node: NodeStatus) -> str:
    return "NodeLost" if node.state == "Lost" else "WorkerFailing"


def _node_message(node: NodeStatus) -> str:
    return f"{node.name}: {node.message.rstrip('.')}."


def _progress_message(progress: Progress) -> str:
    """Format progress in steps of 10%, since every new message is a write to the datastore."""
    percent = f": {int(10 * progress.done / progress.total) * 10}%" if progress.total else ""
    return f"{progress.activity}{percent}."


def _rounded(source: SourceStatus) -> SourceStatus:
    """Round the counters to one digit, or every frame would cause a write to the datastore."""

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


def _serving_message(plan: Plan) -> str:
    splits = f" ({', '.join(plan.splits)})" if plan.splits else ""
    return f"Serving from {_node_count(len(plan.nodes))}{splits}."


def _node_count(count: int) -> str:
    return "1 node" if count == 1 else f"{count} nodes"
