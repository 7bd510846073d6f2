"""Where things go: a row for each node, and a column for each piece."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

from shardpipe.diagram.columns import GATEWAY, Piece
from shardpipe.diagram.scene import Scene

MARGIN = 16
BLOCK_HEIGHT = 30

_NARROW_BELOW = 700
_NAMES_WIDTH = 150
_METERS_WIDTH = 196
_STAGE_GAP = 6
_BORDER_GAP, _INNER_GAP = 18, 10
"""Between pieces of different steps or stages, and between others."""
_LEAST_PIECE = 34
_FIXED_SHARE = 0.8
"""The most of the lane that may go to gaps and least widths, rather than show time."""


@dataclass(frozen=True)
class Column:
    piece: Piece
    left: float
    width: float

    @property
    def right(self) -> float:
        return self.left + self.width


@dataclass(frozen=True)
class Grid:
    """On a narrow screen a node's name and meters are above its lane, and not beside it."""

    width: int

    @property
    def is_narrow(self) -> bool:
        return self.width < _NARROW_BELOW

    @property
    def left(self) -> float:
        return MARGIN / 2 if self.is_narrow else MARGIN

    @property
    def right(self) -> float:
        return self.width - self.left

    @property
    def lane_left(self) -> float:
        return self.left + (8 if self.is_narrow else _NAMES_WIDTH)

    @property
    def lane_right(self) -> float:
        return self.right - (8 if self.is_narrow else _METERS_WIDTH)

    @property
    def row_height(self) -> float:
        return 82 if self.is_narrow else 46

    def lane_top(self, row_top: float) -> float:
        return row_top + self.row_height - BLOCK_HEIGHT - 8

    def columns(self, pieces: Sequence[Piece], label_widths: Mapping[str, float]) -> list[Column]:
        """Each gets a least width, so that its step's label fits, and the rest by its time."""
        counts = Counter(piece.step for piece in pieces)
        labels = [label_widths[piece.step] / counts[piece.step] for piece in pieces]
        gaps = [
            _INNER_GAP if (a.step, a.stage) == (b.step, b.stage) else _BORDER_GAP
            for a, b in pairwise(pieces)
        ]
        lane = self.lane_right - self.lane_left
        # Where room is short, labels keep theirs for longest.
        slack = _FIXED_SHARE * lane - sum(labels) - sum(gaps)
        least = [max(label, min(_LEAST_PIECE, slack / len(pieces))) for label in labels]
        fixed = sum(least) + sum(gaps)
        squeeze = min(1, _FIXED_SHARE * lane / fixed)
        times = [piece.seconds or 1e-9 for piece in pieces]
        per_second = (lane - squeeze * fixed) / sum(times)
        columns, left = [], self.lane_left
        for piece, floor, seconds, gap in zip(pieces, least, times, [*gaps, 0], strict=True):
            columns.append(Column(piece, left, squeeze * floor + per_second * seconds))
            left = columns[-1].right + squeeze * gap
        return columns

    def rows(self, scene: Scene, pieces: Sequence[Piece], top: float) -> dict[str, float]:
        """The top of each node's row. The rows of one stage touch."""
        bands = [
            [node for replica in stage.replicas for node in replica.members]
            for stage in scene.plan.stages
        ]
        if any(piece.stage is None for piece in pieces):
            bands.insert(0, [GATEWAY])
        tops: dict[str, float] = {}
        for band in bands:
            for node in band:
                if node not in tops:
                    tops[node] = top
                    top += self.row_height
            top += _STAGE_GAP
        return tops


def step_spans(columns: Sequence[Column]) -> list[tuple[str, float, float]]:
    """The name and the two edges of each step."""
    runs = (list(run) for _, run in groupby(columns, lambda column: column.piece.step))
    return [(run[0].piece.step, run[0].left, run[-1].right) for run in runs]
