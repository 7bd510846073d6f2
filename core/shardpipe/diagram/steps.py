"""Draws the diagram's header: the steps, their conditions, and the edges between them."""

from collections.abc import Mapping, Sequence
from itertools import groupby

from shardpipe.api.spec import Step
from shardpipe.diagram.canvas import Canvas, first_that_fits, text_width
from shardpipe.diagram.layout import Column, producers_of
from shardpipe.diagram.scene import Scene

_HEIGHT = 42
_ARC_SPACING = 8  # Pixels between the levels of arcs, which join steps that are not adjacent.
_MAX_LABEL_WIDTH = 120
_MAX_CLASSES = 6  # The most classes of a `when` condition that are listed.


def label_width(step: Step) -> float:
    widths = text_width(step.name, "name"), text_width(_captions(step, 1)[-1])
    return min(_MAX_LABEL_WIDTH, max(widths) + 14)


def condition_of(step: Step) -> str:
    if step.when is None:
        return ""
    classes = ", ".join(map(str, step.when.classes[:_MAX_CLASSES]))
    more = len(step.when.classes) - _MAX_CLASSES
    return f"when {step.when.argmax} picks {classes}" + (f" or {more} more" if more > 0 else "")


def draw_steps(canvas: Canvas, scene: Scene, columns: Sequence[Column], top: float) -> float:
    """Draw the header from `top` down, and return its bottom edge."""
    layer_counts = {step.name: len(step.layers) for step in scene.summary.steps}
    by_step = (list(group) for _, group in groupby(columns, lambda column: column.span.step))
    extents = [(group[0].span.step, group[0].left, group[-1].right) for group in by_step]
    indices = {step.name: index for index, (step, _, _) in enumerate(extents)}
    edges = sorted(
        (indices[producer], index)
        for index in indices.values()
        for producer in producers_of(extents[index][0]) & indices.keys()
    )
    levels = _arc_levels([edge for edge in edges if edge[1] != edge[0] + 1])
    top += _ARC_SPACING * (max(levels.values(), default=-1) + 1)

    for step, left, right in extents:
        max_width, middle = right - left - 6, (left + right) / 2
        captions = _captions(step, layer_counts.get(step.name, 0))
        group = canvas.add("g", role="img")
        group.set_tooltip(f"Step {step.name}: {captions[0]}")
        group.box("step optional" if step.when else "step", left, top, right - left, _HEIGHT, 7)
        group.text("name middle", middle, top + 18, step.name, max_width)
        group.text("faint middle", middle, top + 34, first_that_fits(max_width, *captions))

    for producer, consumer in edges:
        (_, from_left, from_right), (_, left, right) = extents[producer], extents[consumer]
        if level := levels.get((producer, consumer)):
            from_x, to_x = (from_left + from_right) / 2, (left + right) / 2
            y = top - 4 - _ARC_SPACING * level
            arc = f"M{from_x:.0f} {top}V{y + 6}q0 -6 6 -6H{to_x - 6:.0f}q6 0 6 6V{top - 1}"
            canvas.add("path", "flow", d=f"{arc}m-3.5 -4l3.5 4l3.5 -4")  # With an arrowhead.
        elif left - from_right >= 8:  # Adjacent steps get a straight arrow, if it fits.
            y = top + _HEIGHT / 2
            line = f"M{from_right:.0f} {y}H{left - 1:.0f}"
            canvas.add("path", "flow", d=f"{line}m-4 -3.5l4 3.5l-4 3.5")
    return top + _HEIGHT


def _arc_levels(arcs: Sequence[tuple[int, int]]) -> Mapping[tuple[int, int], int]:
    """Assign each arc a height. Arcs from one step share one, and longer arcs pass above."""
    farthest = dict(arcs)  # `arcs` is sorted, so each producer keeps its last consumer.
    by_producer: dict[int, int] = {}
    for producer in sorted(farthest, key=lambda producer: farthest[producer] - producer):
        overlapping_levels = [
            level
            for other, level in by_producer.items()
            if other <= farthest[producer] and producer <= farthest[other]
        ]
        by_producer[producer] = 1 + max(overlapping_levels, default=0)
    return {arc: by_producer[arc[0]] for arc in arcs}


def _captions(step: Step, layer_count: int) -> list[str]:
    """Return the possible captions of a step, longest first."""
    if step.when:
        classes = ", ".join(map(str, step.when.classes[:_MAX_CLASSES]))
        more = "…" * (len(step.when.classes) > _MAX_CLASSES)
        return [condition_of(step), f"if {classes}{more}"]
    if step.op == "window":
        last = f"last {step.size}"
        every = f", every {step.stride}" if (step.stride or 1) > 1 else ""
        return [f"window of the {last}{every}", last + every, last]
    if step.op:
        return [f"built-in {step.op}", "built-in"]
    return [f"{layer_count} layer{'s' * (layer_count != 1)}"]
