"""Speed-up by number of nodes as an SVG picture, with a panel for each objective."""

import math
from collections.abc import Collection, Iterator

from benchmarks.results import Speed
from benchmarks.speed import OBJECTIVES

_NAMES = {"alexnet": "AlexNet", "resnet50": "ResNet-50", "xception": "Xception", "minilm": "MiniLM"}
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7")
"""A palette that is safe for colour-blind readers."""
_WIDTH, _HEIGHT = 300, 220
_LEFT, _TOP, _BOTTOM = 50, 40, 80


def scaling_plot(points: Collection[Speed]) -> str:
    models = sorted({point.model for point in points})
    colours = {model: _COLOURS[index % len(_COLOURS)] for index, model in enumerate(models)}
    width, height = len(OBJECTIVES) * (_LEFT + _WIDTH) + 20, _TOP + _HEIGHT + _BOTTOM
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" '
        'font-family="sans-serif" font-size="12" text-anchor="middle">',
        "<title>Speed-up over one node, on emulated boards</title>",
        f'<rect width="{width}" height="{height}" fill="white"/>',
    ]
    for index, objective in enumerate(OBJECTIVES):
        parts.append(f'<g transform="translate({_LEFT + index * (_LEFT + _WIDTH)} {_TOP})">')
        parts += [
            *_panel([p for p in points if p.objective == objective], objective, colours),
            "</g>",
        ]
    for index, (model, colour) in enumerate(colours.items()):
        x = width * (index + 1) / (len(colours) + 1)
        name = _NAMES.get(model, model)
        parts.append(f'<text x="{x:.0f}" y="{height - 16}" fill="{colour}">&#9679; {name}</text>')
    return "\n".join([*parts, "</svg>\n"])


def _panel(points: list[Speed], objective: str, colours: dict[str, str]) -> Iterator[str]:
    counts = sorted({1, *(point.nodes for point in points)})
    top = math.ceil(max([counts[-1], *(point.speedup.high for point in points)]))

    def x(nodes: float) -> float:
        return round(_WIDTH * nodes / (counts[-1] + 0.5), 1)

    def y(speedup: float) -> float:
        return round(_HEIGHT * (1 - speedup / top), 1)

    title = f"Speed-up in {objective} over one node"
    yield f'<text x="{_WIDTH / 2}" y="-16" font-weight="bold">{title}</text>'
    yield f'<text x="{_WIDTH / 2}" y="{_HEIGHT + 36}">Emulated nodes (dashed: linear)</text>'
    for tick in range(0, top + 1, math.ceil(top / 8)):
        yield f'<path d="M0 {y(tick)}H{_WIDTH}" stroke="#e4e4e4"/>'
        yield f'<text x="-16" y="{y(tick) + 4}">{tick}x</text>'
    for nodes in counts:
        yield f'<text x="{x(nodes)}" y="{_HEIGHT + 18}">{nodes}</text>'
    linear = f"M{x(1)} {y(1)}L{x(counts[-1])} {y(counts[-1])}"
    yield f'<path d="{linear}" stroke="#888" stroke-dasharray="4"/>'
    for model, colour in colours.items():
        own = sorted((p for p in points if p.model == model), key=lambda point: point.nodes)
        line = " ".join(f"{x(point.nodes)},{y(point.speedup.median)}" for point in own)
        yield f'<polyline points="{line}" fill="none" stroke="{colour}" stroke-width="2"/>'
        for point in own:
            at, spread = x(point.nodes), point.speedup
            yield f'<path d="M{at} {y(spread.low)}V{y(spread.high)}" stroke="{colour}"/>'
            yield f'<circle cx="{at}" cy="{y(spread.median)}" r="3" fill="{colour}"/>'
