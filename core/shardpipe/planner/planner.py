"""The planner's entry point: make a plan and its fallbacks, or say why the spec can't be met."""

import gc
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from msgspec import structs

from shardpipe.api.cluster import Cluster
from shardpipe.api.plan import Plan, model_parts
from shardpipe.api.spec import PipelineSpec, WireFormat
from shardpipe.api.summary import PipelineSummary
from shardpipe.api.value import fingerprint
from shardpipe.errors import DoesNotFitError
from shardpipe.planner.cost.estimate import Estimate
from shardpipe.planner.cost.objective import Objective, Rank
from shardpipe.planner.cost.problem import Problem
from shardpipe.planner.emit.batching import may_batch, with_batching
from shardpipe.planner.emit.compression import with_compression
from shardpipe.planner.emit.plan_builder import PlanBuilder
from shardpipe.planner.explain.errors import does_not_fit_error, latency_error, splits_error
from shardpipe.planner.explain.notes import plan_notes
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.planner.model.layer_chain import LayerChain
from shardpipe.planner.model.layout import is_offloaded
from shardpipe.planner.model.shard_candidates import RewriteCache
from shardpipe.planner.model.sparse_variants import has_blocks, summary_variants
from shardpipe.planner.search import driver
from shardpipe.planner.search.offload import strategy as offload
from shardpipe.planner.search.pipeline import seeds
from shardpipe.planner.search.replan import minimise_changes, repair_plan
from shardpipe.planner.search.tensor_parallel.search import EFFORT
from shardpipe.spec.dag import build_step_graph
from shardpipe.spec.validation import MIN_WORKER_BYTES
from shardpipe.video.source import reserve_capture_memory

_FALLBACK_EFFORT = EFFORT // 4  # The budget for graph rewrites in the search for a fallback.
_MAX_STORED_EDITS = 40_000  # This many graph edits fill about half of a ConfigMap.
_NO_FALLBACKS = "This plan is too large to carry fallbacks. One is planned when a node is lost."


