"""What a spec asks of a plan, as an order among layouts."""

import math
from dataclasses import dataclass
from typing import NamedTuple, get_args

from shardpipe.api.spec import ObjectiveName, PipelineSpec, SplitName
from shardpipe.planner.cost.estimate import Estimate
from shardpipe.planner.model.layout import Layout, reloads, used_nodes
from shardpipe.splits.registry import REWRITES, SPLITS
from shardpipe.units import parse_seconds

LAYER_SPLITS = frozenset(split.name for split in SPLITS.values())


class Violations(NamedTuple):
    """How well a layout does what the spec insists on. Lower is better, field by field."""

    missing_splits: int
    forbidden_cuts: int
    excess_latency_seconds: float
    unspread: int


class Rank(NamedTuple):
    """Lower is better, field by field."""

    demands: Violations
    seconds: float
    """The objective: the time between two answers, or the latency."""
    nodes: int
    latency_seconds: float
    moved_bytes: float


@dataclass(frozen=True)
class Objective:
    objective: ObjectiveName
    max_latency_seconds: float
    splits: frozenset[SplitName]
    max_nodes: int

    @classmethod
    def of(cls, spec: PipelineSpec, node_count: int) -> "Objective":
        return cls(
            spec.objective,
            parse_seconds(spec.max_latency) if spec.max_latency else math.inf,
            frozenset(spec.splits),
            min(node_count, spec.nodes.max or node_count),
        )

    @property
    def may_replicate(self) -> bool:
        """Replicas never shorten a request, so a latency plan has them only if told to."""
        return "replicate" in self.splits if self.splits else self.objective == "throughput"

    @property
    def may_reload(self) -> bool:
        return "reload" in self.splits or not self.splits

    @property
    def avoids_cuts(self) -> bool:
        return self.splits == {"replicate"}

    @property
    def layer_splits(self) -> frozenset[str]:
        """Those that may be used."""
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
        demands = Violations(
            missing_splits=len(self.splits.difference(splits_of(layout))),
            forbidden_cuts=len(layout) - 1 if self.avoids_cuts else 0,
            excess_latency_seconds=_rounded(max(0.0, latency - self.max_latency_seconds)),
            unspread=-count if self.splits else 0,
        )
        seconds = latency if self.objective == "latency" else 1 / estimate.throughput
        return Rank(demands, _rounded(seconds), count, _rounded(latency), estimate.moved_bytes)


def splits_of(layout: Layout, has_blocks: bool = False) -> tuple[SplitName, ...]:
    segments = [segment for stage in layout for segment in stage.segments]
    used = {REWRITES[segment.split].name for segment in segments if segment.split}
    if has_blocks:
        used.add("sparse")
    if reloads(layout):
        used.add("reload")
        used.update(["pipeline"] * (len({s.members for s in segments}) > 1))
    if any(len(stage.nodes) > stage.width for stage in layout):
        used.add("replicate")
    if len(layout) > 1 or len({s.members[0] for s in segments if not s.split}) > 1:
        used.add("pipeline")
    return tuple(name for name in get_args(SplitName) if name in used)


def _rounded(seconds: float) -> float:
    """So that the order in which floats were added breaks no tie."""
    return float(f"{seconds:.9g}")
