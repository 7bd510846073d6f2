"""A plan as a row of pieces: runs of a step's layers that are all run in the same way."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from shardpipe.api.graph_edits import BlockMatMul
from shardpipe.api.plan import ModelPart, Shard, Stage
from shardpipe.api.spec import Step
from shardpipe.api.summary import Layer, StepSummary
from shardpipe.diagram.scene import Scene

GATEWAY = ""
"""Stands where a node's name would, for the windows that the gateway keeps."""

WHOLE, OPERATION, SPARSE = "whole", "operation", "sparse"
KINDS = {WHOLE: "whole layers", OPERATION: "built-in step", SPARSE: "pruned weights in blocks"}
"""In words, where the split's name does not do."""


@dataclass(frozen=True)
class Piece:
    step: str
    layers: Sequence[Layer]
    weight_bytes: int
    kind: str
    """The name of its split, or WHOLE, or OPERATION. A SPARSE piece may be on one node."""
    stage: int | None
    """None for a window."""
    replicas: tuple[dict[str, float], ...]
    """In each replica, every node's share of the work."""

    @property
    def seconds(self) -> float:
        return sum((layer.packed or layer.mapped).seconds for layer in self.layers)

    @property
    def is_shared(self) -> bool:
        return len(self.replicas[0]) > 1

    @property
    def nodes(self) -> list[str]:
        return [node for replica in self.replicas for node in replica]


def pieces_of(scene: Scene) -> list[Piece]:
    """In the order in which a request passes them."""
    steps = {step.name: step for step in scene.spec.all_steps}
    # What the planner adds between the spec's steps is too small to see.
    summaries = {step.name: step for step in scene.summary.steps if step.name in steps}
    pieces = [
        piece
        for number, stage in enumerate(scene.plan.stages)
        for piece in _stage_pieces(number, stage, steps, summaries)
    ]
    for step in steps.values():
        if step.op == "window":
            window = Piece(step.name, (), 0, OPERATION, None, ({GATEWAY: 1.0},))
            pieces.insert(_place_of(step, steps, pieces), window)
    return pieces


def sources_of(step: Step) -> set[str]:
    """The steps whose outputs this one reads."""
    tensors = [*step.inputs.values(), *([step.when.argmax] if step.when else [])]
    return {tensor.partition(".")[0] for tensor in tensors}


def _stage_pieces(
    number: int, stage: Stage, steps: Mapping[str, Step], summaries: Mapping[str, StepSummary]
) -> Iterator[Piece]:
    def replicas(shares: dict[int, float]) -> tuple[dict[str, float], ...]:
        total = sum(shares.values())
        return tuple(
            {replica.members[member]: share / total for member, share in shares.items()}
            for replica in stage.replicas
        )

    def kind(step: str) -> str:
        return OPERATION if steps[step].op else WHOLE

    for segment in stage.segments:
        if summary := summaries.get(segment.step):
            shares = dict(zip(segment.members, segment.shares or (1.0,), strict=False))
            layers = summary.layers[segment.first : segment.stop]
            weights = {name for layer in layers for name in layer.weights}
            size_bytes = sum(summary.weights[name] for name in weights)
            split = segment.split or kind(segment.step)
            yield Piece(segment.step, layers, size_bytes, split, number, replicas(shares))
    for shard in () if stage.segments else stage.shards:
        if summary := summaries.get(shard.step):
            held, way = _layers_of(shard, summary), _way_of(shard) or kind(shard.step)
            yield Piece(shard.step, held, shard.weight_bytes, way, number, replicas({0: 1.0}))


def _way_of(shard: Shard) -> str | None:
    instructions = shard.program.edits if isinstance(shard.program, ModelPart) else ()
    return SPARSE if any(isinstance(one, BlockMatMul) for one in instructions) else None


def _layers_of(shard: Shard, summary: StepSummary) -> Sequence[Layer]:
    if not isinstance(part := shard.program, ModelPart):
        return summary.layers
    return [layer for layer in summary.layers if part.start <= layer.start < part.stop]


def _place_of(window: Step, steps: Mapping[str, Step], pieces: Sequence[Piece]) -> int:
    """Just before its first reader."""
    readers = (i for i, piece in enumerate(pieces) if window.name in sources_of(steps[piece.step]))
    return next(readers, len(pieces))
