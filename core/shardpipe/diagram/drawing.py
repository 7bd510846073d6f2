"""Draws a scene as SVG: the frame, each node's row with its name and meters, and the legend."""

from collections.abc import Iterator
from importlib.resources import files

from shardpipe.api.plan import Plan
from shardpipe.diagram.bottleneck import Bottleneck, measured_bottleneck, predicted_bottleneck
from shardpipe.diagram.canvas import Canvas, first_that_fits, text_width, wrapped
from shardpipe.diagram.lanes import draw_blocks, draw_captions, draw_flows
from shardpipe.diagram.layout import GATEWAY, KIND_LABELS, MARGIN, LaneGrid, PlanSpan, plan_spans
from shardpipe.diagram.scene import Scene
from shardpipe.diagram.steps import condition_of, draw_steps, label_width
from shardpipe.units import MIB, format_rate, format_seconds

_DOCUMENT_WIDTH = 960
_LINE_HEIGHT = 18
_MAX_IDLE_ROWS = 3  # More idle nodes than this share one row.
_CHIP_ICON = "M3 3h12v12H3zM6.5 6.5h5v5h-5zM6 0v3M12 0v3M6 15v3M12 15v3M0 6h3M0 12h3M15 6h3M15 12h3"
_METER_WIDTH = 170


def stylesheet() -> str:
    return files(__package__).joinpath("diagram.css").read_text()


def svg_document(name: str, scene: Scene) -> str:
    """Return a standalone SVG file, with a heading and embedded styles."""
    plan, canvas = scene.plan, Canvas.new()
    count = len(plan.nodes)
    heading = f"{name} on {count} node{'s' * (count > 1)}"
    figures = (
        f"Predicted: {format_rate(plan.predicted.throughput)} requests/s, "
        f"{format_seconds(plan.predicted.latency_seconds)} latency"
    )
    canvas.set_tooltip(f"{heading}. {figures}")
    canvas.embed_style(stylesheet())
    canvas.add("rect", "paper", width="100%", height="100%", rx=10)
    canvas.text("heading", MARGIN + 10, 34, heading, _DOCUMENT_WIDTH / 2)
    canvas.text("faint end", _DOCUMENT_WIDTH - MARGIN - 10, 33, figures)
    return _draw(canvas, scene, LaneGrid(_DOCUMENT_WIDTH), top=52)


def svg_fragment(scene: Scene, width: int) -> str:
    """Return an SVG element for an HTML page that includes `stylesheet()`."""
    canvas = Canvas.new()
    canvas.set(aria_label="The plan")
    return _draw(canvas, scene, LaneGrid(width), top=MARGIN)


def _draw(canvas: Canvas, scene: Scene, grid: LaneGrid, top: float) -> str:
    loads = {node: reading.load for node, reading in (scene.readings or {}).items()}
    bottleneck = measured_bottleneck(scene.plan, loads) or predicted_bottleneck(scene.plan)
    spans = plan_spans(scene)
    columns = grid.columns(spans, {step.name: label_width(step) for step in scene.spec.all_steps})
    top = draw_steps(canvas, scene, columns, top)
    if not grid.is_narrow:
        title = "Predicted load" if scene.readings is None else "Load"
        canvas.text("faint", grid.lane_right + 16, top - 4, f"{title} and memory")

    rows = grid.rows(scene, spans, top + 10)
    _draw_rows(canvas, scene, grid, rows, bottleneck)
    lanes = {node: grid.lane_top(row_top) for node, row_top in rows.items()}
    if not grid.is_narrow:
        draw_flows(canvas, columns, lanes)
    draw_blocks(canvas, columns, lanes)
    draw_captions(canvas, grid, columns, lanes)

    top = _draw_unused(canvas, scene, grid, max(rows.values()) + grid.row_height + 6)
    top = _draw_legend(canvas, grid, spans, bottleneck, top + _LINE_HEIGHT + 2)
    for remark in _remarks(scene, bottleneck):
        for line in wrapped(remark, max_width := grid.right - grid.left - 20):
            top += _LINE_HEIGHT
            canvas.text("faint", grid.left + 10, top, line, max_width)
    height = top + MARGIN
    canvas.set(width=grid.width, height=height, viewBox=f"0 0 {grid.width} {height:g}")
    canvas.set(role="group", **{"class": "diagram"})
    return canvas.markup()


def _draw_rows(
    canvas: Canvas, scene: Scene, grid: LaneGrid, rows: dict[str, float], bottleneck: Bottleneck
) -> None:
    for name, top in rows.items():
        state = "lost" if name in scene.lost else "limit" if name in bottleneck.nodes else ""
        row = canvas.add("g", f"node {state}".strip(), role="img")
        row.box("board", grid.left, top + 1, grid.right - grid.left, grid.row_height - 2, 8)
        if name == GATEWAY:
            row.set_tooltip("The gateway keeps each stream's windows")
            _draw_label(row, grid, top, "gateway", ["keeps windows"])
        else:
            _draw_node(row, grid, top, scene, name)