@contextmanager
def _gc_paused() -> Iterator[None]:
    """Pause the cycle collector. A search frees little, yet collecting is a quarter of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_gc_paused()
def make_plan(
    spec: PipelineSpec,
    summary: PipelineSummary,
    cluster: Cluster,
    previous: Plan | None = None,
    *,
    fallbacks: bool = True,
    relax: bool = False,
) -> Plan:
    """Return the best plan, or one that is almost as good and differs less from `previous`.

    Raises DoesNotFitError if memory is short, and InputError if `splits` or `maxLatency` can't be
    met. With `relax`, as after the loss of a node, those two are dropped instead, with a note.
    """
    planner = Planner(spec, summary, cluster)
    solution = planner.solve(planner.cluster, relax)
    if solution is None:
        raise planner.does_not_fit_error()
    plan = planner.build(solution, previous)
    if relax and previous:
        plan = offload.with_degradation(plan, planner.cluster, previous)
    is_huge = len(plan.nodes) + len(plan.idle_nodes) > driver.MAX_SEARCHED_NODES
    # There is a fallback for each node, and each is about as large as the plan.
    if not is_huge and _size_in_edits(plan) * len(plan.nodes) <= _MAX_STORED_EDITS:
        stored = planner.fallbacks(plan, solution) if fallbacks else {}
        # Offloaded fallbacks can be far larger than the plan itself.
        offloaded = (other for other in stored.values() if other and offload.is_used(other))
        if sum(map(_size_in_edits, offloaded)) <= _MAX_STORED_EDITS:
            return structs.replace(plan, fallbacks=stored)
    return structs.replace(plan, notes=(*plan.notes, _NO_FALLBACKS))


class Solution(NamedTuple):
    """The best layout found, and the problem that it solves, whose objective may be relaxed."""

    problem: Problem
    best: Estimate
    notes: tuple[str, ...] = ()

    def rank(self) -> Rank:
        return self.problem.objective.rank(self.best)


class Planner:
    """Plans one pipeline on a cluster and its subsets, sharing cached work between the plans."""

    def __init__(self, spec: PipelineSpec, summary: PipelineSummary, cluster: Cluster) -> None:
        stated_rates = {step.name: step.rate for step in spec.all_steps if step.rate is not None}
        summary = structs.replace(summary, rates=stated_rates | summary.rates)
        self._spec, self._summaries = spec, summary_variants(summary, spec.splits)
        self.cluster = ClusterIndex(reserve_capture_memory(cluster, spec, MIN_WORKER_BYTES))
        step_graph = build_step_graph(spec, {step.name: step.signature for step in summary.steps})
        limit_bytes = max(self.cluster.free_bytes, default=0)
        self._dense = RewriteCache(LayerChain(summary, step_graph, limit_bytes))
        self._variants = [
            self._dense if s is summary else RewriteCache(LayerChain(s, step_graph, limit_bytes))
            for s in self._summaries
        ]
        """One for each way to store the pruned weights."""
        self._builders = {v: PlanBuilder(spec, v) for v in (self._dense, *self._variants)}

    def solve(
        self, cluster: ClusterIndex, relax: bool, effort: int = EFFORT, max_nodes: int | None = None
    ) -> Solution | None:
        """Search for the best layout, relaxing constraints if allowed. None if nothing fits."""
        if not cluster.nodes:
            return None
        objective, notes = Objective.of(self._spec, max_nodes or len(cluster)), []
        found = self._search(cluster, objective, effort)
        is_sparse = "sparse" in objective.splits and has_blocks(self._variants[0].chain)
        if is_sparse and _misses_split(found):
            # Storing weights as blocks satisfies `sparse` even if no group divides them.
            objective = replace(objective, splits=objective.splits - {"sparse"})
            found = self._search(cluster, objective, effort)
        if objective.splits and _misses_split(found):
            found = self._search(cluster, replace(objective, splits=frozenset()), effort)
            if found is not None and not relax:
                raise splits_error(self._variants[-1].chain, objective, found.best)
            notes.append("These nodes don't allow the splits that the spec names.")
        if found is None:
            return None

        if found.best.latency_seconds > objective.max_latency_seconds:
            if not relax:
                raise latency_error(found.problem.objective, found.best)
            notes.append(f"These nodes can't meet maxLatency, {self._spec.max_latency}.")
            relaxed = found.problem.with_objective(max_latency_seconds=math.inf)
            unbounded = self._search(cluster, relaxed.objective, effort)
            found = unbounded or Solution(relaxed, found.best)
        return found._replace(notes=tuple(notes))

    def build(self, solution: Solution, previous: Plan | None) -> Plan:
        problem, best, notes = solution
        cluster, max_nodes = problem.cluster, problem.objective.max_nodes
        if previous is not None:
            best = minimise_changes(previous, best, problem)
        plan = self._emit(problem, best, notes)
        # The search ignores batching, with which plain replicas may beat the layout that it found.
        for variant in () if problem.objective.splits else self._variants:
            other = problem._replace(rewrites=variant)
            if may_batch(other) and (unsplit := _best_unsplit(variant, cluster, max_nodes)):
                rival = self._emit(other, unsplit, notes)
                is_batched = any(node.batch for node in rival.nodes)
                if is_batched and rival.predicted.throughput > plan.predicted.throughput:
                    plan = rival
        return plan

    def fallbacks(self, plan: Plan, solution: Solution) -> dict[str, Plan | None]:
        """Plan for the loss of each node. Equivalent nodes share one search."""
        plans: dict[str, Plan | None] = {}
        searched: dict[object, tuple[str, Solution | None]] = {}
        for lost in (node.name for node in plan.nodes):
            index = self.cluster.indices[lost]
            rest = self.cluster.subset([n for n in range(len(self.cluster)) if n != index])
            problem = Problem(solution.problem.rewrites, rest, Objective.of(self._spec, len(rest)))
            if rest and (repaired := repair_plan(plan, problem)):
                plans[lost] = self.build(Solution(problem, repaired), plan)
                continue
            kind = self.cluster.kinds[index]
            equivalent, found = searched.get(kind, (lost, None))
            if not (found := found and _swap_equivalent_node(found, lost, equivalent, rest)):
                found = self.solve(rest, relax=True, effort=_FALLBACK_EFFORT)
                searched[kind] = lost, found
            plans[lost] = found and offload.with_degradation(self.build(found, plan), rest, plan)
        return plans

    def unsplit(self, max_nodes: int) -> Plan | None:
        """Return the plan that runs the whole pipeline on each of up to `max_nodes` nodes."""
        best = _best_unsplit(self._dense, self.cluster, max_nodes)
        return best and self._builders[self._dense].plan(self.cluster, best, ())

    def does_not_fit_error(self) -> DoesNotFitError:
        # This chain has no size limit, because the error reports sizes beyond any node's memory.
        chain = LayerChain(self._summaries[-1], self._dense.chain.step_graph)
        objective = replace(Objective.of(self._spec, len(self.cluster)), splits=frozenset())
        return does_not_fit_error(Problem(RewriteCache(chain), self.cluster, objective))

    def _emit(self, problem: Problem, chosen: Estimate, notes: tuple[str, ...]) -> Plan:
        notes += tuple(plan_notes(problem, chosen))
        plan = self._builders[problem.rewrites].plan(problem.cluster, chosen, notes)
        plan = with_compression(with_batching(plan, problem, chosen), problem, chosen)
        return _with_wire_format(offload.with_note(plan), self._spec.wire)

    def _search(self, cluster: ClusterIndex, objective: Objective, effort: int) -> Solution | None:
        """Search every sparse variant with resident weights, then see if offloading beats that."""
        problems = [Problem(variant, cluster, objective) for variant in self._variants]
        resident = () if offload.is_forced(objective) else problems
        found = (Solution(p, best) for p in resident if (best := driver.best_layout(p, effort)))
        solution = min(found, key=Solution.rank, default=None)
        for problem in problems:
            if best := offload.best_layout(problem, solution and solution.best):
                solution = Solution(problem, best)
        return solution


def _misses_split(solution: Solution | None) -> bool:
    return solution is None or solution.rank().violations.missing_splits > 0


def _best_unsplit(rewrites: RewriteCache, cluster: ClusterIndex, max_nodes: int) -> Estimate | None:
    """Return the plain replicas with the highest throughput."""
    problem = Problem(rewrites, cluster, Objective("throughput", math.inf, frozenset(), max_nodes))
    return problem.best(map(problem.evaluate, seeds.unsplit_layouts(problem)))


def _swap_equivalent_node(
    solution: Solution, lost: str, equivalent: str, cluster: ClusterIndex
) -> Solution | None:
    """Adapt the solution for the loss of `equivalent` to the loss of `lost`, by swapping them."""
    names = [equivalent if n.name == lost else n.name for n in solution.problem.cluster.nodes]
    layout = tuple(
        stage.with_nodes(cluster.indices[names[node]] for node in stage.nodes)
        for stage in solution.best.layout
    )
    problem = solution.problem._replace(cluster=cluster)
    best = offload.evaluate(problem, layout) if is_offloaded(layout) else problem.evaluate(layout)
    if best is None or best.latency_seconds > problem.objective.max_latency_seconds:
        return None
    return Solution(problem, best, solution.notes)


def _size_in_edits(plan: Plan) -> int:
    """Approximate the stored size of a plan, in graph edits."""
    programs = [shard.program for stage in plan.stages for shard in stage.shards]
    edits = sum(len(part.edits) for program in programs for part in model_parts(program))
    return edits + sum(map(offload.size_in_edits, programs))


def _with_wire_format(plan: Plan, wire: WireFormat) -> Plan:
    """Apply `spec.wire`. Rounding changes the outputs, so the plan gets a different id."""
    if wire == "exact":
        return plan
    note = "Tensors between nodes are rounded to fp16. The prediction is for their full size."
    plan_id = fingerprint(plan.id, wire)
    return structs.replace(plan, id=plan_id, wire=wire, notes=(*plan.notes, note))
