"""The top of the picture: the steps, their conditions, and which feeds which."""

from collections.abc import Mapping, Sequence

from shardpipe.api.spec import Step
from shardpipe.diagram.canvas import Canvas, first_that_fits, text_width
from shardpipe.diagram.columns import sources_of
from shardpipe.diagram.grid import Column, step_spans
from shardpipe.diagram.scene import Scene

_HEIGHT = 42
_ARC_STEP = 8
_MOST_LABEL = 120
_MOST_CLASSES = 6


def label_width(step: Step) -> float:
    widths = text_width(step.name, "name"), text_width(_captions(step, 1)[-1])
    return min(_MOST_LABEL, max(widths) + 14)


def condition_of(step: Step) -> str:
    if step.when is None:
        return ""
    classes = ", ".join(map(str, step.when.classes[:_MOST_CLASSES]))
    more = len(step.when.classes) - _MOST_CLASSES
    return f"when {step.when.argmax} picks {classes}" + (f" or {more} more" if more > 0 else "")


def draw_steps(canvas: Canvas, scene: Scene, columns: Sequence[Column], top: float) -> float:
    """Returns where they end."""
    steps = {step.name: step for step in scene.spec.all_steps}
    layer_counts = {step.name: len(step.layers) for step in scene.summary.steps}
    spans = step_spans(columns)
    places = {name: place for place, (name, _, _) in enumerate(spans)}
    feeds = sorted(
        (places[source], place)
        for name, place in places.items()
        for source in sources_of(steps[name]) & places.keys()
    )
    levels = _levels([(source, reader) for source, reader in feeds if reader != source + 1])
    top += _ARC_STEP * (max(levels.values(), default=-1) + 1)

    for name, left, right in spans:
        step, room, middle = steps[name], right - left - 6, (left + right) / 2
        captions = _captions(step, layer_counts.get(name, 0))
        group = canvas.add("g", role="img")
        group.explain(f"Step {name}: {captions[0]}")
        group.box("step optional" if step.when else "step", left, top, right - left, _HEIGHT, 7)
        group.text("name middle", middle, top + 18, name, room)
        group.text("faint middle", middle, top + 34, first_that_fits(room, *captions))

    for source, reader in feeds:
        (_, _, start), (_, left, right) = spans[source], spans[reader]
        if level := levels.get((source, reader)):
            x, end = (spans[source][1] + start) / 2, (left + right) / 2
            y = top - 4 - _ARC_STEP * level
            arc = f"M{x:.0f} {top}V{y + 6}q0 -6 6 -6H{end - 6:.0f}q6 0 6 6V{top - 1}"
            canvas.add("path", "flow", d=f"{arc}m-3.5 -4l3.5 4l3.5 -4")
        elif left - start >= 8:
            y = top + _HEIGHT / 2
            canvas.add("path", "flow", d=f"M{start:.0f} {y}H{left - 1:.0f}m-4 -3.5l4 3.5l-4 3.5")
    return top + _HEIGHT


def _levels(arcs: Sequence[tuple[int, int]]) -> Mapping[tuple[int, int], int]:
    """How high each arc runs. Those from one step share a line, and others pass above it."""
    reach = dict(arcs)
    by_source: dict[int, int] = {}
    for source in sorted(reach, key=lambda source: reach[source] - source):
        taken = [
            level
            for other, level in by_source.items()
            if other <= reach[source] and source <= reach[other]
        ]
        by_source[source] = 1 + max(taken, default=0)
    return {arc: by_source[arc[0]] for arc in arcs}


def _captions(step: Step, layer_count: int) -> list[str]:
    """From the fullest to the shortest."""
    if step.when:
        classes = ", ".join(map(str, step.when.classes[:_MOST_CLASSES]))
        more = "…" * (len(step.when.classes) > _MOST_CLASSES)
        return [condition_of(step), f"if {classes}{more}"]
    if step.op == "window":
        last = f"last {step.size}"
        every = f", every {step.stride}" if (step.stride or 1) > 1 else ""
        return [f"window of the {last}{every}", last + every, last]
    if step.op:
        return [f"built-in {step.op}", "built-in"]
    return [f"{layer_count} layer{'s' * (layer_count != 1)}"]
