"""Which frames of a live video to drop, so that the rest are evenly spaced. No I/O.

Frames that a stage can't keep up with pile up ahead of it, so the number under way tells when
one is almost full. Letting a frame in whenever there is room would copy the rhythm of the
answers, and replicas and batches answer in bursts. Instead one frame is let in for every so many,
and that spacing is steered, gently, to hold the number under way at a mark.
"""

import math

from shardpipe.api.plan import Plan

MAX_MARK = 32
_SLACK_SECONDS = 0.25
"""Work that may queue beyond what keeps every node busy, so that a hiccup drops nothing."""

_PROPORTIONAL, _INTEGRAL = 0.06, 0.004
"""By how much one frame too many widens the next gap, and all later ones."""
_SMOOTHING = 0.5
_LEAP = 1.3
"""The most that one wait for room widens the spacing, since it may be a passing stall."""


def target_queue_length(plan: Plan) -> int:
    """The frames under way with which a plan, or each of its node sets, is almost full."""
    predicted, sets = plan.predicted, max(1, len(plan.node_sets))
    busy = predicted.throughput / sets * (predicted.latency_seconds + _SLACK_SECONDS)
    return min(math.ceil(busy) + 1, MAX_MARK)


def max_queue_length(mark: int) -> int:
    """The frames under way with which it is full."""
    return mark + max(2, mark // 2)


class FrameDropper:
    def __init__(self) -> None:
        self._spacing = 1.0
        self._excess = 0.0
        self._due_in = 0.0
        self._waited = 0

    def admits(self, under_way: int, mark: int) -> bool:
        """Ask once for each frame of the video."""
        self._due_in -= 1
        if self._due_in > 0:
            return False
        if under_way >= max_queue_length(mark):
            self._waited += 1
            return False
        if self._waited:
            self._spacing = min(self._spacing + self._waited, self._spacing * _LEAP)
            self._due_in, self._waited = 0, 0
        self._excess += (under_way + 1 - mark - self._excess) * _SMOOTHING
        self._spacing = max(1, self._spacing * math.exp(_INTEGRAL * self._excess))
        gap = max(1, self._spacing * math.exp(_PROPORTIONAL * self._excess))
        self._due_in = max(self._due_in, -1) + gap
        return True
