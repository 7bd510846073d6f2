"""Carries one source's frames to one gateway, and its results to all that subscribe. No I/O.

Frames are kept until no window needs them. If their gateway is lost, another gets them all, from
far enough back to fill its windows, and so goes on with the very results that were due.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from msgspec.structs import replace

from shardpipe.api.value import fingerprint
from shardpipe.video.budget import KEPT_BYTES
from shardpipe.video.frame_dropping import max_queue_length
from shardpipe_worker.transport.camera_messages import (
    CameraFrame,
    CameraResult,
    CaptureConfig,
    FromCamera,
    Subscribe,
)

_SILENT_TICKS = 4
"""Ticks are counted, not time, so that the worker's own stalls blame no gateway."""
_STALE_TICKS = 20
"""After so long without a gateway, what was kept is too old to be worth an answer."""


@dataclass
class _Gateway:
    tune: Subscribe
    silent_ticks: int = 0


class Relay:
    def __init__(self, send: Callable[[str, FromCamera], None]) -> None:
        self.feed: CaptureConfig | None = None
        """That of the latest rollout that any gateway serves."""
        self.frames = 0
        self.dropped = 0
        self._send = send
        self._gateways: dict[str, _Gateway] = {}
        self._holder: tuple[str, str] | None = None
        """The gateway that gets the frames, and its connection."""
        self._turn = 0
        self._vacant_ticks = 0
        self._answered: deque[CameraFrame] = deque()
        self._pending: deque[CameraFrame] = deque()
        self._position = 0
        """In the stream, of the first frame that is not answered."""
        self._frame_bytes = 1

    @property
    def gateways(self) -> list[str]:
        return list(self._gateways)

    @property
    def under_way(self) -> int:
        return len(self._pending)

    @property
    def mark(self) -> int:
        """The holder's, as far as that many frames can be kept. 0 while there is no holder."""
        mark = self._gateways[self._holder[0]].tune.mark if self._holder else 0
        while mark > 1 and max_queue_length(mark) * self._frame_bytes > KEPT_BYTES:
            mark -= 1
        return mark

    def tune(self, gateway: str, tune: Subscribe) -> None:
        self._gateways[gateway] = _Gateway(tune)
        self._review()

    def tick(self) -> None:
        """Call as often as gateways tune in."""
        for gateway in self._gateways.values():
            gateway.silent_ticks += 1
        self._gateways = {
            name: gateway
            for name, gateway in self._gateways.items()
            if gateway.silent_ticks <= _SILENT_TICKS
        }
        self._review()
        self._vacant_ticks = 0 if self._holder else self._vacant_ticks + 1
        if self._vacant_ticks == _STALE_TICKS:
            self.start_anew()

    def drop(self, count: int) -> None:
        self.frames += count
        self.dropped += count

    def add(self, content: bytes, captured_at: float) -> None:
        assert self.feed
        name, form = self.feed.source.name, self.feed.form
        frame = CameraFrame(name, self._turn, form, self.frames, captured_at, self.dropped, content)
        self.frames += 1
        self._frame_bytes = len(content)
        self._pending.append(frame)
        self._forget_answered()
        self._offer(frame, is_due=True)

    def settle(self, result: CameraResult) -> None:
        """Results come in the order of their frames."""
        if result.turn != self._turn or not self._pending:
            return
        if result.number == self._pending[0].number:
            self._answered.append(self._pending.popleft())
            self._position += 1
            self._forget_answered()
            for name, gateway in self._gateways.items():
                if result.event and gateway.tune.has_subscribers:
                    self._send(name, result)

    def start_anew(self) -> None:
        """After a break, which no window may span."""
        self.dropped += len(self._pending)
        self._pending.clear()
        self._answered.clear()
        self._position = 0
        self._turn += 1

    def _review(self) -> None:
        tunes = {name: gateway.tune for name, gateway in self._gateways.items()}
        latest = max(tunes.values(), key=lambda tune: tune.generation, default=None)
        if latest and latest.feed != self.feed:
            self.feed = latest.feed
            self.start_anew()
        able = [(n, t.connection) for n, t in tunes.items() if t.mark and t.feed == self.feed]
        if self._holder not in able:
            # By a hash, so that several sources spread over the gateways.
            self._holder = min(able, key=lambda one: fingerprint(one, self.feed), default=None)
            if self._holder:
                self._hand_over()

    def _hand_over(self) -> None:
        assert self.feed
        self._turn += 1
        # If too few could be kept, the strides must still fall where they did.
        while self._answered and (self._position - len(self._answered)) % self.feed.reach.period:
            self._answered.popleft()
        self._position = len(self._answered)
        for frame in self._answered:
            self._offer(frame, is_due=False)
        for frame in self._pending:
            self._offer(frame, is_due=True)

    def _offer(self, frame: CameraFrame, *, is_due: bool) -> None:
        if self._holder:
            is_wanted = is_due and any(g.tune.has_subscribers for g in self._gateways.values())
            self._send(self._holder[0], replace(frame, turn=self._turn, is_wanted=is_wanted))

    def _forget_answered(self) -> None:
        assert self.feed
        needed = self._position - self.feed.reach.first_needed(self._position)
        kept_bytes = sum(len(frame.content) for frame in (*self._answered, *self._pending))
        while self._answered and (len(self._answered) > needed or kept_bytes > KEPT_BYTES):
            kept_bytes -= len(self._answered.popleft().content)