def _draw_unused(canvas: Canvas, scene: Scene, grid: LaneGrid, top: float) -> float:
    """Draw the rows of lost and idle nodes, and return their bottom edge."""
    idle = [node for node in scene.plan.idle_nodes if node not in scene.lost]
    rows = [(node, "lost", reason) for node, reason in scene.lost.items()]
    if len(idle) > _MAX_IDLE_ROWS:
        rows.append((f"{len(idle)} nodes", "idle", ", ".join(idle)))
    else:
        rows += [(node, "idle", "") for node in idle]
    for name, state, detail in rows:
        row = canvas.add("g", f"node unused {state}", role="img")
        row.set_tooltip(f"{name}: {state}. {detail}".strip())
        row.box("board", grid.left, top + 1, grid.right - grid.left, 44, 8)
        _draw_label(row, grid, top, name, [state])
        x = grid.right - 174 if grid.is_narrow else grid.lane_left
        row.text("faint", x, top + 27, detail, grid.right - 10 - x)
        top += 46
    return top


def _draw_legend(
    canvas: Canvas, grid: LaneGrid, spans: list[PlanSpan], bottleneck: Bottleneck, baseline: float
) -> float:
    kinds = dict.fromkeys(span.kind for span in spans)
    keys = [(f"block {kind}", KIND_LABELS.get(kind, f"{kind} split")) for kind in kinds]
    if bottleneck.nodes:
        keys.append(("key", "bottleneck"))
    x = start = grid.left + 10
    for style, label in keys:
        width = 18 + text_width(label)
        if x + width > grid.right:
            x, baseline = start, baseline + _LINE_HEIGHT
        canvas.box(style, x, baseline - 10, 12, 12, 3)
        canvas.text("", x + 18, baseline, label)
        x += width + 14
    return baseline + 4


def _remarks(scene: Scene, bottleneck: Bottleneck) -> Iterator[str]:
    which = "Bottleneck now" if bottleneck.is_measured else "Predicted bottleneck"
    yield f"{which}: {bottleneck.place}. Wider blocks take longer."
    for step in scene.spec.all_steps:
        if step.when:
            rate = scene.plan.rates.get(step.name)
            share = "" if rate is None else f", planned as {rate:.0%} of requests"
            yield f"{step.name} runs {condition_of(step)}{share}."
    if cameras := [f"{source.name} on {source.node}" for source in scene.spec.sources]:
        yield f"Cameras: {', '.join(cameras)}."
    yield from scene.plan.notes


def _draw_label(canvas: Canvas, grid: LaneGrid, top: float, name: str, roles: list[str]) -> None:
    """Draw a node's name, and the first of `roles` that fits."""
    x = grid.left + 36
    max_width = (grid.right - _METER_WIDTH - 16 if grid.is_narrow else grid.lane_left - 6) - x
    position = f"translate({grid.left + 10:g} {top + 14:g})"
    canvas.add("path", "chip", d=_CHIP_ICON, transform=position)
    canvas.text("name", x, top + 21, name, max_width)
    canvas.text("faint", x, top + 36, first_that_fits(max_width, *roles))


def _draw_node(canvas: Canvas, grid: LaneGrid, top: float, scene: Scene, name: str) -> None:
    node, roles = scene.plan.node(name), _roles(scene.plan, name)
    reading = (scene.readings or {}).get(name)
    _draw_label(canvas, grid, top, name, roles)
    if reading is None and scene.readings is not None:
        canvas.set_tooltip(f"{name}, {roles[0]}: no answer")
        canvas.text("faint end", grid.right - 10, top + 27, "no answer")
        return
    load = reading.load if reading else node.utilization
    memory_bytes = reading.resident_bytes if reading else node.memory_bytes
    memory = f"{memory_bytes / MIB:.0f} of {node.budget_bytes / MIB:.0f} MiB"
    queue = f"queue {reading.queued_requests}" if reading else ""
    figures = f"load {load:.0%}, {queue}" if reading else f"predicted load {load:.0%}"
    canvas.set_tooltip(f"{name}, {roles[0]}: {figures}, memory {memory}")

    right = grid.right - 10
    left, width = right - _METER_WIDTH, _METER_WIDTH - text_width("100%", "name") - 6
    canvas.box("track", left, top + 12, width, 8, 4)
    canvas.box("load", left, top + 12, width * min(1, load), 8, 4)
    canvas.text("name end", right, top + 21, f"{load:.0%}")
    canvas.text("faint", left, top + 36, memory)
    canvas.text("faint end", right, top + 36, queue)


def _roles(plan: Plan, node: str) -> list[str]:
    """Return the possible descriptions of a node's place in the plan, longest first."""
    for number, stage in enumerate(plan.stages, 1):
        for index, replica in enumerate(stage.replicas, 1):
            if node in replica.members:
                noun = "group" if len(replica.members) > 1 else "replica"
                if len(stage.replicas) == 1:
                    return [f"stage {number}"]
                if len(plan.stages) == 1:
                    return [f"{noun} {index} of {len(stage.replicas)}"]
                return [f"stage {number}, {noun} {index}", f"stage {number}, #{index}"]
    return [""]
