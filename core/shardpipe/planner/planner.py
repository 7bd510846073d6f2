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
from shardpipe.api.plan import OffloadedProgram, Plan, model_parts
from shardpipe.api.spec import PipelineSpec, WireFormat
from shardpipe.api.summary import PipelineSummary
from shardpipe.api.value import fingerprint
from shardpipe.errors import DoesNotFitError, InputError
from shardpipe.planner.cost.estimate import Estimate
from shardpipe.planner.cost.objective import Objective, Rank
from shardpipe.planner.emit.batching import may_batch, with_batches
from shardpipe.planner.emit.compression import with_least_zeros
from shardpipe.planner.emit.plan_builder import PlanBuilder
from shardpipe.planner.explain.does_not_fit import refusal
from shardpipe.planner.explain.notes import explain
from shardpipe.planner.explain.offload_notes import marked_degraded, with_reload_note
from shardpipe.planner.explain.unusable_splits import splits_error
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.planner.model.layer_chain import LayerChain
from shardpipe.planner.model.layout import reloads
from shardpipe.planner.model.shard_candidates import RewriteCache
from shardpipe.planner.model.sparse_variants import blocks_notes, has_blocks, storages
from shardpipe.planner.search import large_cluster
from shardpipe.planner.search.driver import best_layout
from shardpipe.planner.search.offload.search import best_with_reload, judge_rota
from shardpipe.planner.search.pipeline import seeds
from shardpipe.planner.search.pipeline.local_search import LocalSearch
from shardpipe.planner.search.replan import minimise_changes, repair_plan
from shardpipe.planner.search.tensor_parallel.search import EFFORT
from shardpipe.spec.dag import build_step_graph
from shardpipe.spec.validation import MIN_WORKER_BYTES
from shardpipe.units import format_seconds
from shardpipe.video.budget import with_captures

_FALLBACK_EFFORT = EFFORT // 4
_MOST_STORED_INSTRUCTIONS = 40_000
"""About half of what a ConfigMap takes."""
_INSTRUCTIONS_PER_TURN = 5
"""As many as take the same room."""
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
    summary: PipelineSummary,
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
    if relax and previous:
        plan = marked_degraded(plan, planner.machines, previous)
    if not _is_too_large_to_repeat(plan):
        stored = planner.fallbacks(plan, choice) if fallbacks else {}
        # Those that reload can be far larger than the plan itself.
        reloading = (other for other in stored.values() if other and "reload" in other.splits)
        if sum(map(_instructions, reloading)) <= _MOST_STORED_INSTRUCTIONS:
            return structs.replace(plan, fallbacks=stored)
    return structs.replace(plan, notes=(*plan.notes, _NO_FALLBACKS))


def _instructions(plan: Plan) -> int:
    programs = [shard.program for stage in plan.stages for shard in stage.shards]
    turns = sum(
        len(program.chunks) for program in programs if isinstance(program, OffloadedProgram)
    )
    rewritten = sum(len(part.edits) for program in programs for part in model_parts(program))
    return rewritten + turns * _INSTRUCTIONS_PER_TURN


def _is_too_large_to_repeat(plan: Plan) -> bool:
    is_wide = len(plan.nodes) + len(plan.idle_nodes) > large_cluster.MAX_NODES
    return is_wide or _instructions(plan) * len(plan.nodes) > _MOST_STORED_INSTRUCTIONS


def _with_wire(plan: Plan, wire: WireFormat) -> Plan:
    """Other answers make it another plan."""
    if wire == "exact":
        return plan
    note = "Tensors between nodes are rounded to fp16. The prediction is for their full size."
    return structs.replace(
        plan, id=fingerprint(plan.id, wire), wire=wire, notes=(*plan.notes, note)
    )


class Choice(NamedTuple):
    workshop: RewriteCache
    """That of one way to store the pruned weights."""
    machines: ClusterIndex
    goal: Objective
    """What is left of the spec's."""
    best: Estimate
    notes: tuple[str, ...] = ()

    def rank(self) -> Rank:
        return self.goal.rank(self.best)


