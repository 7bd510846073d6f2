"""Relays a source's frames to one active gateway, and its results to all gateways. No I/O.

Frames are kept until no window needs them. If the active gateway is lost, they are replayed to
another, from far enough back to refill its windows, so the results continue unchanged.
"""

from collections import deque
from collections.abc import Callable

from msgspec.structs import replace

from shardpipe.api.value import fingerprint
from shardpipe.video.frame_dropping import max_queue_length
from shardpipe.video.source import REPLAY_BYTES
from shardpipe_worker.transport import camera_messages as messages

_MAX_SILENT_TICKS = 4
"""A gateway's timeout. It counts ticks, not time, so that a stall of the worker expires none."""
_STALE_TICKS = 20
"""After this long without an active gateway, the kept frames are too old to be worth answering."""

SendToGateway = Callable[[str, messages.FromCamera], None]


class Relay:
    def __init__(self, send: SendToGateway) -> None:
        self.config: messages.CaptureConfig | None = None
        """The configuration from the latest rollout that any gateway serves."""
        self.frames = 0  # All frames captured so far, including the dropped ones.
        self.dropped = 0
        self.gateways: dict[str, messages.Subscribe] = {}  # Each one's latest subscription.
        self._silent_ticks: dict[str, int] = {}
        self._send = send
        self._active: tuple[str, str] | None = None
        """The name and connection id of the gateway that gets the frames."""
        self._epoch = 0  # Rises at each restart or replay, so that older results are ignored.
        self._inactive_ticks = 0  # Ticks in a row without an active gateway.
        self._answered: deque[messages.CameraFrame] = deque()  # Kept to refill windows.
        self._pending: deque[messages.CameraFrame] = deque()  # Not answered yet.
        self._position = 0  # The position in the sequence of the first unanswered frame.
        self._frame_bytes = 1  # The size of the latest frame.

    @property
    def in_flight(self) -> int:
        return len(self._pending)

    @property
    def target_queue_length(self) -> int:
        """The active gateway's target, or 0, lowered until a full queue fits the replay buffer."""
        length = self.gateways[self._active[0]].target_queue_length if self._active else 0
        while length > 1 and max_queue_length(length) * self._frame_bytes > REPLAY_BYTES:
            length -= 1
        return length

    def on_subscribe(self, gateway: str, request: messages.Subscribe) -> None:
        self.gateways[gateway] = request
        self._silent_ticks[gateway] = 0
        self._elect_gateway()

    def tick(self) -> None:
        """Expire silent gateways and stale frames. Call this every SUBSCRIBE_SECONDS."""
        for gateway in list(self.gateways):
            self._silent_ticks[gateway] += 1
            if self._silent_ticks[gateway] > _MAX_SILENT_TICKS:
                del self.gateways[gateway], self._silent_ticks[gateway]
        self._elect_gateway()
        self._inactive_ticks = 0 if self._active else self._inactive_ticks + 1
        if self._inactive_ticks == _STALE_TICKS:
            self.restart_sequence()

    def count_dropped(self, count: int) -> None:
        self.frames += count
        self.dropped += count

    def add_frame(self, content: bytes, captured_at: float) -> None:
        assert self.config
        name, frame_format, number = self.config.source.name, self.config.frame_format, self.frames
        frame = messages.CameraFrame(
            name, self._epoch, frame_format, number, captured_at, self.dropped, content
        )
        self.frames += 1
        self._frame_bytes = len(content)
        self._pending.append(frame)
        self._trim_answered()
        self._send_frame(frame, is_pending=True)

    def on_result(self, result: messages.CameraResult) -> None:
        """Complete the oldest pending frame, and forward its result. Results arrive in order."""
        if result.epoch != self._epoch or not self._pending:
            return
        if result.number == self._pending[0].number:
            self._answered.append(self._pending.popleft())
            self._position += 1
            self._trim_answered()
            for gateway, request in self.gateways.items():
                if result.event and request.has_subscribers:
                    self._send(gateway, result)

    def restart_sequence(self) -> None:
        """Discard all frames and begin a new epoch, so that no window spans a gap in the video."""
        self.dropped += len(self._pending)
        self._pending.clear()
        self._answered.clear()
        self._position = 0
        self._epoch += 1

    def _elect_gateway(self) -> None:
        """Adopt the latest configuration, and replace the active gateway if it is ineligible."""
        latest = max(self.gateways.values(), key=lambda request: request.generation, default=None)
        if latest and latest.config != self.config:
            self.config = latest.config
            self.restart_sequence()
        current = {n: r for n, r in self.gateways.items() if r.config == self.config}
        eligible = [(n, r.connection) for n, r in current.items() if r.target_queue_length]
        if self._active not in eligible:
            # Rendezvous hashing spreads several sources over the gateways.
            self._active = min(eligible, key=lambda g: fingerprint(g, self.config), default=None)
            if self._active:
                self._replay()

    def _replay(self) -> None:
        assert self.config
        self._epoch += 1
        # Start at a multiple of `period`, where all strides line up, even if frames are missing.
        period = self.config.lookback.period
        while self._answered and (self._position - len(self._answered)) % period:
            self._answered.popleft()
        self._position = len(self._answered)  # The new sequence starts at the first kept frame.
        for frame in self._answered:
            self._send_frame(frame, is_pending=False)
        for frame in self._pending:
            self._send_frame(frame, is_pending=True)

    def _send_frame(self, frame: messages.CameraFrame, *, is_pending: bool) -> None:
        if self._active:
            wanted = is_pending and any(g.has_subscribers for g in self.gateways.values())
            self._send(self._active[0], replace(frame, epoch=self._epoch, is_wanted=wanted))

    def _trim_answered(self) -> None:
        """Discard the oldest answered frames that no replay needs, or that exceed REPLAY_BYTES."""
        assert self.config
        needed = self._position - self.config.lookback.replay_start(self._position)
        kept_bytes = sum(len(frame.content) for frame in (*self._answered, *self._pending))
        while self._answered and (len(self._answered) > needed or kept_bytes > REPLAY_BYTES):
            kept_bytes -= len(self._answered.popleft().content)
