"""Whether a camera sees motion, with enough hysteresis that roles don't flap. No I/O."""

import math

import numpy as np

from shardpipe.arrays import Array

WIDTH, HEIGHT = 64, 48
"""Of the grey pictures that are compared. Scaling down averages a sensor's noise away."""
LOOK_SECONDS = 0.2
QUIET_SECONDS = 5.0
"""Motion has ended when there was none for this long."""

_CHANGED_LEVELS = 16
_CHANGED_SHARE = 0.005
_LOOKS_TO_START = 3
"""Something that shows in one picture alone makes two changes."""


class MotionDetector:
    def __init__(self) -> None:
        self.is_moving = False
        self._last: Array | None = None
        self._looked_at = self._moved_at = -math.inf
        self._changes_in_a_row = 0

    def is_due(self, now: float) -> bool:
        return now - self._looked_at >= LOOK_SECONDS

    def look(self, grey: Array, now: float) -> None:
        picture = grey.astype(np.float32)
        has_changed = self._last is not None and _differ(picture, self._last)
        self._last, self._looked_at = picture, now
        self._changes_in_a_row = self._changes_in_a_row + 1 if has_changed else 0
        if self._changes_in_a_row >= (1 if self.is_moving else _LOOKS_TO_START):
            self.is_moving, self._moved_at = True, now
        elif now - self._moved_at >= QUIET_SECONDS:
            self.is_moving = False


def _differ(one: Array, other: Array) -> bool:
    change = one - other
    # What changes everywhere alike is the light, or the exposure.
    change -= np.median(change)
    return bool(np.mean(np.abs(change) > _CHANGED_LEVELS) > _CHANGED_SHARE)
