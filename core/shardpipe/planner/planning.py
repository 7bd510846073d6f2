"""Making a plan and its fallbacks, or saying why the spec can't be met."""

import gc
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from msgspec import structs

from shardpipe.api.cluster import Cluster
from shardpipe.api.plan import ModelPart, Plan
from shardpipe.api.spec import PipelineSpec, WireFormat
from shardpipe.api.summary import Summary
from shardpipe.api.value import fingerprint
from shardpipe.errors import DoesNotFitError, InputError
from shardpipe.planner import cells, seeds
from shardpipe.planner.batching import may_batch, with_batches
from shardpipe.planner.build import Builder
from shardpipe.planner.chain import Chain
from shardpipe.planner.demands import splits_error
from shardpipe.planner.estimate import Estimate
from shardpipe.planner.fit import refusal
from shardpipe.planner.goal import Goal
from shardpipe.planner.groups import EFFORT
from shardpipe.planner.machines import Machines
from shardpipe.planner.notes import explain
from shardpipe.planner.parts import Workshop
from shardpipe.planner.polish import Polisher
from shardpipe.planner.previous import barely_hurt, stay_near
from shardpipe.planner.search import best_layout
from shardpipe.planner.zeros import with_least_zeros
from shardpipe.specs import MIN_WORKER_BYTES
from shardpipe.units import format_seconds
from shardpipe.video.budget import with_captures
from shardpipe.wiring import wire

_FALLBACK_EFFORT = EFFORT // 4
_MOST_STORED_INSTRUCTIONS = 40_000
"""About half of what a ConfigMap takes."""
_NO_FALLBACKS = "This plan is too large to carry fallbacks. One is planned when a node is lost."


@contextmanager
def _collector_paused() -> Iterator[None]:
    """A search keeps what it makes, so looking for cycles meanwhile is a quarter of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@_collector_paused()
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
    planner = Planner(spec, summary, cluster)
    choice = planner.choose(planner.machines, relax)
    if choice is None:
        raise planner.refusal()
    plan = planner.build(choice, previous)
    if _is_too_large_to_repeat(plan):
        return structs.replace(plan, notes=(*plan.notes, _NO_FALLBACKS))
    return structs.replace(plan, fallbacks=planner.fallbacks(plan)) if fallbacks else plan


def _is_too_large_to_repeat(plan: Plan) -> bool:
    programs = [shard.program for stage in plan.stages for shard in stage.shards]
    instructions = sum(len(p.rewritten) for p in programs if isinstance(p, ModelPart))
    is_wide = len(plan.nodes) + len(plan.idle_nodes) > cells.MAX_NODES
    return is_wide or instructions * len(plan.nodes) > _MOST_STORED_INSTRUCTIONS


def _with_wire(plan: Plan, wire: WireFormat) -> Plan:
    """Other answers make it another plan."""
    if wire == "exact":
        return plan
    note = "Tensors between nodes are rounded to fp16. The prediction is for their full size."
    return structs.replace(
        plan, id=fingerprint(plan.id, wire), wire=wire, notes=(*plan.notes, note)
    )


class Choice(NamedTuple):
    machines: Machines
    goal: Goal
    """What is left of the spec's."""
    best: Estimate
    notes: tuple[str, ...]


