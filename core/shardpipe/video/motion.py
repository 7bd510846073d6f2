"""Motion detection by frame differencing. Hysteresis keeps role swaps from flapping. No I/O."""

import math

import numpy as np

from shardpipe.arrays import Array

WIDTH, HEIGHT = 64, 48
"""The size of the grey images that are compared. Scaling down averages out sensor noise."""
SAMPLE_SECONDS = 0.2  # The time between the images that are compared.
QUIET_SECONDS = 5.0  # Motion has ended when there was none for this long.

_MIN_LEVEL_CHANGE = 16  # A pixel has changed if its grey level, of 255, moved by more.
_MIN_CHANGED_FRACTION = 0.005  # An image has changed if more of its pixels have.
_CHANGES_TO_START = 3
"""Consecutive changes that count as motion. A flash in a single image makes only two."""


class MotionDetector:
    def __init__(self) -> None:
        self.is_moving = False
        self._previous: Array | None = None
        self._sampled_at = self._moved_at = -math.inf
        self._consecutive_changes = 0

    def is_due(self, now: float) -> bool:
        return now - self._sampled_at >= SAMPLE_SECONDS

    def update(self, grey: Array, now: float) -> None:
        image = grey.astype(np.float32)
        has_changed = self._previous is not None and _differ(image, self._previous)
        self._previous, self._sampled_at = image, now
        self._consecutive_changes = self._consecutive_changes + 1 if has_changed else 0
        if self._consecutive_changes >= (1 if self.is_moving else _CHANGES_TO_START):
            self.is_moving, self._moved_at = True, now
        elif now - self._moved_at >= QUIET_SECONDS:
            self.is_moving = False


def _differ(image: Array, previous: Array) -> bool:
    change = image - previous
    # A uniform change comes from the lighting or the exposure, not from motion.
    change -= np.median(change)
    return bool(np.mean(np.abs(change) > _MIN_LEVEL_CHANGE) > _MIN_CHANGED_FRACTION)
