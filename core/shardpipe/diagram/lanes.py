"""Draws the lanes: a block for each node's part of a layer span, and the arrows between blocks."""

from collections.abc import Mapping, Sequence

from shardpipe.diagram.canvas import Canvas, first_that_fits, text_width
from shardpipe.diagram.layout import (
    BLOCK_HEIGHT,
    GATEWAY,
    KIND_LABELS,
    OPERATION,
    WHOLE,
    Column,
    LaneGrid,
    PlanSpan,
    producers_of,
)
from shardpipe.units import format_bytes

_MIN_GAP = 5  # Pixels between columns that a connecting line needs.
_ARROW_GAP = 14  # Pixels between columns that a line with arrowheads needs.
_CAPTION_GAP = 20  # Pixels between a block and its caption.
_MIN_CAPTION_WIDTH = 100


def draw_blocks(canvas: Canvas, columns: Sequence[Column], lanes: Mapping[str, float]) -> None:
    """Draw each span's blocks. `lanes` maps each node to the top of its lane."""
    for column in columns:
        span, middle = column.span, column.left + column.width / 2
        for node, share in (pair for replica in span.replicas for pair in replica.items()):
            labels, top = _labels(span, share), lanes[node]
            block = canvas.add("g", role="img")
            block.set_tooltip(f"{node or 'The gateway'} runs {_description(span, share)}")
            block.box(f"block {span.kind}", column.left, top, column.width, BLOCK_HEIGHT)
            block.text("on middle", middle, top + 19, first_that_fits(column.width - 6, *labels))


def draw_captions(
    canvas: Canvas, grid: LaneGrid, columns: Sequence[Column], lanes: Mapping[str, float]
) -> None:
    """Write the layer names beside a node's only span, if its block is too narrow for them."""
    for node, top in lanes.items():
        on_node = [column for column in columns if node in column.span.nodes]
        layer_columns = [column for column in on_node if column.span.kind != OPERATION]
        if len(layer_columns) != 1 or layer_columns[0].span.is_tensor_parallel:
            continue
        names = _layer_range(layer_columns[0].span)
        first = columns.index(on_node[0])
        # A line from a distant producer runs through the space on the left.
        is_crossed = _nearest_producer(columns, first) not in (None, first - 1)
        left_space = 0 if is_crossed else on_node[0].left - _CAPTION_GAP - grid.lane_left
        right_space = grid.lane_right - _CAPTION_GAP - on_node[-1].right
        fits_in_block = text_width(names) <= layer_columns[0].width - 6
        if fits_in_block or max(left_space, right_space) < _MIN_CAPTION_WIDTH:
            continue
        if right_space >= left_space:
            canvas.text("faint", on_node[-1].right + _CAPTION_GAP, top + 19, names, right_space)
        else:
            canvas.text("faint end", on_node[0].left - _CAPTION_GAP, top + 19, names, left_space)


def draw_flows(canvas: Canvas, columns: Sequence[Column], lanes: Mapping[str, float]) -> None:
    """Connect each span to its nearest producer, unless blocked. The header shows every edge."""
    for index, after in enumerate(columns):
        if (producer := _nearest_producer(columns, index)) is None:
            continue
        before, *between = columns[producer:index]
        a, b, gap = before.span, after.span, columns[producer + 1].left - before.right
        if gap < _MIN_GAP or any(set(b.nodes) & set(other.span.nodes) for other in between):
            continue
        # Within a stage, a request stays in its replica. Between stages, it may go to any.
        pairs = zip(a.replicas, b.replicas, strict=False) if a.stage == b.stage else None
        for senders, receivers in pairs or [(a.nodes, b.nodes)]:
            starts = [lanes[node] + BLOCK_HEIGHT / 2 for node in senders]
            ends = [lanes[node] + BLOCK_HEIGHT / 2 for node in receivers]
            canvas.add("path", "flow", d=_bus_path(before.right, gap, starts, after.left, ends))


def _nearest_producer(columns: Sequence[Column], index: int) -> int | None:
    step = columns[index].span.step
    names = {step.name, *producers_of(step)}
    return max((i for i in range(index) if columns[i].span.step.name in names), default=None)


def _bus_path(
    left: float, gap: float, starts: Sequence[float], right: float, ends: Sequence[float]
) -> str:
    """Return an SVG path that joins `starts` to `ends` by a vertical line within `gap`."""
    has_arrows = gap >= _ARROW_GAP
    x = left + gap * (0.4 if has_arrows else 0.5)
    head = "m-4 -3.5l4 3.5l-4 3.5" if has_arrows else ""
    heights = [*starts, *ends]
    outgoing = "".join(f"M{left:.1f} {y:g}H{x:.1f}" for y in starts)
    incoming = "".join(f"M{x:.1f} {y:g}H{right - 1:.1f}{head}" for y in ends)
    return f"{outgoing}M{x:.1f} {min(heights):g}V{max(heights):g}{incoming}"


def _layer_range(span: PlanSpan) -> str:
    first, last = span.layers[0].name, span.layers[-1].name
    return first if len(span.layers) == 1 else f"{first} → {last}"


def _labels(span: PlanSpan, share: float) -> list[str]:
    """Return the possible labels of a block, longest first."""
    if span.kind == OPERATION:
        return [span.step.name]
    names, count = _layer_range(span), f"{len(span.layers)} layer{'s' * (len(span.layers) > 1)}"
    if span.is_tensor_parallel:
        return [f"{share:.0%} of {names}", f"{share:.0%} of {count}", f"{share:.0%}"]
    weights = format_bytes(span.weight_bytes)
    return [f"{names} · {weights}", names, f"{count} · {weights}", count, weights]


def _description(span: PlanSpan, share: float) -> str:
    if span.kind == OPERATION:
        return span.step.name + ", for each stream" * (GATEWAY in span.nodes)
    layers = (
        f"{_layer_range(span)} of {span.step.name} ({len(span.layers)} of its layers, "
        f"with {format_bytes(span.weight_bytes)} of weights)"
    )
    if span.is_tensor_parallel:
        return f"{share:.0%} of {layers}, split by {span.kind}"
    return layers if span.kind == WHOLE else f"{layers}: {KIND_LABELS.get(span.kind, span.kind)}"
