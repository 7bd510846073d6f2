"""The middle of the picture: each node's part of the layers, and the way from one to the next."""

from collections.abc import Iterator, Mapping, Sequence

from shardpipe.api.spec import Step
from shardpipe.diagram.canvas import Canvas, first_that_fits, text_width
from shardpipe.diagram.columns import GATEWAY, KINDS, OPERATION, WHOLE, Piece, sources_of
from shardpipe.diagram.grid import BLOCK_HEIGHT, Column, Grid
from shardpipe.units import format_bytes

_LEAST_GAP = 5
_ARROW_GAP = 14
_CAPTION_GAP = 20
_LEAST_CAPTION = 100


def draw_blocks(canvas: Canvas, columns: Sequence[Column], lanes: Mapping[str, float]) -> None:
    """`lanes` has the top of each node's."""
    for column in columns:
        piece, middle = column.piece, column.left + column.width / 2
        for node, share in (pair for replica in piece.replicas for pair in replica.items()):
            labels, top = list(_labels(piece, share)), lanes[node]
            block = canvas.add("g", role="img")
            block.explain(f"{node or 'The gateway'} runs {_description(piece, share)}")
            block.box(f"block {piece.kind}", column.left, top, column.width, BLOCK_HEIGHT)
            block.text("on middle", middle, top + 19, first_that_fits(column.width - 6, *labels))


def draw_captions(
    canvas: Canvas,
    grid: Grid,
    columns: Sequence[Column],
    lanes: Mapping[str, float],
    steps: Mapping[str, Step],
) -> None:
    """Where a node's only run of layers is too small for their names, they go beside it."""
    for node, top in lanes.items():
        own = [column for column in columns if node in column.piece.nodes]
        runs = [column for column in own if column.piece.kind != OPERATION]
        if len(runs) != 1 or runs[0].piece.is_shared:
            continue
        names = _layers(runs[0].piece)
        first = columns.index(own[0])
        is_crossed = _feeder(columns, first, steps) not in (None, first - 1)
        before = 0 if is_crossed else own[0].left - _CAPTION_GAP - grid.lane_left
        after = grid.lane_right - _CAPTION_GAP - own[-1].right
        if text_width(names) <= runs[0].width - 6 or max(before, after) < _LEAST_CAPTION:
            continue
        if after >= before:
            canvas.text("faint", own[-1].right + _CAPTION_GAP, top + 19, names, after)
        else:
            canvas.text("faint end", own[0].left - _CAPTION_GAP, top + 19, names, before)


def draw_flows(
    canvas: Canvas, columns: Sequence[Column], lanes: Mapping[str, float], steps: Mapping[str, Step]
) -> None:
    """From each piece's nearest feeder, unless a block is in the way. Steps' arcs show all."""
    for index, after in enumerate(columns):
        if (feeder := _feeder(columns, index, steps)) is None:
            continue
        before, *between = columns[feeder:index]
        a, b, gap = before.piece, after.piece, columns[feeder + 1].left - before.right
        if gap < _LEAST_GAP or any(set(b.nodes) & set(other.piece.nodes) for other in between):
            continue
        # Within a stage a request keeps to its replica. Between stages it may take any.
        pairs = zip(a.replicas, b.replicas, strict=False) if a.stage == b.stage else None
        for senders, receivers in pairs or [(a.nodes, b.nodes)]:
            starts = [lanes[node] + BLOCK_HEIGHT / 2 for node in senders]
            ends = [lanes[node] + BLOCK_HEIGHT / 2 for node in receivers]
            canvas.add("path", "flow", d=_bus(before.right, gap, starts, after.left, ends))


def _feeder(columns: Sequence[Column], index: int, steps: Mapping[str, Step]) -> int | None:
    step = steps[columns[index].piece.step]
    sources = {step.name, *sources_of(step)}
    return max((i for i in range(index) if columns[i].piece.step in sources), default=None)


def _bus(
    left: float, gap: float, starts: Sequence[float], right: float, ends: Sequence[float]
) -> str:
    """It changes lanes within the `gap` after `left`."""
    has_arrows = gap >= _ARROW_GAP
    x = left + gap * (0.4 if has_arrows else 0.5)
    head = "m-4 -3.5l4 3.5l-4 3.5" if has_arrows else ""
    heights = [*starts, *ends]
    return "".join(
        [
            *(f"M{left:.1f} {y:g}H{x:.1f}" for y in starts),
            f"M{x:.1f} {min(heights):g}V{max(heights):g}",
            *(f"M{x:.1f} {y:g}H{right - 1:.1f}{head}" for y in ends),
        ]
    )


def _layers(piece: Piece) -> str:
    first, last = piece.layers[0].name, piece.layers[-1].name
    return first if len(piece.layers) == 1 else f"{first} → {last}"


def _labels(piece: Piece, share: float) -> Iterator[str]:
    """From the fullest to the shortest."""
    if piece.kind == OPERATION:
        yield piece.step
        return
    count = f"{len(piece.layers)} layer{'s' * (len(piece.layers) > 1)}"
    if not piece.is_shared:
        weights = format_bytes(piece.weight_bytes)
        yield from (f"{_layers(piece)} · {weights}", _layers(piece), f"{count} · {weights}")
        yield from (count, weights)
    else:
        yield from (f"{share:.0%} of {_layers(piece)}", f"{share:.0%} of {count}", f"{share:.0%}")


def _description(piece: Piece, share: float) -> str:
    if piece.kind == OPERATION:
        return piece.step + ", for each stream" * (GATEWAY in piece.nodes)
    layers = (
        f"{_layers(piece)} of {piece.step} ({len(piece.layers)} of its layers, "
        f"with {format_bytes(piece.weight_bytes)} of weights)"
    )
    if piece.is_shared:
        return f"{share:.0%} of {layers}, split by {piece.kind}"
    return layers if piece.kind == WHOLE else f"{layers}: {KINDS.get(piece.kind, piece.kind)}"
