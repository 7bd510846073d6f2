"""How far back into a stream a pipeline's answer depends on it."""

import math

from shardpipe.api.flow import Flow
from shardpipe.api.value import Value


class Lookback(Value, frozen=True):
    earlier: int = 0
    """At most this many frames before its own go into an answer."""
    period: int = 1
    """After this many frames, the strides of all windows are where they were."""

    @classmethod
    def of(cls, flow: Flow) -> "Lookback":
        return cls(flow.filling_requests - 1, math.prod(window.stride for window in flow.windows))

    def first_needed(self, position: int) -> int:
        """Where to begin a stream again, for the same answers from `position` on."""
        return max(0, position - self.earlier) // self.period * self.period
