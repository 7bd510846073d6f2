"""Lays out a plan's diagram, with a row for each node and a column for each layer span."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from shardpipe.api.graph_edits import BlockMatMul
from shardpipe.api.plan import ModelPart, Stage
from shardpipe.api.spec import Step
from shardpipe.api.summary import Layer, StepSummary
from shardpipe.diagram.scene import Scene

GATEWAY = ""  # The node name of the gateway's row, which shows the window steps.

WHOLE, OPERATION, SPARSE = "whole", "operation", "sparse"
KIND_LABELS = {
    WHOLE: "whole layers",
    OPERATION: "built-in step",
    SPARSE: "pruned weights in blocks",
}
"""The legend's text for the kinds that are not labelled as a split."""

MARGIN = 16
BLOCK_HEIGHT = 30

_NARROW_BELOW = 700  # Pixels, like all lengths here.
_NAMES_WIDTH = 150
_METERS_WIDTH = 196
_STAGE_GAP = 6
_OUTER_GAP, _INNER_GAP = 18, 10  # Between spans of different steps or stages, and within one.
_MIN_SPAN_WIDTH = 34
_FIXED_SHARE = 0.8
"""The largest share of a lane for gaps and minimum widths. The rest is proportional to time."""


@dataclass(frozen=True)
class PlanSpan:
    """Consecutive layers of one step that run on the same nodes, under the same split."""

    step: Step
    layers: Sequence[Layer]
    weight_bytes: int
    kind: str
    """The name of the span's split, or WHOLE, or OPERATION. A SPARSE span may be on one node."""
    stage: int | None  # The stage's index, or None for a window step.
    replicas: tuple[dict[str, float], ...]  # Each node's share of the work, for each replica.

    @property
    def seconds(self) -> float:
        return sum((layer.packed or layer.mapped).seconds for layer in self.layers)

    @property
    def is_tensor_parallel(self) -> bool:
        return len(self.replicas[0]) > 1

    @property
    def nodes(self) -> list[str]:
        return [node for replica in self.replicas for node in replica]


def plan_spans(scene: Scene) -> list[PlanSpan]:
    """Return the plan's layer spans, in the order in which a request passes through them."""
    steps = {step.name: step for step in scene.spec.all_steps}
    # The steps that the planner inserts between the spec's steps are too small to show.
    summaries = {step.name: step for step in scene.summary.steps if step.name in steps}
    spans = [
        span
        for number, stage in enumerate(scene.plan.stages)
        for span in _stage_spans(number, stage, steps, summaries)
    ]
    for step in steps.values():
        if step.op == "window":
            window = PlanSpan(step, (), 0, OPERATION, None, ({GATEWAY: 1.0},))
            # A window is drawn before its first consumer.
            consumers = (i for i, span in enumerate(spans) if step.name in producers_of(span.step))
            spans.insert(next(consumers, len(spans)), window)
    return spans


def producers_of(step: Step) -> set[str]:
    """Return the names of the steps whose outputs `step` reads."""
    tensors = [*step.inputs.values(), *([step.when.argmax] if step.when else [])]
    return {tensor.partition(".")[0] for tensor in tensors}


def _stage_spans(
    number: int, stage: Stage, steps: Mapping[str, Step], summaries: Mapping[str, StepSummary]
) -> Iterator[PlanSpan]:
    def replicas(shares: dict[int, float]) -> tuple[dict[str, float], ...]:
        total = sum(shares.values())
        return tuple(
            {replica.members[member]: share / total for member, share in shares.items()}
            for replica in stage.replicas
        )

    for segment in stage.segments:
        if summary := summaries.get(segment.step):
            shares = dict(zip(segment.members, segment.shares or (1.0,), strict=False))
            step, layers = steps[segment.step], summary.layers[segment.start : segment.stop]
            weights = {name for layer in layers for name in layer.weights}
            size_bytes = sum(summary.weights[name] for name in weights)
            kind = segment.split or (OPERATION if step.op else WHOLE)
            yield PlanSpan(step, layers, size_bytes, kind, number, replicas(shares))
    for shard in () if stage.segments else stage.shards:  # Only a group's stage has segments.
        if summary := summaries.get(shard.step):
            step, layers = steps[shard.step], summary.layers
            kind = OPERATION if step.op else WHOLE
            if isinstance(part := shard.program, ModelPart):
                layers = tuple(layer for layer in layers if part.start <= layer.start < part.stop)
                if any(isinstance(edit, BlockMatMul) for edit in part.edits):
                    kind = SPARSE
            yield PlanSpan(step, layers, shard.weight_bytes, kind, number, replicas({0: 1.0}))


@dataclass(frozen=True)
class Column:
    span: PlanSpan
    left: float
    width: float

    @property
    def right(self) -> float:
        return self.left + self.width


class LaneGrid:
    """The diagram's geometry. On a narrow screen, a node's name and meters are above its lane."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.is_narrow = width < _NARROW_BELOW
        self.left = MARGIN / 2 if self.is_narrow else MARGIN
        self.right = width - self.left
        self.lane_left = self.left + (8 if self.is_narrow else _NAMES_WIDTH)
        self.lane_right = self.right - (8 if self.is_narrow else _METERS_WIDTH)
        self.row_height = 82 if self.is_narrow else 46

    def lane_top(self, row_top: float) -> float:
        return row_top + self.row_height - BLOCK_HEIGHT - 8

    def columns(self, spans: Sequence[PlanSpan], label_widths: Mapping[str, float]) -> list[Column]:
        """Give each span a minimum width for its step's label, and divide the rest by time."""
        counts = Counter(span.step.name for span in spans)
        labels = [label_widths[span.step.name] / counts[span.step.name] for span in spans]
        gaps = [
            _INNER_GAP if (a.step, a.stage) == (b.step, b.stage) else _OUTER_GAP
            for a, b in pairwise(spans)
        ]
        lane = self.lane_right - self.lane_left
        # When space is short, spans shrink before labels do.
        slack = _FIXED_SHARE * lane - sum(labels) - sum(gaps)
        min_widths = [max(label, min(_MIN_SPAN_WIDTH, slack / len(spans))) for label in labels]
        fixed = sum(min_widths) + sum(gaps)
        scale = min(1, _FIXED_SHARE * lane / fixed)  # Shrinks `fixed` to its share of the lane.
        times = [span.seconds or 1e-9 for span in spans]  # A window has no layers, so no time.
        pixels_per_second = (lane - scale * fixed) / sum(times)
        columns, left = [], self.lane_left
        for span, min_width, seconds, gap in zip(spans, min_widths, times, [*gaps, 0], strict=True):
            columns.append(Column(span, left, scale * min_width + pixels_per_second * seconds))
            left = columns[-1].right + scale * gap
        return columns

    def rows(self, scene: Scene, spans: Sequence[PlanSpan], top: float) -> dict[str, float]:
        """Return the top of each node's row. The rows of one stage have no gap between them."""
        stage_rows = [
            [node for replica in stage.replicas for node in replica.members]
            for stage in scene.plan.stages
        ]
        if any(span.stage is None for span in spans):
            stage_rows.insert(0, [GATEWAY])
        tops: dict[str, float] = {}
        for nodes in stage_rows:
            for node in nodes:
                if node not in tops:
                    tops[node] = top
                    top += self.row_height
            top += _STAGE_GAP
        return tops
