"""Starting a phase while its borders still travel.

A phase's head is its first convolution, with what is fused to that. The interior of the head reads
only rows that the member has made itself, so it runs at once, as a piece of its own. The rim
around it waits for the borders. No row is computed twice, but both pieces hold the head's weights.
"""

from collections.abc import Sequence

from shardpipe.splits.spatial.halo_ranges import Box, overlap
from shardpipe.splits.spatial.rules import Axes, Rule
from shardpipe.splits.spatial.run import Run


def head(run: Run, phase: range) -> Sequence[Rule]:
    """Empty unless the phase starts with a convolution of what the members have made."""
    first = run.rules[phase.start]
    if first.operator.kind != "Conv" or first.operator.inputs[0] not in run.makers:
        return ()
    stop = phase.start + 1
    while stop < phase.stop:
        rule, before = run.rules[stop], run.rules[stop - 1].result
        if rule.windows or rule.operands != {before: rule.shape} or run.outlives(before, stop + 1):
            break
        stop += 1
    return run.rules[phase.start : stop]


def interior(convolution: Rule, box: Box, held: Box, axes: Axes) -> Box | None:
    """The part of a box of its result that reads only `held`. None if that is none, or all."""
    windows = [convolution.windows[axis] for axis in axes]
    if any(max(window.before, window.after) >= window.span for window in windows):
        return None  # A rim might see nothing but padding.
    inner = overlap(box, tuple(w.within(rows) for w, rows in zip(windows, held, strict=True)))
    return inner if all(held) and all(inner) and inner != box else None


def bands_around(inner: Box, box: Box, depth: int) -> list[Box]:
    """`box` in up to three, before, along and after `inner` on its axis at `depth`."""
    rows, middle = box[depth], inner[depth]
    found = range(rows.start, middle.start), middle, range(middle.stop, rows.stop)
    return [(*box[:depth], band, *box[depth + 1 :]) for band in found if band]


def rim(inner: Box, box: Box) -> list[Box]:
    """Boxes that make up `box` with `inner`."""
    return [
        band
        for depth in range(len(box))
        for band in bands_around(inner, (*inner[:depth], *box[depth:]), depth)
        if band[depth] != inner[depth]
    ]
