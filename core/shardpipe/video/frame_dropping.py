"""Chooses the frames of a live video to drop, so that the rest are evenly spaced. No I/O.

Frames queue up ahead of a stage that can't keep up, so the number in flight shows how full the
pipeline is. Admitting a frame whenever the queue has space would copy the timing of the answers,
and replicas and batches answer in bursts. Instead, one frame in every N is admitted, and a PI
controller adjusts N slowly to hold the number in flight at a target queue length.
"""

import math

from shardpipe.api.plan import Plan

_MAX_TARGET_LENGTH = 32  # Frames.
_SLACK_SECONDS = 0.25
"""Work that may queue beyond what keeps every node busy, so that a brief stall drops nothing."""

_PROPORTIONAL_GAIN, _INTEGRAL_GAIN = 0.06, 0.004
"""The controller's gains: how much one excess frame widens the next gap, and all later gaps."""
_SMOOTHING = 0.5  # The weight of the newest error in its exponential moving average.
_MAX_GROWTH = 1.3
"""The largest factor by which one full queue widens the spacing, since a stall may be brief."""


def target_queue_length(plan: Plan) -> int:
    """Return the frames that one source should keep in flight, by Little's law, plus one spare."""
    # Sources that have their own sets of nodes each get an equal part of the throughput.
    predicted, sets = plan.predicted, max(1, len(plan.node_sets))
    busy_frames = predicted.throughput / sets * (predicted.latency_seconds + _SLACK_SECONDS)
    return min(math.ceil(busy_frames) + 1, _MAX_TARGET_LENGTH)


def max_queue_length(target_length: int) -> int:
    """Return the number of frames in flight at which every new frame is dropped."""
    return target_length + max(2, target_length // 2)


class FrameDropper:
    def __init__(self) -> None:
        self._spacing = 1.0
        """The integral term: the mean distance between admitted frames, counted in frames."""
        self._smoothed_error = 0.0  # Frames in flight above the target, counting the new one.
        self._frames_until_due = 0.0
        self._blocked_frames = 0  # Consecutive frames that were due, but found the queue full.

    def admits(self, in_flight: int, target_length: int) -> bool:
        """Return whether to admit the next frame. Call this once for each frame of the video."""
        self._frames_until_due -= 1
        if self._frames_until_due > 0:
            return False
        if in_flight >= max_queue_length(target_length):
            self._blocked_frames += 1
            return False
        if self._blocked_frames:  # The last gap was too short by that many frames.
            self._spacing = min(self._spacing + self._blocked_frames, self._spacing * _MAX_GROWTH)
            self._frames_until_due, self._blocked_frames = 0, 0
        self._smoothed_error += (in_flight + 1 - target_length - self._smoothed_error) * _SMOOTHING
        # exp() makes each correction a ratio, so that the same gains suit any spacing.
        self._spacing = max(1, self._spacing * math.exp(_INTEGRAL_GAIN * self._smoothed_error))
        gap = max(1, self._spacing * math.exp(_PROPORTIONAL_GAIN * self._smoothed_error))
        self._frames_until_due = max(self._frames_until_due, -1) + gap  # Carry the fraction over.
        return True
