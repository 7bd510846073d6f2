"""Draws a scene: the nodes down the side, the layers across, and blocks where the two meet."""

from collections.abc import Iterator, Sequence
from importlib.resources import files

from shardpipe.diagram.bottleneck import Bottleneck, measured_bottleneck, predicted_bottleneck
from shardpipe.diagram.canvas import Canvas, text_width, wrapped
from shardpipe.diagram.columns import GATEWAY, KINDS, Piece, pieces_of
from shardpipe.diagram.grid import MARGIN, Grid
from shardpipe.diagram.lanes import draw_blocks, draw_captions, draw_flows
from shardpipe.diagram.nodes import draw_label, draw_node
from shardpipe.diagram.scene import Scene
from shardpipe.diagram.steps import condition_of, draw_steps, label_width
from shardpipe.units import format_rate, format_seconds

_DOCUMENT_WIDTH = 960
_LINE = 18
_MOST_IDLE_ROWS = 3


def stylesheet() -> str:
    return files(__package__).joinpath("diagram.css").read_text()


def svg_document(name: str, scene: Scene) -> str:
    """A file of its own, with a heading and its styles."""
    plan, canvas = scene.plan, Canvas.new()
    count = len(plan.nodes)
    heading = f"{name} on {count} node{'s' * (count > 1)}"
    figures = (
        f"Predicted: {format_rate(plan.predicted.throughput)} requests/s, "
        f"{format_seconds(plan.predicted.latency_seconds)} latency"
    )
    canvas.explain(f"{heading}. {figures}")
    canvas.embed_style(stylesheet())
    canvas.add("rect", "paper", width="100%", height="100%", rx=10)
    canvas.text("heading", MARGIN + 10, 34, heading, _DOCUMENT_WIDTH / 2)
    canvas.text("faint end", _DOCUMENT_WIDTH - MARGIN - 10, 33, figures)
    return _drawn(canvas, scene, Grid(_DOCUMENT_WIDTH), top=52)


def svg_fragment(scene: Scene, width: int) -> str:
    """For a page that includes `stylesheet`."""
    canvas = Canvas.new()
    canvas.set(aria_label="The plan")
    return _drawn(canvas, scene, Grid(width), top=MARGIN)


def bottleneck_of(scene: Scene) -> Bottleneck:
    loads = {node: reading.load for node, reading in (scene.readings or {}).items()}
    return measured_bottleneck(scene.plan, loads) or predicted_bottleneck(scene.plan)


def _drawn(canvas: Canvas, scene: Scene, grid: Grid, top: float) -> str:
    steps = {step.name: step for step in scene.spec.all_steps}
    pieces, bottleneck = pieces_of(scene), bottleneck_of(scene)
    columns = grid.columns(pieces, {name: label_width(step) for name, step in steps.items()})
    top = draw_steps(canvas, scene, columns, top)
    if not grid.is_narrow:
        title = "Predicted load" if scene.readings is None else "Load"
        canvas.text("faint", grid.lane_right + 16, top - 4, f"{title} and memory")

    rows = grid.rows(scene, pieces, top + 10)
    _draw_rows(canvas, scene, grid, rows, bottleneck)
    lanes = {node: grid.lane_top(row_top) for node, row_top in rows.items()}
    if not grid.is_narrow:
        draw_flows(canvas, columns, lanes, steps)
    draw_blocks(canvas, columns, lanes)
    draw_captions(canvas, grid, columns, lanes, steps)

    top = _draw_unused(canvas, scene, grid, max(rows.values()) + grid.row_height + 6)
    top = _draw_legend(canvas, grid, pieces, bottleneck, top + _LINE + 2)
    for remark in _remarks(scene, bottleneck):
        for line in wrapped(remark, room := grid.right - grid.left - 20):
            top += _LINE
            canvas.text("faint", grid.left + 10, top, line, room)
    height = top + MARGIN
    canvas.set(width=grid.width, height=height, viewBox=f"0 0 {grid.width} {height:g}")
    canvas.set(role="group", **{"class": "diagram"})
    return canvas.markup()


def _draw_rows(
    canvas: Canvas, scene: Scene, grid: Grid, rows: dict[str, float], bottleneck: Bottleneck
) -> None:
    for name, top in rows.items():
        state = "lost" if name in scene.lost else "limit" if name in bottleneck.nodes else ""
        row = canvas.add("g", f"node {state}".strip(), role="img")
        row.box("board", grid.left, top + 1, grid.right - grid.left, grid.row_height - 2, 8)
        if name == GATEWAY:
            row.explain("The gateway keeps each stream's windows")
            draw_label(row, grid, top, "gateway", ["keeps windows"])
        else:
            draw_node(row, grid, top, scene, name)


def _draw_unused(canvas: Canvas, scene: Scene, grid: Grid, top: float) -> float:
    idle = [node for node in scene.plan.idle_nodes if node not in scene.lost]
    rows = [(node, "lost", reason) for node, reason in scene.lost.items()]
    if len(idle) > _MOST_IDLE_ROWS:
        rows.append((f"{len(idle)} nodes", "idle", ", ".join(idle)))
    else:
        rows += [(node, "idle", "") for node in idle]
    for name, state, detail in rows:
        row = canvas.add("g", f"node unused {state}", role="img")
        row.explain(f"{name}: {state}. {detail}".strip())
        row.box("board", grid.left, top + 1, grid.right - grid.left, 44, 8)
        draw_label(row, grid, top, name, [state])
        x = grid.right - 174 if grid.is_narrow else grid.lane_left
        row.text("faint", x, top + 27, detail, grid.right - 10 - x)
        top += 46
    return top


def _draw_legend(
    canvas: Canvas, grid: Grid, pieces: Sequence[Piece], bottleneck: Bottleneck, baseline: float
) -> float:
    kinds = dict.fromkeys(piece.kind for piece in pieces)
    keys = [(f"block {kind}", KINDS.get(kind, f"{kind} split")) for kind in kinds]
    if bottleneck.nodes:
        keys.append(("key", "bottleneck"))
    x = start = grid.left + 10
    for style, label in keys:
        width = 18 + text_width(label)
        if x + width > grid.right:
            x, baseline = start, baseline + _LINE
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