class Planner:
    """Plans for one pipeline on a cluster and its subsets, which share most of the work."""

    def __init__(self, spec: PipelineSpec, summary: PipelineSummary, cluster: Cluster) -> None:
        stated = {step.name: step.rate for step in spec.all_steps if step.rate is not None}
        summary = structs.replace(summary, rates=stated | summary.rates)
        self._spec, self._storages = spec, storages(summary, spec.splits)
        self.machines = ClusterIndex(with_captures(cluster, spec, MIN_WORKER_BYTES))
        step_graph = build_step_graph(spec, {step.name: step.signature for step in summary.steps})
        limit_bytes = max(self.machines.room_bytes, default=0)
        self._dense = RewriteCache(LayerChain(summary, step_graph, limit_bytes))
        self._workshops = [
            self._dense
            if stored is summary
            else RewriteCache(LayerChain(stored, step_graph, limit_bytes))
            for stored in self._storages
        ]
        self._builders = {w: PlanBuilder(spec, w) for w in (self._dense, *self._workshops)}

    def choose(
        self,
        machines: ClusterIndex,
        relax: bool,
        effort: int = EFFORT,
        max_nodes: int | None = None,
    ) -> Choice | None:
        """None if nothing fits."""
        if not machines.nodes:
            return None
        goal = Objective.of(self._spec, max_nodes or len(machines))
        notes = []
        found = self._search(machines, goal, effort)
        if "sparse" in goal.splits and has_blocks(self._workshops[0].chain) and _lacks(found):
            # Blocks are of use also where no group shares them.
            goal = replace(goal, splits=goal.splits - {"sparse"})
            found = self._search(machines, goal, effort)
        if goal.splits and _lacks(found):
            found = self._search(machines, replace(goal, splits=frozenset()), effort)
            if found is not None and not relax:
                raise splits_error(self._workshops[-1].chain, goal, found.best)
            notes.append("These nodes don't allow the splits that the spec names.")
        if found is None:
            return None

        if found.best.latency_seconds > goal.max_latency_seconds:
            if not relax:
                raise _latency_error(found.goal, found.best)
            notes.append(f"These nodes can't meet maxLatency, {self._spec.max_latency}.")
            goal = replace(found.goal, max_latency_seconds=math.inf)
            found = self._search(machines, goal, effort) or found._replace(goal=goal)
        return found._replace(notes=tuple(notes))

    def build(self, choice: Choice, previous: Plan | None) -> Plan:
        workshop, machines, goal, best, _ = choice
        if previous is not None:
            best = minimise_changes(previous, best, LocalSearch(workshop, machines, goal))
        plan = self._finished(choice._replace(best=best))
        # The search knows nothing of batches, with which plain replicas may beat what it found.
        for other in () if goal.splits else self._workshops:
            plain = may_batch(other.chain, goal) and _plain(other, machines, goal.max_nodes)
            rival = plain and self._finished(choice._replace(workshop=other, best=plain))
            is_batched = rival and any(node.batch for node in rival.nodes)
            if rival and is_batched and rival.predicted.throughput > plan.predicted.throughput:
                plan = rival
        return plan

    def fallbacks(self, plan: Plan, chosen: Choice) -> dict[str, Plan | None]:
        """One search serves for the loss of any of several nodes that are alike."""
        everyone, plans = self.machines, dict[str, Plan | None]()
        searched: dict[object, tuple[str, Choice | None]] = {}
        for lost in (node.name for node in plan.nodes):
            machines = everyone.among(
                [n for n in range(len(everyone)) if n != everyone.indices[lost]]
            )
            goal = Objective.of(self._spec, len(machines))
            if machines and (
                left := repair_plan(plan, LocalSearch(chosen.workshop, machines, goal))
            ):
                plans[lost] = self.build(Choice(chosen.workshop, machines, goal, left), plan)
                continue
            kind = everyone.kinds[everyone.indices[lost]]
            twin, choice = searched.get(kind, (lost, None))
            if not (choice := choice and _traded(choice, lost, twin, machines)):
                choice = self.choose(machines, relax=True, effort=_FALLBACK_EFFORT)
                searched[kind] = lost, choice
            plans[lost] = choice and marked_degraded(self.build(choice, plan), machines, plan)
        return plans

    def unsplit(self, max_nodes: int) -> Plan | None:
        """The whole pipeline on each of up to this many nodes."""
        best = _plain(self._dense, self.machines, max_nodes)
        return best and self._builders[self._dense].plan(self.machines, best, ())

    def refusal(self) -> DoesNotFitError:
        goal = Objective.of(self._spec, len(self.machines))
        return refusal(self._unlimited, self.machines, replace(goal, splits=frozenset()))

    @cached_property
    def _unlimited(self) -> RewriteCache:
        return RewriteCache(LayerChain(self._storages[-1], self._dense.chain.step_graph))

    def _finished(self, choice: Choice) -> Plan:
        workshop, machines, goal, best, notes = choice
        chain = workshop.chain
        notes += (*blocks_notes(chain), *explain(chain, machines, goal, best))
        plan = self._builders[workshop].plan(machines, best, notes)
        plan = with_batches(plan, chain, machines, goal, best)
        plan = with_least_zeros(plan, machines, goal, best)
        return _with_wire(with_reload_note(plan), self._spec.wire)

    def _search(self, machines: ClusterIndex, goal: Objective, effort: int) -> Choice | None:
        search = (
            large_cluster.best_layout if len(machines) > large_cluster.MAX_NODES else best_layout
        )
        found = (
            Choice(workshop, machines, goal, best)
            for workshop in (() if "reload" in goal.splits else self._workshops)
            if (best := search(workshop, machines, goal, effort))
        )
        choice = min(found, key=Choice.rank, default=None)
        for workshop in self._workshops if goal.may_reload else ():
            if best := best_with_reload(workshop, machines, goal, choice and choice.best):
                choice = Choice(workshop, machines, goal, best)
        return choice


