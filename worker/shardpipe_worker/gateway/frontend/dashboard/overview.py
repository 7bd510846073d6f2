"""All that the page shows, as it asks for it every second."""

import time

from shardpipe.api.plan import Prediction
from shardpipe.api.value import Value
from shardpipe.diagram.drawing import svg_fragment
from shardpipe.protocol.request import describe
from shardpipe_worker.gateway.frontend.backend import Backend
from shardpipe_worker.gateway.frontend.dashboard.image_input import ImageInput, image_input
from shardpipe_worker.gateway.frontend.dashboard.traffic import Figures

_WIDTHS = range(280, 1601)
_USUAL_WIDTH = 960


class PlanChange(Value, frozen=True):
    age_seconds: float
    """Not a time of day, since a board without a network may not know it."""
    cause: str
    reason: str
    plan_id: str
    node_count: int
    throughput: float


class PlanView(Value, frozen=True):
    id: str
    splits: tuple[str, ...]
    predicted: Prediction
    svg: str
    nodes: dict[str, int]
    inputs: tuple[str, ...]
    image: ImageInput | None
    has_windows: bool


class Overview(Value, frozen=True):
    name: str
    is_ready: bool
    notice: str | None
    traffic: Figures
    changes: tuple[PlanChange, ...]
    plan: PlanView | None


def overview(name: str, backend: Backend, traffic: Figures, width: str) -> Overview:
    """`width` is the picture's, as the browser asked for it."""
    snapshot, now, view = backend.snapshot(), time.monotonic(), None
    if scene := snapshot.scene:
        plan = scene.plan
        view = PlanView(
            id=plan.id,
            splits=plan.splits,
            predicted=plan.predicted,
            svg=svg_fragment(scene, _pixels(width)),
            nodes=scene.node_counts(),
            inputs=tuple(f"{t.type.name} ({describe(t.type)})" for t in plan.inputs),
            image=image_input(plan),
            has_windows=any(step.op == "window" for step in scene.spec.all_steps),
        )
    changes = tuple(
        PlanChange(now - c.at, c.cause, c.reason, c.plan_id, c.node_count, c.throughput)
        for c in snapshot.changes
    )
    refusal = backend.unready_reason
    return Overview(name, refusal is None, refusal or snapshot.notice, traffic, changes, view)


def _pixels(text: str) -> int:
    try:
        return min(max(int(text), _WIDTHS[0]), _WIDTHS[-1])
    except ValueError:
        return _USUAL_WIDTH
