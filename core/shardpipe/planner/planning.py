"""Making a plan and its fallbacks, or saying why the spec can't be met."""

import math
from dataclasses import replace

from msgspec import structs

from shardpipe.api.cluster import Cluster
from shardpipe.api.plan import Plan
from shardpipe.api.spec import PipelineSpec
from shardpipe.api.summary import Summary
from shardpipe.errors import DoesNotFitError, InputError
from shardpipe.planner.build import build_plan
from shardpipe.planner.chain import Chain
from shardpipe.planner.estimate import Estimate
from shardpipe.planner.fit import refusal
from shardpipe.planner.goal import Goal
from shardpipe.planner.machines import Machines
from shardpipe.planner.notes import explain
from shardpipe.planner.previous import stay_near
from shardpipe.planner.search import best_layout
from shardpipe.units import format_seconds
from shardpipe.wiring import wire


def make_plan(
    spec: PipelineSpec,
    summary: Summary,
    cluster: Cluster,
    previous: Plan | None = None,
    *,
    fallbacks: bool = True,
    relax: bool = False,
) -> Plan:
    """The best plan, or one near `previous` that is almost as good.

    Raises DoesNotFitError if memory is short, and InputError if `splits` or `maxLatency` can't
    be met. With `relax`, as after the loss of a node, those two give way instead, with a note.
    """
    wiring = wire(spec, {step.name: step.outline for step in summary.steps})
    machines = Machines(cluster)
    chain = Chain(summary, wiring, limit_bytes=max(machines.room_bytes, default=0))
    plan = _plan(spec, chain, machines, previous, relax)
    if plan is None:
        max_nodes = Goal.of(spec, len(machines)).max_nodes
        raise refusal(Chain(summary, wiring), machines.nodes, max_nodes)
    if not fallbacks:
        return plan
    plans = {
        lost.name: _plan(spec, chain, Machines(_without(cluster, lost.name)), plan, relax=True)
        for lost in plan.nodes
    }
    return structs.replace(plan, fallbacks=plans)


def _without(cluster: Cluster, lost: str) -> Cluster:
    return structs.replace(cluster, nodes=tuple(n for n in cluster.nodes if n.name != lost))


def _plan(
    spec: PipelineSpec, chain: Chain, machines: Machines, previous: Plan | None, relax: bool
) -> Plan | None:
    """None if nothing fits."""
    if not machines.nodes:
        return None
    goal = Goal.of(spec, len(machines))
    notes = []
    best = best_layout(chain, machines, goal)
    if goal.splits and (best is None or goal.rank(best).demands.missing_splits):
        unforced = replace(goal, splits=frozenset())
        best = best_layout(chain, machines, unforced)
        if best is not None and not relax:
            raise _splits_error(chain, goal)
        goal = unforced
        notes.append("These nodes don't allow the splits that the spec names.")
    if best is None:
        return None

    if best.latency_seconds > goal.max_latency_seconds:
        if not relax:
            raise _latency_error(goal, best)
        notes.append(f"These nodes can't meet maxLatency, {spec.max_latency}.")
        goal = replace(goal, max_latency_seconds=math.inf)
        best = best_layout(chain, machines, goal) or best

    if previous is not None:
        best = stay_near(previous, best, chain, machines, goal)
    return build_plan(spec, chain, machines, best, (*notes, *explain(chain, machines, goal, best)))


def _splits_error(chain: Chain, goal: Goal) -> InputError:
    named = f"splits: [{', '.join(sorted(goal.splits))}]"
    least_nodes = len(goal.splits) + 1
    if "pipeline" in goal.splits and len(chain) == 1:
        return InputError(
            f"{named} needs a place to cut, but the model is a single layer. Leave pipeline out."
        )
    if goal.max_nodes < least_nodes:
        return InputError(
            f"{named} needs at least {least_nodes} nodes, but only {goal.max_nodes} can be used. "
            "Add nodes, raise nodes.max if it is set, or leave splits out."
        )
    return DoesNotFitError(
        f"{named} needs more memory than the {goal.max_nodes} nodes have, though the pipeline "
        "fits otherwise. Add nodes or memory, or leave splits out."
    )


def _latency_error(goal: Goal, best: Estimate) -> InputError:
    way_out = "leave splits out" if goal.splits else "use faster or larger nodes"
    return InputError(
        f"maxLatency is {format_seconds(goal.max_latency_seconds)}, but the lowest latency on "
        f"these nodes is {format_seconds(best.latency_seconds)}. Raise it, or {way_out}."
    )