def _lacks(choice: Choice | None) -> bool:
    """Whether it fails to use a split that its goal names."""
    return choice is None or choice.rank().demands.missing_splits > 0


def _plain(workshop: RewriteCache, machines: ClusterIndex, max_nodes: int) -> Estimate | None:
    goal = Objective("throughput", math.inf, frozenset(), max_nodes)
    layouts = seeds.plain_layouts(workshop.chain, machines, max_nodes)
    judged = filter(None, map(LocalSearch(workshop, machines, goal).judge, layouts))
    return min(judged, key=goal.rank, default=None)


def _traded(choice: Choice, lost: str, twin: str, machines: ClusterIndex) -> Choice | None:
    """The choice for the loss of `twin`, with `twin` in the place of `lost`."""
    names = [twin if node.name == lost else node.name for node in choice.machines.nodes]
    layout = tuple(
        stage.on([machines.indices[names[node]] for node in stage.nodes])
        for stage in choice.best.layout
    )
    if reloads(layout):
        best = judge_rota(choice.workshop, machines, layout)
    else:
        best = LocalSearch(choice.workshop, machines, choice.goal).judge(layout)
    if best is None or best.latency_seconds > choice.goal.max_latency_seconds:
        return None
    return choice._replace(machines=machines, best=best)


def _latency_error(goal: Objective, best: Estimate) -> InputError:
    way_out = "leave splits out" if goal.splits else "use faster or larger nodes"
    return InputError(
        f"maxLatency is {format_seconds(goal.max_latency_seconds)}, but the lowest latency on "
        f"these nodes is {format_seconds(best.latency_seconds)}. Raise it, or {way_out}."
    )