class Planner:
    """Plans for one pipeline on a cluster and its subsets, which share most of the work."""

    def __init__(self, spec: PipelineSpec, summary: Summary, cluster: Cluster) -> None:
        stated = {step.name: step.rate for step in spec.all_steps if step.rate is not None}
        summary = structs.replace(summary, rates=stated | summary.rates)
        self._spec, self._summary = spec, summary
        self.machines = Machines(with_captures(cluster, spec, MIN_WORKER_BYTES))
        wiring = wire(spec, {step.name: step.outline for step in summary.steps})
        self._chain = Chain(summary, wiring, limit_bytes=max(self.machines.room_bytes, default=0))
        self._workshop = Workshop(self._chain)
        self._builder = Builder(spec, self._workshop)

    def choose(
        self, machines: Machines, relax: bool, effort: int = EFFORT, max_nodes: int | None = None
    ) -> Choice | None:
        """None if nothing fits."""
        if not machines.nodes:
            return None
        goal = Goal.of(self._spec, max_nodes or len(machines))
        notes = []
        best = self._search(machines, goal, effort)
        if goal.splits and (best is None or goal.rank(best).demands.missing_splits):
            unforced = replace(goal, splits=frozenset())
            best = self._search(machines, unforced, effort)
            if best is not None and not relax:
                raise splits_error(self._chain, goal, best)
            goal = unforced
            notes.append("These nodes don't allow the splits that the spec names.")
        if best is None:
            return None

        if best.latency_seconds > goal.max_latency_seconds:
            if not relax:
                raise _latency_error(goal, best)
            notes.append(f"These nodes can't meet maxLatency, {self._spec.max_latency}.")
            goal = replace(goal, max_latency_seconds=math.inf)
            best = self._search(machines, goal, effort) or best
        return Choice(machines, goal, best, tuple(notes))

    def build(self, choice: Choice, previous: Plan | None) -> Plan:
        machines, goal, best, notes = choice
        if previous is not None:
            best = stay_near(previous, best, Polisher(self._workshop, machines, goal))
        plan = self._finished(choice._replace(best=best))
        # The search knows nothing of batches, with which plain replicas may beat what it found.
        if not goal.splits and may_batch(self._chain, goal):
            plain = self._plain(machines, goal.max_nodes)
            rival = plain and self._finished(Choice(machines, goal, plain, notes))
            is_batched = rival and any(node.batch for node in rival.nodes)
            if rival and is_batched and rival.predicted.throughput > plan.predicted.throughput:
                return rival
        return plan

    def fallbacks(self, plan: Plan) -> dict[str, Plan | None]:
        """One search serves for the loss of any of several nodes that are alike."""
        everyone, plans = self.machines, dict[str, Plan | None]()
        searched: dict[object, tuple[str, Choice | None]] = {}
        for lost in (node.name for node in plan.nodes):
            machines = everyone.among(
                [n for n in range(len(everyone)) if n != everyone.indices[lost]]
            )
            goal = Goal.of(self._spec, len(machines))
            if machines and (left := barely_hurt(plan, Polisher(self._workshop, machines, goal))):
                plans[lost] = self.build(Choice(machines, goal, left, ()), plan)
                continue
            kind = everyone.kinds[everyone.indices[lost]]
            twin, choice = searched.get(kind, (lost, None))
            if not (choice := choice and self._traded(choice, lost, twin, machines)):
                choice = self.choose(machines, relax=True, effort=_FALLBACK_EFFORT)
                searched[kind] = lost, choice
            plans[lost] = choice and self.build(choice, plan)
        return plans

    def unsplit(self, max_nodes: int) -> Plan | None:
        """The whole pipeline on each of up to this many nodes."""
        best = self._plain(self.machines, max_nodes)
        return best and self._builder.plan(self.machines, best, ())

    def refusal(self) -> DoesNotFitError:
        goal = Goal.of(self._spec, len(self.machines))
        return refusal(self._unlimited, self.machines, replace(goal, splits=frozenset()))

    @cached_property
    def _unlimited(self) -> Workshop:
        return Workshop(Chain(self._summary, self._chain.wiring))

    def _plain(self, machines: Machines, max_nodes: int) -> Estimate | None:
        goal = Goal("throughput", math.inf, frozenset(), max_nodes)
        layouts = seeds.plain_layouts(self._chain, machines, max_nodes)
        judged = filter(None, map(Polisher(self._workshop, machines, goal).judge, layouts))
        return min(judged, key=goal.rank, default=None)

    def _finished(self, choice: Choice) -> Plan:
        machines, goal, best, notes = choice
        plan = self._builder.plan(
            machines, best, (*notes, *explain(self._chain, machines, goal, best))
        )
        plan = with_batches(plan, self._chain, machines, goal, best)
        plan = with_least_zeros(plan, machines, goal, best)
        return _with_wire(plan, self._spec.wire)

    def _search(self, machines: Machines, goal: Goal, effort: int) -> Estimate | None:
        search = cells.best_layout if len(machines) > cells.MAX_NODES else best_layout
        return search(self._workshop, machines, goal, effort)

    def _traded(self, choice: Choice, lost: str, twin: str, machines: Machines) -> Choice | None:
        """The choice for the loss of `twin`, with `twin` in the place of `lost`."""
        names = [twin if node.name == lost else node.name for node in choice.machines.nodes]
        layout = tuple(
            stage.on([machines.indices[names[node]] for node in stage.nodes])
            for stage in choice.best.layout
        )
        best = Polisher(self._workshop, machines, choice.goal).judge(layout)
        if best is None or best.latency_seconds > choice.goal.max_latency_seconds:
            return None
        return choice._replace(machines=machines, best=best)


def _latency_error(goal: Goal, best: Estimate) -> InputError:
    way_out = "leave splits out" if goal.splits else "use faster or larger nodes"
    return InputError(
        f"maxLatency is {format_seconds(goal.max_latency_seconds)}, but the lowest latency on "
        f"these nodes is {format_seconds(best.latency_seconds)}. Raise it, or {way_out}."
    )
