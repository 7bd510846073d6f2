"""The objective: what a spec asks of a plan, expressed as an ordering of layouts."""

import math
from dataclasses import dataclass
from typing import NamedTuple, get_args

from shardpipe.api.spec import ObjectiveName, PipelineSpec, SplitName
from shardpipe.planner.cost.estimate import Estimate
from shardpipe.planner.model.layout import Layout, is_offloaded, used_nodes
from shardpipe.splits.registry import REWRITES, SPLITS
from shardpipe.units import parse_seconds

LAYER_SPLITS = frozenset(split.name for split in SPLITS.values())
"""The splits that divide single layers: the forms of tensor parallelism."""


class Violations(NamedTuple):
    """How far a layout misses the spec's constraints. Lower is better, field by field."""

    missing_splits: int  # The forced splits that the layout does not use.
    forbidden_cuts: int  # Cuts when only `replicate` is forced. Memory may still require them.
    excess_latency_seconds: float  # Beyond maxLatency.
    idle_penalty: int
    """Minus the number of nodes used if splits are forced, so that they spread over all nodes."""

    @property
    def is_feasible(self) -> bool:
        return not self.missing_splits and not self.excess_latency_seconds


class Rank(NamedTuple):
    """The sort key of a layout. Lower is better, field by field."""

    violations: Violations
    seconds: float  # The metric to minimise: the time between two responses, or the latency.
    nodes: int
    latency_seconds: float
    moved_bytes: float


@dataclass(frozen=True)
class Objective:
    metric: ObjectiveName
    max_latency_seconds: float
    splits: frozenset[SplitName]
    """The splits that the spec forces. If there are none, the planner may use any."""
    max_nodes: int

    @classmethod
    def of(cls, spec: PipelineSpec, node_count: int) -> "Objective":
        bound_seconds = parse_seconds(spec.max_latency) if spec.max_latency else math.inf
        max_nodes = min(node_count, spec.nodes.max or node_count)
        return cls(spec.objective, bound_seconds, frozenset(spec.splits), max_nodes)

    @property
    def ignores_latency(self) -> bool:
        return self.metric == "throughput" and self.max_latency_seconds == math.inf

    @property
    def may_replicate(self) -> bool:
        """Replicas never shorten a request, so a latency plan has them only if they are forced."""
        return "replicate" in self.splits if self.splits else self.metric == "throughput"

    @property
    def avoids_cuts(self) -> bool:
        return self.splits == {"replicate"}

    @property
    def layer_splits(self) -> frozenset[str]:
        """The layer splits that may be used."""
        return LAYER_SPLITS & self.splits if self.splits else LAYER_SPLITS

    def allows(self, layout: Layout) -> bool:
        if len(used_nodes(layout)) > self.max_nodes:
            return False
        used = set(splits_of(layout))
        if "replicate" in used and not self.may_replicate:
            return False
        return used & LAYER_SPLITS <= self.layer_splits

    def rank(self, estimate: Estimate) -> Rank:
        layout, latency = estimate.layout, estimate.latency_seconds
        count = len(used_nodes(layout))
        violations = Violations(
            missing_splits=len(self.splits.difference(splits_of(layout))),
            forbidden_cuts=len(layout) - 1 if self.avoids_cuts else 0,
            excess_latency_seconds=_rounded(max(0.0, latency - self.max_latency_seconds)),
            idle_penalty=-count if self.splits else 0,
        )
        seconds = latency if self.metric == "latency" else 1 / estimate.throughput
        return Rank(violations, _rounded(seconds), count, _rounded(latency), estimate.moved_bytes)


def splits_of(layout: Layout, has_blocks: bool = False) -> tuple[SplitName, ...]:
    """Return the splits that a layout uses, by their names in the spec."""
    segments = [segment for stage in layout for segment in stage.segments]
    used = {REWRITES[segment.split].name for segment in segments if segment.split}
    if has_blocks:
        used.add("sparse")
    if is_offloaded(layout):
        used.add("reload")
        if len({segment.members for segment in segments}) > 1:  # Layers differ in their members.
            used.add("pipeline")
    if any(len(stage.nodes) > stage.width for stage in layout):
        used.add("replicate")
    # A group whose unsplit layers are on different members is a pipeline too.
    if len(layout) > 1 or len({s.members[0] for s in segments if not s.split}) > 1:
        used.add("pipeline")
    return tuple(name for name in get_args(SplitName) if name in used)


def _rounded(seconds: float) -> float:
    """Round to 9 digits, so that the order of floating-point additions never breaks a tie."""
    return float(f"{seconds:.9g}")
